"""The names by which pickles find the package's classes, wherever those are defined today.

A public class or function is stored under its public name, and any other as a member of this
module. To move or rename one of the latter, change its entry. No entry is ever removed.
"""

import copyreg
import sys
from abc import ABCMeta
from importlib import import_module
from typing import Any, TypeVar

T = TypeVar("T")

# A stored name, and the module that defines it. A colon gives the name that it has there.
HOMES = {
    "ReadableDistribution": "_readable",
    "Report": "_base.report",
    "DirectCalibrator": "_calibration.direct.estimator",
    "SoberCalibrator": "_calibration.estimator",
    "DischargeEnd": "_calibration.discharge_end",
    "Misfit": "_calibration.misfit",
    "Coverage": "_calibration.reweighting",
    "fit_gitt": "_gitt.analysis",
    "ActiveInverseSurrogate": "_inverse.estimator",
    "Emulator": "_inverse.emulator",
    "HeldBack": "_inverse.held_back",
    "KroneckerGP": "_inverse.kronecker",
    "InverseModel": "_inverse.model",
    "CurveNoise": "_inverse.curves.noise",
    "RowNoise": "_inverse.curves.rows",
    "RowSummary": "_inverse.curves.rows",
    "Summary": "_inverse.curves.summary",
    "SoberOptimizer": "_optimisation.estimator",
    "PopulationCalibrator": "_population.estimator",
    "Population": "_population.inference",
    "Transfer": "_prediction.correction",
    "FittedOutputs": "_prediction.fitted_outputs",
    "Interpolation": "_prediction.interpolation",
    "HeldOutError": "_prediction.held_out",
    "EpCalibrator": "_propagation.estimator",
    "DescribedLike": "_selection.candidates",
    "BasqModelSelector": "_selection.estimator",
    "load": "_statistics.copying",
    "Dependence": "_statistics.latent_map",
    "RescaledMarginal": "_statistics.marginals",
    "ScipyMarginal": "_statistics.marginals",
    "TruncatedMarginal": "_statistics.marginals",
    "StoredMixture": "_statistics.mixture",
    "NoisePriors": "_statistics.noise_rules",
    "Series": "_statistics.noise_rules",
    "Mode": "_statistics.posterior",
    "Posterior": "_statistics.posterior",
    "FixedValue": "_statistics.prior",
    "Thinning": "_statistics.thinning",
    "Deconvolution": "features._deconvolution",
    "CyclingData": "io",
    "read_cycling": "io",
    "PybammImpedance": "models",
    "PybammSimulator": "models",
    "ActivatedElement": "models._pybamm.ecm",
    "ArrheniusFactor": "models._pybamm.parameters.activation",
    "Table": "models._pybamm.parameters.tables",
    "interpolate": "models._pybamm.parameters.tables",
    "_interpolate": "models._pybamm.parameters.tables:interpolate",
    "ScaledFunction": "models._pybamm.parameters.values",
    "tabulated": "models._pybamm.parameters.values",
    "call_shifted": "models._pybamm.solving.clock",
    "ReplayedCurrent": "models._recording",
    "Curve": "models._slow_curves",
    "UNSTATED_SOC": "models._thevenin",
    "LoadedCurve": "models._thevenin.source",
    "JointPrior": "priors",
}

# Modules that pickles of format 1 name, and that no longer exist.
_FORMER_MODULES = (
    "_estimators",
    "_estimators.calibrator",
    "_estimators.expectation_propagation",
    "_estimators.inverse",
    "_estimators.optimizer",
    "_estimators.report",
    "_estimators.selector",
    "_inference",
    "_inference.inverse_model",
    "_inference.inverse_noise",
    "_inference.inverse_summary",
    "_inference.kronecker",
    "io._cycling",
    "models._pybamm_impedance",
    "models._pybamm_simulator",
    "models._pybamm_values",
)
sys.modules.update({f"skbattery.{name}": sys.modules[__name__] for name in _FORMER_MODULES})


class Public(ABCMeta):
    """The metaclass of public classes, which pickles name by ``stored`` and not by ``__module__``.

    That attribute must stay true, since ``inspect`` finds a class's source by it.
    """


def _reduce_class(cls: Public) -> Any:
    module = vars(cls).get("_stored_in")
    return cls.__qualname__ if module is None else (member, (module, cls.__name__))


copyreg.pickle(Public, _reduce_class)


def member(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def stored(definition: T, module: str = __name__) -> T:
    """Have pickles name a class or function as a member of ``module``."""
    setattr(definition, "_stored_in" if isinstance(definition, Public) else "__module__", module)
    return definition


def publish(package: str) -> None:
    """Have pickles name all that a public package exports by that package."""
    module = sys.modules[package]
    for name in module.__all__:
        stored(getattr(module, name), package)


def published(cls: T) -> T:
    """The same for a class that ``skbattery`` itself exports, which it loads on first use."""
    return stored(cls, "skbattery")


def __getattr__(name: str) -> Any:
    if name not in HOMES:
        raise AttributeError(
            f"skbattery has no {name!r}. If a pickle asks for it, that is from a later release."
        )
    module, _, renamed = HOMES[name].partition(":")
    return getattr(import_module(f"skbattery.{module}"), renamed or name)
