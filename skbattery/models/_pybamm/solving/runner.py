"""What the runners over time share: outputs, meshes and the solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from skbattery.models._base import Params, check_positive, reject_unknown
from skbattery.models._pybamm.cell import Cell
from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.mesh import SCALABLE, kind_of
from skbattery.models._pybamm.solving.clock import shift

CUT_OFF = "Voltage cut-off"
_LOWER, _UPPER = "Minimum voltage [V]", "Maximum voltage [V]"
# Below this C-rate a cell counts as resting, and no cut-off applies.
_REST_RATE = 1e-4
# A run fails if so many steps gain less than so many seconds. Otherwise the solver can creep
# towards a singularity for ever.
_STALL_STEPS, STALL_TIME = 5000, 0.1


def make_solver(tolerance: float, options: Mapping[str, Any], **arguments: Any) -> Any:
    options = {
        "silence_sundials_errors": True,
        "num_steps_no_progress": _STALL_STEPS,
        "t_no_progress": STALL_TIME,
        **options,
    }
    return pybamm.IDAKLUSolver(rtol=tolerance, atol=tolerance, options=options, **arguments)


def use_fastest_backend(model: Any) -> None:
    """PyBaMM 26.12 has a Rust backend, which takes CasADi's steps in a third of the time."""
    if model.convert_to_format == "casadi":
        with suppress(pybamm.OptionError):
            model.convert_to_format = "rust"


def merge_cut_offs(model: Any, name: str = CUT_OFF, margin: float = 0.0) -> None:
    """Make one event of the two cut-offs, so that the voltage is computed once for both.

    Each acts only on a current that pushes towards it, so a full cell may rest.
    """
    rate = model.variables["Current [A]"] / model.param.Q
    idle = {_LOWER: _REST_RATE - rate, _UPPER: _REST_RATE + rate}
    # Not pybamm.maximum, which a global setting can turn into a smooth approximation.
    limits = [
        pybamm.Maximum(event.expression + margin, idle[event.name])
        for event in model.events
        if event.name in idle
    ]
    model.events = [event for event in model.events if event.name not in idle]
    if limits:
        model.events.append(pybamm.Event(name, pybamm.Minimum(limits[0], limits[-1])))


def _scalable_meshes(cell: Cell) -> dict[tuple[str, ...], Any]:
    groups: list[tuple[str, ...]] = [(domain,) for domain in cell.particle_domains]
    # In a DFN, symbolic thicknesses move the voltage by up to 1 mV against a plain mesh.
    if isinstance(cell.model, pybamm.lithium_ion.SPM):
        groups.append(("negative electrode", "separator", "positive electrode"))
    kinds = {group: {kind_of(cell.submesh_types.get(one)) for one in group} for group in groups}
    return {
        group: scalable
        for group in groups
        for kind, scalable in SCALABLE.items()
        if kinds[group] == {kind}
    }


class Runner(ABC):
    """Select the outputs and put them in the order of the rows.

    ``controls`` are the expressions by which a protocol sets the current or ends a step.
    """

    def __init__(
        self, cell: Cell, settings: Mapping[str, Any], controls: Iterable[Any] = ()
    ) -> None:
        check_positive("tolerance", settings["tolerance"])
        self.cell, self._tolerance = cell, settings["tolerance"]
        output, variables = settings["output"], cell.model.variables
        self._is_single = isinstance(output, str) or callable(output)
        wanted = [output] if self._is_single else output
        if not isinstance(wanted, list | tuple) or not wanted:
            raise ValueError(f"output must be a variable's name or a list of them, got {output!r}.")
        reject_unknown([name for name in wanted if not callable(name)], list(variables), "output")
        self._outputs = []
        for i, item in enumerate(wanted):
            name = f"skbattery output {i}" if callable(item) else item
            if callable(item):
                variables[name] = item(variables)
            is_lumped = cell.model.options["dimensionality"] == 0
            if variables[name].domain not in ([], ["current collector"] if is_lumped else []):
                raise ValueError(
                    f"Output {item!r} varies over {variables[name].domain}. Choose a variable "
                    "with one value per time, such as an 'X-averaged' one."
                )
            self._outputs.append(name)
        for name in set(self._outputs):
            variables[name] = shift(variables[name], cell.start)
        cell.set_mesh(settings["mesh"])
        outputs = [variables[name] for name in self._outputs]
        cell.analyse([*outputs, *controls], _scalable_meshes(cell), cell.model.events)

    def run(self, time: np.ndarray, params: Params) -> np.ndarray:
        distinct, rows = np.unique(time, return_inverse=True)
        values = np.empty((distinct.size, len(self._outputs)))
        if distinct.size:
            self._fill(values, distinct, params)
        return values[rows, 0] if self._is_single else values[rows]

    @abstractmethod
    def _fill(self, values: np.ndarray, time: np.ndarray, params: Params) -> None:
        """Write the outputs at rising times into ``values``."""
