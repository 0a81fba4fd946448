"""PyBaMM's lithium-ion models over thousands of cycles."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from skbattery.models._base import Params
from skbattery.models._pybamm.base import BasePybamm, quantity_names


class PybammAgeing(BasePybamm):
    """Lithium loss, capacity or other results of a PyBaMM model that repeats one cycle.

    ``X`` holds cycle numbers, and the output is the state at the end of each, of shape ``(n,)`` or
    ``(n, n_outputs)``. Cycle 0 is the new cell. ``params`` is as in :class:`PybammSimulator`.

    Only ``n_simulated`` cycles are solved. Each stands for many, with the rates of SEI growth,
    cracking and loss of active material multiplied by that number. It warns where twice as many
    cycles give another result; see :doc:`/howto/ageing`.

    Parameters
    ----------
    model, parameter_values
        As in :class:`PybammSimulator`, but the default is the SPM.
    cycle : list of str or of pybamm.step
        The steps of one cycle. One of them should end at a voltage, so that the cell's state of
        charge does not drift as it loses lithium.
    n_cycles : int
        The length of the campaign, and so the largest cycle that ``X`` may hold.
    n_simulated : int or None, default=20
        Cycles that are solved. None solves every one, as lithium plating needs.
    temperature : float, default=None
        Of the surroundings and of the cell at the start, in °C. None keeps the parameter set's.
    output : str, callable or list of them, default="Loss of lithium inventory [%]"
        As in :class:`PybammSimulator`, or one of two capacities. "Capacity [A.h]" is the charge
        between the open-circuit voltages at 0 and 100 %. "Measured capacity [A.h]" is that of the
        longest discharge in a check-up.
    check_up : list of str or of pybamm.step, default=None
        The steps of a check-up, which is run on a copy of the cell and does not age it. Begin
        with a full charge. None takes ``cycle``.
    options : dict, default=None
        PyBaMM's options, such as ``{"SEI": "reaction limited"}``.
    initial_soc, overrides, mesh, tolerance, legacy
        As in :class:`PybammSimulator`.

    See Also
    --------
    skbattery.models.ElectrodeBalance : The degradation modes from slow check-ups.
    skbattery.models.KneeModel : An empirical law of capacity fade.

    Notes
    -----
    Where a cell has lost over a quarter of its lithium and its cycle can no longer be solved, the
    outputs keep the values of the last cycle that could.

    Of N cycles with n solved, the j-th ends at the real cycle N (j / n)^1.5, and the results
    between are interpolated over the root of the cycle. That is exact for a rate that depends only
    on the film's own thickness, in cycles of a fixed length. A fit checks it at its best
    parameters. Called by hand, the simulator checks its first call, and any that loses 1.5 times as
    much lithium as the last one checked. It also warns of a cycle that does not return its charge,
    and of anything that depends on time, since the clock counts only the solved cycles.

    Examples
    --------
    >>> from skbattery.models import PybammAgeing
    >>> cycle = ["Discharge at 1C for 10 minutes", "Charge at 0.5C until 4.1 V"]
    >>> options = {"SEI": "solvent-diffusion limited"}
    >>> cell = PybammAgeing("SPM", "OKane2022", cycle=cycle, n_cycles=5000, options=options)
    >>> cell([[1000], [5000]], {"SEI solvent diffusivity [m2.s-1]": 1e-19}).round(1)
    array([3.5, 8.1])
    """

    refinement = "Raise the simulator's n_simulated, or give it a mesh with more points"
    _first_defaults = {"legacy": True}

    def __init__(
        self,
        model: Any = "SPM",
        parameter_values: Any = None,
        *,
        cycle: Any = None,
        n_cycles: int | None = None,
        n_simulated: int | None = 20,
        temperature: float | None = None,
        output: Any = "Loss of lithium inventory [%]",
        options: Mapping[str, Any] | None = None,
        initial_soc: float | str | None = None,
        overrides: Mapping[str, Any] | None = None,
        mesh: Mapping[str, int] | None = None,
        tolerance: float = 1e-6,
        legacy: bool = False,
        check_up: Any = None,
    ) -> None:
        self.model = model
        self.parameter_values = parameter_values
        self.cycle = cycle
        self.n_cycles = n_cycles
        self.n_simulated = n_simulated
        self.temperature = temperature
        self.output = output
        self.options = options
        self.initial_soc = initial_soc
        self.overrides = overrides
        self.mesh = mesh
        self.tolerance = tolerance
        self.legacy = legacy
        self.check_up = check_up

    def _description(self, params: Params | None) -> dict[str, Any]:
        temperature = self.temperature
        if temperature is None:
            temperature = self._cell_at_start(params).get("temperature")
        names = quantity_names(self.output)
        return {"quantities": names, "temperature": temperature, "is_ageing": True}

    def _make_runner(self, names: Collection[str]) -> Any:
        from skbattery.models._pybamm.solving.cycles import CycleRunner

        return CycleRunner(self.get_params(deep=False), names)
