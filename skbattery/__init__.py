"""Bayesian calibration and model selection for battery simulators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _stored

if TYPE_CHECKING:
    from ._calibration.direct.estimator import DirectCalibrator
    from ._calibration.estimator import SoberCalibrator
    from ._gitt.analysis import fit_gitt
    from ._inverse.estimator import ActiveInverseSurrogate
    from ._optimisation.estimator import SoberOptimizer
    from ._population.estimator import PopulationCalibrator
    from ._propagation.estimator import EpCalibrator
    from ._selection.estimator import BasqModelSelector
    from ._statistics.posterior import Posterior

__version__ = "0.3.0"
__all__ = [
    "ActiveInverseSurrogate",
    "BasqModelSelector",
    "DirectCalibrator",
    "EpCalibrator",
    "PopulationCalibrator",
    "Posterior",
    "SoberCalibrator",
    "SoberOptimizer",
    "fit_gitt",
]

_SUBMODULES = (
    *("datasets", "exceptions", "features", "inspection", "io", "metrics"),
    *("models", "noise", "plots", "priors"),
)


def __getattr__(name: str) -> Any:
    # On first use, so that workers and file readers start without torch.
    if name in __all__:
        return getattr(_stored, name)
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
