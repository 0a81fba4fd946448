"""Bayesian calibration and model selection for battery simulators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._estimators.calibrator import SoberCalibrator
    from ._estimators.expectation_propagation import EpCalibrator
    from ._estimators.inverse import ActiveInverseSurrogate
    from ._estimators.optimizer import SoberOptimizer
    from ._estimators.selector import BasqModelSelector
    from ._statistics.posterior import Posterior

__version__ = "0.1.0"
__all__ = [
    "ActiveInverseSurrogate",
    "BasqModelSelector",
    "EpCalibrator",
    "Posterior",
    "SoberCalibrator",
    "SoberOptimizer",
]

# Loaded on first use, so that workers and file readers start without torch.
_HOMES = {
    "ActiveInverseSurrogate": "._estimators.inverse",
    "BasqModelSelector": "._estimators.selector",
    "EpCalibrator": "._estimators.expectation_propagation",
    "Posterior": "._statistics.posterior",
    "SoberCalibrator": "._estimators.calibrator",
    "SoberOptimizer": "._estimators.optimizer",
}
_SUBMODULES = ("datasets", "exceptions", "features", "io", "models", "noise", "plots", "priors")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
