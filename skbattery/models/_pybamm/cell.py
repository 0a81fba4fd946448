"""A PyBaMM model and its parameter values, with the fitted parameters as inputs."""

from __future__ import annotations

import copy
import math
import re
import threading
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from skbattery._numerics import numerics
from skbattery.models._arrhenius import ENERGY
from skbattery.models._base import Params, reject_missing, reject_unknown
from skbattery.models._cautions import Cautions
from skbattery.models._pybamm.cache import build_lock
from skbattery.models._pybamm.library import pybamm
from skbattery.models._pybamm.mesh import RADIAL, discretisation
from skbattery.models._pybamm.model import CONTACT, make_model
from skbattery.models._pybamm.parameters.activation import temperature_places
from skbattery.models._pybamm.parameters.bpx import ignored_fields
from skbattery.models._pybamm.parameters.limits import Limits
from skbattery.models._pybamm.parameters.tables import AMBIENT, Table, check_tables
from skbattery.models._pybamm.parameters.values import (
    FACTOR,
    bind,
    coefficients,
    entry_of,
    input_names,
    mentioned_names,
    read_values,
)
from skbattery.models._pybamm.state import InitialState, start_temperature
from skbattery.models._pybamm.usage import CAPACITY, reached, scales

_MISSPELT = {
    FACTOR: re.compile(r"[(\[\]]\s*factor", re.IGNORECASE),
    ENERGY: re.compile(r"[(\[\]]\s*activation", re.IGNORECASE),
}
INITIAL_TEMPERATURE = "Initial temperature [K]"
# PyBaMM's experiments keep inputs of these names to themselves.
_ALIASES = {name: f"skbattery {name}" for name in (AMBIENT, INITIAL_TEMPERATURE)}
_STEP_START = "start time"
CURRENT = "Current function [A]"


class Cell:
    """Check a simulator's settings against the fitted names, and supply what PyBaMM needs.

    Parameters
    ----------
    settings : dict
        The simulator's constructor arguments.
    names : collection of str
        The fitted parameters.
    required : collection of str
        Parameters that the protocol asks for.
    options : dict
        Model options that apply unless the settings say otherwise.
    extras : dict
        Entries that are not PyBaMM's, with their defaults or None.
    start : float or pybamm.Symbol
        What the protocol's clock reads when the simulation starts.
    imposed : dict
        Entries that the protocol sets throughout, whatever their values here.
    """

    def __init__(
        self,
        settings: Mapping[str, Any],
        names: Collection[str],
        *,
        required: Collection[str] = (),
        options: Mapping[str, str] | None = None,
        extras: Mapping[str, float | None] | None = None,
        start: Any = 0.0,
        imposed: Params | None = None,
    ) -> None:
        extras = extras or {}
        if CURRENT in map(entry_of, (*names, *(settings["overrides"] or {}))):
            raise ValueError(
                f"The simulator sets {CURRENT!r} itself. To fit a current, name it in the "
                "protocol: Pulse('current', duration)."
            )
        self.names, self.start = sorted(names), start
        self._imposed = imposed or {}
        self.lock = threading.Lock()
        self._simulation: tuple[Any, Any] = (None, None)
        self._mesh_names: list[str] = []
        self._processed: list[Any] = []

        source, overrides = settings["parameter_values"], read_values(settings["overrides"] or {})
        base = {} if source is None else read_values(source)
        has_contact = CONTACT in names or {**base, **overrides}.get(CONTACT, 0) != 0
        chosen = numerics.get()
        self._is_finer = chosen == "finer"
        if chosen in ("own", "finer") and settings.get("legacy"):
            chosen = "uniform"
        defaults = {"heat of mixing": "false"} if chosen == "uniform" else {}
        defaults |= options or {}
        has_cracks = "true" in str((settings["options"] or {}).get("SEI on cracks"))
        if has_cracks and settings["model"] != "DFN" and chosen in ("own", "finer"):
            defaults = {"surface form": "algebraic"} | defaults
        self.model = make_model(settings["model"], settings["options"], defaults, has_contact)
        if source is None:
            base = read_values(self.model.default_parameter_values)
        self.values = {k: v for k, v in extras.items() if v is not None} | base | overrides

        target, is_voltage = _initial_target(settings["initial_soc"], settings["initial_voltage"])
        self._own_names = {*required, *([target] if isinstance(target, str) else [])}
        arguments = coefficients(v for name, v in self.values.items() if name not in names)
        self._known = {CONTACT, *base, *extras, *arguments, *self._own_names}
        self._check_names(overrides)
        required = [name for name in arguments if arguments[name] and name not in self.values]
        if not self._own_names.union(required).issubset(names):
            reject_unknown(names, self._known)
            reject_missing(names, [*sorted(self._own_names), *required])
        self.tables = {
            name: value
            for name, value in self.values.items()
            if isinstance(value, Table) and name not in names
        }
        check_tables(self.tables, self.model)

        self._inputs = {name: pybamm.InputParameter(_ALIASES.get(name, name)) for name in names}
        self._temperatures = temperature_places(self.model, [*names, *self.values])
        symbolic = bind(self.values, self._inputs, start, self._temperatures)
        self.cautions = Cautions()
        self.cautions.of_settings += ignored_fields(
            map(entry_of, (*names, *overrides)), base, self.model.options
        )
        if _ignores_cracks(self.model):
            self.cautions.of_settings.append(
                f"In PyBaMM's {self.model.name}, SEI on cracks costs no lithium unless the options "
                "have {'surface form': 'algebraic'}."
            )
        self._limits = Limits(symbolic, self.tables, has_state=target is not None)
        self._limits.check_fixed(self.cautions.of_settings.append)
        self.state = None
        if target is not None:
            temperature = self._imposed.get(INITIAL_TEMPERATURE)
            temperature = (
                pybamm.Scalar(temperature) if temperature else start_temperature(self.model)
            )
            try:
                self.state = InitialState(
                    self.model, self.values, symbolic, target, is_voltage, temperature
                )
            except KeyError as error:
                raise self._incomplete(error) from None
        self.var_pts, self.submesh_types, self._spatial_methods = discretisation(self.model, chosen)

    def _check_names(self, overrides: Collection[str]) -> None:
        """Complete the known names, and refuse unknown overrides and what acts on nothing."""
        given = [*self.names, *overrides]
        if not self._known.issuperset(map(entry_of, given)):
            self._known.update(parameter.name for parameter in self.model.parameters)
            self._known.update(mentioned_names(self.values.values()))
        for name in given:
            entry = entry_of(name)
            endings = [ending for ending, like in _MISSPELT.items() if like.search(name)]
            if entry == name and (name in self._known or not endings):
                continue
            reject_unknown([name], [known + endings[0] for known in self._known])
            if entry in self._own_names or not (entry in self.values or entry in self.names):
                raise ValueError(
                    f"The parameter set has no entry for {name!r} to multiply. Fit {entry!r} "
                    "itself, or give it a value with overrides."
                )
        self._known.update(name for name in given if name != entry_of(name))
        reject_unknown(overrides, self._known)

    def _incomplete(self, error: KeyError) -> ValueError:
        return ValueError(
            f"The parameter set lacks an entry that the {self.model.name} needs; add it with "
            f"overrides, or choose a simpler model. PyBaMM says: {error.args[0]}"
        )

    @property
    def particle_domains(self) -> list[str]:
        return [domain for domain in self.submesh_types if domain.endswith("particle")]

    @property
    def depends_on_time(self) -> bool:
        """Whether an equation or an output reads the clock, and not just the time within a step."""
        return any(
            symbol.has_symbol_of_classes(pybamm.Time) and _STEP_START not in input_names([symbol])
            for symbol in self._processed
        )

    def is_constant(self, entry: str) -> bool:
        return isinstance(self.symbolic_values({})[entry], Real | pybamm.Scalar)

    def set_mesh(self, mesh: Mapping[str, int] | None) -> None:
        reject_unknown(mesh or {}, [k for k in self.var_pts if isinstance(k, str)], "mesh variable")
        for name, points in (mesh or {}).items():
            if not isinstance(points, Integral) or points < 3:
                raise ValueError(f"mesh[{name!r}] must be 3 points or more, got {points!r}.")
            self.var_pts[name] = int(points)
        if self._is_finer:
            refined = [name for name in self.var_pts if str(name).startswith((*RADIAL, "x_"))]
            self.var_pts |= {name: 2 * self.var_pts[name] for name in refined}

    def symbolic_values(self, numbers: Params) -> Any:
        """Return the values with an input for everything that varies and is not in ``numbers``."""
        values = bind(self.values, {**self._inputs, **numbers}, self.start, self._temperatures)
        if self.state is not None and self.state.depends_on:
            values.update(dict.fromkeys(self.state.entries, "[input]"))
        elif self.state is not None:
            values.update(self._initial_state({}))
        return values

    def analyse(
        self,
        outputs: Iterable[Any],
        scalable: Mapping[tuple[str, ...], Any],
        events: Collection[Any] = (),
    ) -> list[Any]:
        """Find out which parameters are unknown, unused or geometric.

        Returns the outputs with the parameter values put in. ``scalable`` gives, for groups of
        adjoining domains, the symbolic mesh that spares rebuilding when their size is fitted.
        ``events`` are those that can end a run.
        """
        model, values = self.model, self.symbolic_values({})
        # With no current, terms that it would drive could cancel out.
        values.update({CURRENT: 1.0, **self._imposed})
        geometry, outputs = model.default_geometry, list(outputs)
        roots = [*outputs, *(event.expression for event in events)]
        equations = [
            *model.rhs.values(),
            *model.algebraic.values(),
            *model.initial_conditions.values(),
            *(bc[0] for sides in model.boundary_conditions.values() for bc in sides.values()),
        ]
        try:
            processed = [values.process_symbol(symbol) for symbol in (*equations, *outputs)]
            ending = [values.process_symbol(event.expression) for event in events]
            values.process_geometry(geometry)
        except KeyError as error:
            reject_unknown(self.names, self._known)
            raise self._incomplete(error) from None
        moved_by = {domain: input_names(_leaves(limits)) for domain, limits in geometry.items()}
        needed = self._parameters(input_names([*processed, *ending]).union(*moved_by.values()))
        reject_unknown(self.names, self._known | needed)
        reject_missing(self.names, sorted(needed))
        self._note_unused(values, roots)
        self._processed = processed

        for group, symbolic_mesh in scalable.items():
            domains = [domain for domain in group if domain in geometry]
            if any(moved_by[domain] for domain in domains):
                for domain in domains:
                    self.submesh_types[domain] = symbolic_mesh
                    moved_by[domain] = set()
        self._mesh_names = sorted(set().union(*moved_by.values()))
        return processed[len(equations) :]

    def _parameters(self, inputs: set[str]) -> set[str]:
        """Return the parameters behind the solver's inputs, and those of state and protocol."""
        inputs = inputs - {_STEP_START}
        if self.state is not None:
            inputs = inputs.difference(self.state.entries) | self.state.depends_on
        names = {alias: name for name, alias in _ALIASES.items()}
        return {names.get(name, name) for name in inputs} | self._own_names

    def _note_unused(self, values: Any, roots: list[Any]) -> None:
        if not self.names or self._is_finer:  # A finer copy gives no warnings.
            return
        unscaled = values.copy()
        candidates = [name for name in scales(self.model) if name in values]
        if any(isinstance(values[name], pybamm.Symbol) for name in candidates):
            mentioned = mentioned_names(self.values.values())
            unscaled.update({name: 1.0 for name in candidates if name not in mentioned})
        used, domains = reached(self.model, unscaled, roots)
        geometry = self.model.default_geometry
        unscaled.process_geometry(geometry)
        used |= input_names(_leaves({name: geometry.get(name) for name in domains}))
        # The capacity does act where a step or an output is a C-rate.
        rated = unscaled.copy()
        rated.update({name: values[name] for name in candidates if name == CAPACITY})
        used = self._parameters(used | input_names(map(rated.process_symbol, roots)))
        if unused := [name for name in self.names if name not in used]:
            self.cautions.of_settings.append(
                f"{unused} cannot change the output of the {self.model.name} as it is set up, so "
                "the data will not narrow them. Remove them from the prior, or choose a model or "
                "options that use them."
                + "".join(
                    f" {name!r} multiplies zero."
                    for name in unused
                    if name != entry_of(name) and self.values.get(entry_of(name)) == 0
                )
            )

    def inputs(self, params: Params) -> dict[str, float]:
        """Return the solver's inputs, sorted because impedance runs bind them by position."""
        inputs = _aliased(params)
        self._limits.check(inputs, self.cautions.add)
        if self.state is not None and self.state.depends_on:
            inputs.update(self._initial_state(params))
        return dict(sorted(inputs.items()))

    def _initial_state(self, params: Params) -> dict[str, float]:
        """Return the state's entries. Parameters that do not move it may be left out."""
        assert self.state is not None
        params = {**dict.fromkeys(self.names, 1.0), **params}
        return self.state({**params, **_aliased(params)})

    @property
    def mesh(self) -> dict[str, Any]:
        """The arguments by which a ``pybamm.Simulation`` is discretised."""
        return {
            "submesh_types": dict(self.submesh_types),
            "var_pts": dict(self.var_pts),
            "spatial_methods": copy.deepcopy(self._spatial_methods),
        }

    def simulation(self, params: Params, build: Callable[..., Any]) -> Any:
        """Return what ``build`` makes, anew only if a parameter has moved a fixed mesh."""
        geometric = {name: params[name] for name in self._mesh_names}
        if self._simulation[0] != geometric:
            with build_lock:
                values = self.symbolic_values(geometric)
                simulation = build(self.model.new_copy(), parameter_values=values, **self.mesh)
            self._simulation = geometric, simulation
        return self._simulation[1]

    def parameter_values(self, params: Params) -> Any:
        """Return plain ``ParameterValues`` of the cell at its initial state."""
        entries = {name: value for name, value in params.items() if self._is_entry(name)}
        values = bind(self.values, entries, temperatures=self._temperatures)
        if self.state is not None:
            values.update(self._initial_state(params))
        return values

    def _is_entry(self, name: str) -> bool:
        return name in self.values or name not in self._own_names


def _ignores_cracks(model: Any) -> bool:
    chosen = "true" in str(model.options["SEI on cracks"]), model.options["surface form"]
    return isinstance(model, pybamm.lithium_ion.SPM) and chosen == (True, "false")


def _aliased(params: Params) -> dict[str, float]:
    return {_ALIASES.get(name, name): value for name, value in params.items()}


def _leaves(tree: Any) -> list[Any]:
    if isinstance(tree, Mapping):
        return [leaf for branch in tree.values() for leaf in _leaves(branch)]
    return [tree] if isinstance(tree, pybamm.Symbol) else []


def _initial_target(soc: Any, voltage: Any) -> tuple[Any, bool]:
    if soc is not None and voltage is not None:
        raise ValueError("Give initial_soc or initial_voltage, not both.")
    target = voltage if soc is None else soc
    if isinstance(target, str) and target[:1].isdigit() and target.endswith("V"):
        raise ValueError(f"Give a rest voltage as a number: initial_voltage={target[:-1].strip()}.")
    is_number = isinstance(target, Real) and math.isfinite(target)
    if not (is_number or target is None or isinstance(target, str)):
        raise ValueError(f"The initial state must be a number or a name, got {target!r}.")
    if is_number and soc is not None and not 0 <= soc <= 1:
        raise ValueError(f"initial_soc must lie between 0 and 1, got {soc!r}.")
    return target, soc is None
