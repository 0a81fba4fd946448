"""The one place that imports PyBaMM. Modules that need it are themselves imported on first use."""

import os

# PyBaMM reads this variable on import, and would otherwise wait for an answer on the terminal.
_SWITCH = "PYBAMM_DISABLE_TELEMETRY"
_was_set = _SWITCH in os.environ
os.environ.setdefault(_SWITCH, "true")
try:
    import pybamm
finally:
    if not _was_set:
        del os.environ[_SWITCH]

__all__ = ["pybamm"]
