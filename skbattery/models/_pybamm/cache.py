"""Built models, shared by the equal simulators of one process.

The cache is keyed by the content of a simulator's settings and lives outside the simulator. So
nothing built is ever pickled, a changed setting cannot meet a stale model, and a worker that
receives a fresh copy with every task still builds only once.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

from skbattery._fingerprint import fingerprint, of_file_or_model

T = TypeVar("T")

# A DFN takes tens of megabytes; a joint fit needs one entry per experiment and candidate model.
_MAX_ENTRIES = 32

# PyBaMM's expression caches are process-wide, so one thread builds at a time.
build_lock = threading.RLock()
_entries: OrderedDict[str, Any] = OrderedDict()


def get_or_build(settings: Any, build: Callable[[], T]) -> T:
    """Return the object built for these settings."""
    with build_lock:
        key = fingerprint(settings, of_file_or_model)
        if key not in _entries:
            _entries[key] = build()
            if len(_entries) > _MAX_ENTRIES:
                _entries.popitem(last=False)
        _entries.move_to_end(key)
        return _entries[key]
