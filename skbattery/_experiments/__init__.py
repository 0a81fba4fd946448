"""What simulators say about their experiments, in terms that every floor may use."""

from .description import ExperimentDescription, experiments_of, from_labels, is_built_in, is_joint
from .protocol import charge_drawn, step_starts, typical_current
from .rows import Curve, Key, curves, telling_rows

__all__ = [
    "Curve",
    "ExperimentDescription",
    "Key",
    "charge_drawn",
    "curves",
    "experiments_of",
    "from_labels",
    "is_built_in",
    "is_joint",
    "step_starts",
    "telling_rows",
    "typical_current",
]
