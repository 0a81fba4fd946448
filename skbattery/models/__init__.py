"""Battery simulators: callables ``simulator(X, params)`` with scikit-learn's ``get_params``."""

from skbattery.models._knee import KneeModel
from skbattery.models._protocols import Pulse
from skbattery.models._pybamm_simulator import PybammSimulator

__all__ = ["KneeModel", "Pulse", "PybammSimulator"]
