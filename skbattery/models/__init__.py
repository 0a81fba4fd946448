"""Battery simulators: callables ``simulator(X, params)`` with scikit-learn's ``get_params``."""

from skbattery._experiments import ExperimentDescription
from skbattery._stored import publish
from skbattery.models._balance import ElectrodeBalance
from skbattery.models._circuit import EquivalentCircuit
from skbattery.models._joint import JointSimulator
from skbattery.models._knee import KneeModel
from skbattery.models._protocols import Pulse
from skbattery.models._pybamm.ageing import PybammAgeing
from skbattery.models._pybamm.impedance import PybammImpedance
from skbattery.models._pybamm.simulator import PybammSimulator
from skbattery.models._relaxation import SiliconRelaxation
from skbattery.models._sei_growth import SeiGrowth
from skbattery.models._thevenin import TheveninCircuit

__all__ = [
    "ElectrodeBalance",
    "EquivalentCircuit",
    "ExperimentDescription",
    "JointSimulator",
    "KneeModel",
    "Pulse",
    "PybammAgeing",
    "PybammImpedance",
    "PybammSimulator",
    "SeiGrowth",
    "SiliconRelaxation",
    "TheveninCircuit",
]
publish(__name__)
