"""Linearise a PyBaMM model at rest, and add what lies in series with it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery.models._base import Params, frequencies, real_and_imaginary
from skbattery.models._pybamm.cell import Cell
from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.mesh import RADIAL
from skbattery.models._pybamm.parameters.values import Compiled
from skbattery.models._pybamm.solving.sei_impedance import SEI_ENTRIES, sei_impedance
from skbattery.models._pybamm.state import start_temperature

_SERIES = "Series resistance [Ohm]"
# Slow diffusion reaches only a thin shell of a particle, which a uniform mesh cannot resolve.
_PARTICLE_POINTS, _STRETCH = 40, 10


class _ScalableParticleMesh(pybamm.SymbolicUniform1DSubMesh):
    """The stretched particle mesh, for a radius that is an input."""

    def __init__(self, lims: Any, npts: Any) -> None:
        super().__init__(lims, npts)
        self.edges: np.ndarray = 1 - np.expm1(_STRETCH * (1 - self.edges)) / np.expm1(_STRETCH)
        self.nodes = (self.edges[1:] + self.edges[:-1]) / 2
        self.d_edges, self.d_nodes = np.diff(self.edges), np.diff(self.nodes)


class SpectrumRunner:
    def __init__(self, settings: Mapping[str, Any], names: Collection[str]) -> None:
        extras = {_SERIES: 0.0, **dict.fromkeys(SEI_ENTRIES.values())}
        cell = Cell(settings, names, options={"surface form": "differential"}, extras=extras)
        self.cell, model = cell, cell.model
        if model.options["surface form"] == "false":
            raise ValueError("Impedance needs the model option {'surface form': 'differential'}.")
        self._refine_mesh(settings["mesh"])

        electrode, is_half_cell = (
            settings["electrode"],
            model.options["working electrode"] != "both",
        )
        choices = (None, "positive") if is_half_cell else (None, "negative", "positive")
        if electrode not in choices:
            raise ValueError(f"electrode must be one of {choices} in this cell, got {electrode!r}.")
        voltage = model.variables["Voltage [V]"]
        if electrode is not None:
            position = settings["reference_position"]
            # A place cannot be an input. The average depends on the same parameters.
            average = model.variables["X-averaged separator electrolyte potential [V]"]
            voltage = self._electrode_voltage(electrode, average)
            reference = self._reference_potential(position)
            model.variables["Voltage [V]"] = self._electrode_voltage(electrode, reference)

        added = {"series": pybamm.Parameter(_SERIES)}
        self._has_sei = bool(settings["sei"])
        if self._has_sei:
            missing = [n for n in SEI_ENTRIES.values() if n not in cell.values and n not in names]
            if missing:
                raise ValueError(f"sei=True needs values for {missing}. Add them with overrides.")
            added |= _sei_symbols(model, electrode or ("positive" if is_half_cell else "negative"))
        scalable: dict[tuple[str, ...], Any] = {
            (domain,): _ScalableParticleMesh for domain in self._stretched
        }
        _, *processed = cell.analyse([voltage, *added.values()], scalable)
        self._added_names, self._added = list(added), Compiled(processed)

    def _refine_mesh(self, mesh: Mapping[str, int] | None) -> None:
        cell = self.cell
        self._stretched = cell.particle_domains
        for domain in self._stretched:
            cell.submesh_types[domain] = pybamm.MeshGenerator(
                pybamm.Exponential1DSubMesh, {"side": "right", "stretch": _STRETCH}
            )
        # At high frequency the reaction keeps to the faces of an electrode.
        for domain in ("negative electrode", "positive electrode"):
            cell.submesh_types[domain] = pybamm.Chebyshev1DSubMesh
        radial = [name for name in cell.var_pts if str(name).startswith(RADIAL)]
        cell.set_mesh({**dict.fromkeys(radial, _PARTICLE_POINTS), **(mesh or {})})

    def _reference_potential(self, position: Any) -> Any:
        """Return the electrolyte's potential at a share of the way through the separator."""
        if not isinstance(position, Real) or not 0 <= float(position) <= 1:
            raise ValueError(f"reference_position must lie between 0 and 1, got {position!r}.")
        variables, param = self.cell.model.variables, self.cell.model.param
        # PyBaMM reads the nearest node, half a mesh cell off. Two nodes give the place itself.
        points = self.cell.var_pts["x_s"]
        place = float(position) * points - 0.5
        node = int(np.clip(np.floor(place), 0, points - 2))
        left, right = (
            pybamm.EvaluateAt(
                variables["Electrolyte potential [V]"], param.n.L + param.s.L * (i + 0.5) / points
            )
            for i in (node, node + 1)
        )
        return left + (right - left) * (place - node)

    def _electrode_voltage(self, electrode: str, reference: Any) -> Any:
        """Return the electrode's share of the cell voltage."""
        variables = self.cell.model.variables
        if electrode == "negative":
            return reference - variables["Negative current collector potential [V]"]
        solid = variables["Positive electrode potential [V]"]
        return pybamm.boundary_value(solid, "right") - reference

    def conditions(self, X: ArrayLike) -> np.ndarray:
        return frequencies(X)

    def run(self, frequency: np.ndarray, params: Params) -> np.ndarray:
        if not frequency.size:
            return np.empty((0, 2))
        distinct, rows = np.unique(frequency, return_inverse=True)
        inputs = self.cell.inputs(params)
        simulation = self.cell.simulation(params, _build)
        added = dict(zip(self._added_names, self._added(inputs), strict=True))
        impedance = simulation.solve(distinct, inputs=inputs).impedance + added["series"]
        if self._has_sei:
            impedance = impedance + sei_impedance(distinct, added)
        return real_and_imaginary(impedance[rows])


def _build(model: Any, **arguments: Any) -> Any:
    simulation = pybamm.EISSimulation(model, **arguments)
    simulation.build()
    return simulation


def _sei_symbols(model: Any, side: str) -> dict[str, Any]:
    param, electrode = model.param, model.param.domain_params[side]
    if model.options["particle phases"] != "1":
        raise ValueError(
            "sei=True needs electrodes of one material: 'particle phases' must be '1'."
        )
    middle = param.n.L / 2 if side == "negative" else param.L_x - param.p.L / 2

    def at_middle(name: str) -> Any:
        return pybamm.FunctionParameter(f"{side.capitalize()} {name}", {"x [m]": middle})

    concentration, temperature = param.c_e_init_av, start_temperature(model)
    active_volume = (
        at_middle("electrode active material volume fraction") * electrode.L * param.A_cc
    )
    return {
        **{key: pybamm.Parameter(name) for key, name in SEI_ENTRIES.items()},
        "concentration": concentration,
        "temperature": temperature,
        "diffusivity": param.D_e(concentration, temperature),
        "thermodynamic_factor": param.thermodynamic_factor(concentration, temperature),
        "surface": 3 * active_volume / at_middle("particle radius [m]") / param.n_cells,
        "transport_efficiency": at_middle("electrode porosity") ** electrode.b_e,
        "distance": ((param.n.L + param.p.L) / 2 + param.s.L) / 2,
    }
