"""The one place that imports PyBaMM. Modules that need it are themselves imported on first use."""

import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# PyBaMM reads this variable on import, and would otherwise wait for an answer on the terminal.
_SWITCH = "PYBAMM_DISABLE_TELEMETRY"
_was_set, _was_loaded = _SWITCH in os.environ, "pybamm" in sys.modules
os.environ.setdefault(_SWITCH, "true")
try:
    import pybamm

    # From 26.12 on it reads the variable again at each solve, when it is no longer set.
    if not _was_loaded and pybamm.config.check_opt_out():
        pybamm.telemetry.disable()
finally:
    if not _was_set:
        del os.environ[_SWITCH]

__all__ = ["pybamm", "quiet_logger"]


@contextmanager
def quiet_logger() -> Iterator[None]:
    """Keep PyBaMM from logging its new defaults and each skipped step, in this thread only."""
    thread = threading.get_ident()

    def is_foreign(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno != logging.WARNING

    pybamm.logger.addFilter(is_foreign)
    try:
        yield
    finally:
        pybamm.logger.removeFilter(is_foreign)
