"""PyBaMM's lithium-ion models in the time domain."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery.models._base import Params
from skbattery.models._protocols import described_current
from skbattery.models._pybamm.base import BasePybamm, quantity_names
from skbattery.models._replay import pybamm_adapter, replay
from skbattery.models._thevenin import operating_points


class PybammSimulator(BasePybamm):
    """Voltage, or other variables, of a PyBaMM lithium-ion model over time.

    ``X`` holds times in s. ``params`` maps PyBaMM's parameter names to numbers. The output has
    shape ``(n,)``, or ``(n, n_outputs)`` if ``output`` is a list. The model is built on first
    use, once per process, with the fitted parameters as inputs.

    Parameters
    ----------
    model : {"SPM", "SPMe", "DFN"} or pybamm.lithium_ion.BaseModel, default="SPMe"
        The model. An object is copied, and must not be changed after the first call.
    parameter_values : str, path, dict or pybamm.ParameterValues, default=None
        The name of a PyBaMM parameter set, the path of a BPX file, or the values themselves.
        None is the model's default set.
    protocol : tuple of arrays, float, Pulse, list of str or pybamm.Experiment
        A measured ``(time, current)``, linear between samples, in which a repeated time marks a
        jump; a constant current from time 0; a :class:`Pulse`; or an experiment or its steps.
        Currents are in A and positive on discharge. Leave it out to use :meth:`replay`.
    initial_soc : float or str, default=None
        State of charge at the start, from 0 to 1, or the name of a parameter that supplies it.
        The concentrations follow any fitted parameter that moves them. Without this and
        ``initial_voltage``, the cell starts at the parameter set's concentrations.
    initial_voltage : float or str, default=None
        Rest voltage at the start, in place of ``initial_soc``.
    output : str, callable or list of them, default="Voltage [V]"
        Names of PyBaMM variables with one value per time. A callable gets the model's variables
        and returns an expression of them.
    overrides : dict, default=None
        Entries that replace those of ``parameter_values``: numbers, tables
        ``{"x": ..., "y": ...}`` or functions. The keyword-only arguments of a function are
        parameters that can be fitted.
    options : dict, default=None
        PyBaMM's options for a model given by name. ``"contact resistance"`` is turned on if that
        resistance is fitted or not zero.
    mesh : dict, default=None
        Numbers of mesh points, such as ``{"r_n": 40}``. By default each layer and each particle has
        20, and those of a particle are packed towards its surface.
    tolerance : float, default=1e-6
        Relative and absolute tolerance of the solver. The default keeps the numerical error of
        the voltage near 0.01 mV or below.
    legacy : bool, default=False
        Solve as earlier releases did: on a uniform particle mesh, which is coarse for slow
        diffusion, and without the heat of mixing. Simulators that they stored have this set.

    See Also
    --------
    skbattery.models.TheveninCircuit : A circuit over time, which needs no parameter set.
    skbattery.models.PybammImpedance : A physical model over the frequency.
    skbattery.models.PybammAgeing : A physical model over many cycles.

    Notes
    -----
    When a discharge reaches the lower voltage cut-off, or a charge the upper one, the cell is
    frozen: all outputs keep their values until the current has fallen by 2 %, and the simulation
    then goes on from the frozen state. So an early cut-off gives finite values that fit the worse
    the earlier it comes, and a rest that follows is still simulated. An experiment follows its
    own conditions, and its last values are kept once it has ended.

    Examples
    --------
    >>> from skbattery.models import PybammSimulator
    >>> spm = PybammSimulator("SPM", "Chen2020", protocol=5.0, initial_soc=1.0)
    >>> spm([[600], [7200]], {"Contact resistance [Ohm]": 0.01}).round(2)
    array([3.83, 2.5 ])
    """

    _first_defaults = {"legacy": True}

    def __init__(
        self,
        model: Any = "SPMe",
        parameter_values: Any = None,
        *,
        protocol: Any = None,
        initial_soc: float | str | None = None,
        initial_voltage: float | str | None = None,
        output: Any = "Voltage [V]",
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        mesh: Mapping[str, int] | None = None,
        tolerance: float = 1e-6,
        legacy: bool = False,
    ) -> None:
        self.model = model
        self.parameter_values = parameter_values
        self.protocol = protocol
        self.initial_soc = initial_soc
        self.initial_voltage = initial_voltage
        self.output = output
        self.overrides = overrides
        self.options = options
        self.mesh = mesh
        self.tolerance = tolerance
        self.legacy = legacy

    def replay(self, measurements: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """Make a simulator that repeats measured tests, and the rows to fit it to.

        It gets the measured current, the voltage of the opening rest as its initial state, the
        logged temperature, and cut-offs 0.3 V clear of the data. This simulator is not changed,
        and its own initial state and ``overrides`` win.

        Parameters
        ----------
        measurements : measurement, or dict of str to measurement
            As from :func:`skbattery.io.read_cycling` or :mod:`skbattery.datasets`.

        Returns
        -------
        simulator : PybammSimulator, or JointSimulator for a dict
        X : ndarray of shape (n, 1), or (n, 3) for a dict
            Times on the measurement's clock, without the opening rest and the rows logged during
            a switch. For a dict, the index of the output and of the measurement follow.
        y : ndarray of shape (n,), or (n, n_outputs) for one measurement and a list of outputs

        Examples
        --------
        >>> from skbattery.io import CyclingData
        >>> data = CyclingData([0, 60, 120, 180], [0, 5, 5, 5], [4.1, 3.98, 3.96, 3.95])
        >>> simulator, X, y = PybammSimulator("SPM", "Chen2020").replay(data)
        >>> simulator.initial_voltage, X[:, 0]
        (4.1, array([ 60., 120., 180.]))
        """
        return replay(self, measurements, pybamm_adapter(self))

    def operating_point(self, X: ArrayLike, params: Params) -> np.ndarray:
        """Say where each row lies in terms that other tests of the cell share.

        It needs a protocol that prescribes the current.

        Parameters
        ----------
        X : array-like of shape (n, 1)
        params : dict of str to float

        Returns
        -------
        ndarray of shape (n, 3)
            The lithium in the positive electrode in A·h, the current smoothed over 100 s, and the
            temperature in K at which the test starts.
        """
        values = self._as_simulated(params)
        lithium = self._positive_lithium(values, params)
        kelvin = float(values["Initial temperature [K]"])
        return operating_points(self.protocol, X, params, lithium, kelvin)

    def _description(self, params: Params | None) -> dict[str, Any]:
        return self._cell_at_start(params) | {
            "quantities": quantity_names(self.output),
            "current": described_current(self.protocol, params),
        }

    def _make_runner(self, names: Collection[str]) -> Any:
        from skbattery.models._pybamm.solving.current import make_runner

        return make_runner(self.get_params(deep=False), names)
