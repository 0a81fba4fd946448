"""What the PyBaMM simulators share. Importing this module does not import PyBaMM."""

# A simulator asks its own copies.
# ruff: noqa: SLF001

from __future__ import annotations

import copy
import json
import os
from abc import abstractmethod
from collections.abc import Collection, Iterable
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skbattery._fingerprint import fingerprint
from skbattery._numerics import Discretised, calling_process, numerics
from skbattery.models._base import VOLTAGE, Params, SingleExperiment, finite_values
from skbattery.models._export import own_overrides
from skbattery.models._pybamm.cache import get_or_build
from skbattery.models._recording import ZERO_CELSIUS
from skbattery.models._replay import VOLTAGES


class BasePybamm(Discretised, SingleExperiment):
    """A simulator that only stores settings, and has a cached runner do the work."""

    @abstractmethod
    def _make_runner(self, names: Collection[str]) -> Any:
        """Return an object with a ``cell``, ``conditions(X)`` and ``run(conditions, params)``."""

    def _runner(self, names: Iterable[str]) -> Any:
        names = sorted(names)
        settings = [type(self), names, vars(self), numerics.get()]
        return get_or_build(settings, lambda: self._make_runner(names))

    def check_parameters(self, X: ArrayLike, names: Iterable[str]) -> None:
        """Raise ``ValueError`` if no call with these rows and parameter names can work.

        Warns of parameters that the model does not use. Nothing is simulated.

        Parameters
        ----------
        X : array-like of shape (n, 1)
            Where the output is wanted.
        names : iterable of str
            Names of the fitted parameters.
        """
        runner = self._runner(names)
        cautions = runner.cell.cautions
        cautions.begin_fit()
        cautions.warn(cautions.of_settings)
        runner.conditions(X)

    def __call__(self, X: ArrayLike, params: Params) -> np.ndarray:
        """Return the output for each row of ``X``, given a dict of parameter values."""
        runner = self._runner(params)
        conditions, values = runner.conditions(X), finite_values(params)
        cautions = runner.cell.cautions
        with runner.cell.lock:
            # An estimator in another process has checked the settings, and warned of them.
            if calling_process.get() in (None, os.getpid()) and numerics.get() == "own":
                cautions.warn(cautions.of_settings)
            output = runner.run(conditions, values)
            if numerics.get() == "own":
                cautions.warn(cautions.of_runs)
        return output

    def to_parameter_values(self, params: Params) -> Any:
        """Return the calibrated cell for use in plain PyBaMM.

        Parameters
        ----------
        params : dict of str to float
            For instance a calibrator's ``map_params_``.

        Returns
        -------
        pybamm.ParameterValues
            The parameter set with the overrides, ``params`` and the initial state put in. It is
            the cell and not the test, so it lacks the protocol, and the cut-offs and temperatures
            that ``replay`` has set. PyBaMM uses a contact resistance only in a model with the
            option ``{"contact resistance": "true"}``, which :meth:`to_simulation` sets.
        """
        values = self._as_cell()._as_simulated(params)
        # A rest voltage gives the state at the test's own temperature.
        if getattr(self, "protocol", True) is not None:
            state = self._runner(params).cell.state
            simulated = self._as_simulated(params)
            values.update({name: simulated[name] for name in (state.entries if state else ())})
        return values

    def to_simulation(self, params: Params, **arguments: Any) -> Any:
        """Return the calibrated cell as a plain PyBaMM simulation, with this model and mesh.

        Parameters
        ----------
        params : dict of str to float
        **arguments
            For ``pybamm.Simulation``, such as an ``experiment``.

        Returns
        -------
        pybamm.Simulation
        """
        from skbattery.models._pybamm.library import pybamm

        cell = self._as_cell()._runner(params).cell
        own = cell.mesh | {"parameter_values": self.to_parameter_values(params)}
        return pybamm.Simulation(cell.model.new_copy(), **own | arguments)

    def to_bpx(self, params: Params, path: str | os.PathLike[str]) -> None:
        """Write the cell of :meth:`to_parameter_values` as a BPX file.

        Functions become tables with an activation energy. A contact resistance goes into the
        section "User-defined", which PyBaMM reads and other programs may not.

        Parameters
        ----------
        params : dict of str to float
        path : path-like
            The JSON file to write. It is left alone if the format cannot hold the cell, in which
            case a ``ValueError`` names the entry.
        """
        from skbattery.models._pybamm.parameters.bpx_writer import bpx_content, check_options

        check_options(self._as_cell()._runner(params).cell.model.options)
        text = json.dumps(bpx_content(self.to_parameter_values(params)), indent=1, allow_nan=False)
        Path(path).expanduser().write_text(text + "\n", encoding="utf-8")

    def _as_cell(self) -> Self:
        """Return this simulator without what it has from a test, and with some protocol."""
        cell = copy.copy(self).set_params(overrides=own_overrides(self) or None)
        return cell.set_params(protocol=1.0) if getattr(self, "protocol", True) is None else cell

    def _as_simulated(self, params: Params) -> Any:
        cell = self._runner(params).cell
        with cell.lock:
            return cell.parameter_values(finite_values(params))

    def _cell_at_start(self, params: Params | None) -> dict[str, Any]:
        """Return the fields of the description that the parameter values hold."""
        if params is None:
            return {}
        from skbattery.models._pybamm.parameters.tables import AMBIENT

        cell = self._runner(params).cell
        try:
            values = self._as_simulated(params)
        except ValueError:  # The cell cannot start so, which a run will say.
            return {}
        known: dict[str, Any] = {}
        if isinstance(capacity := values.get("Nominal cell capacity [A.h]"), Real):
            known["capacity"] = float(capacity)
        if (log := cell.tables.get(AMBIENT)) is not None:
            known["temperature"] = log.x, log.y - ZERO_CELSIUS
        elif isinstance(kelvin := values.get(AMBIENT), Real):
            known["temperature"] = float(kelvin) - ZERO_CELSIUS
        with suppress(Exception):  # PyBaMM cannot evaluate it for every model.
            known["initial_charge"] = self._positive_lithium(values, params)
        return known

    def _positive_lithium(self, values: Any, params: Params) -> float:
        """Return the A·h in the positive electrode, which takes up what the cell gives."""
        return float(np.mean(values.evaluate(self._runner(params).cell.model.param.p.Q_Li_init)))


def quantity_names(output: Any) -> tuple[str, ...]:
    """Return the names of a simulator's outputs. The user's own expressions count by their code."""
    outputs = output if isinstance(output, list | tuple) else [output]
    names = [one if isinstance(one, str) else f"Expression {fingerprint(one)}" for one in outputs]
    return tuple(VOLTAGE if name in VOLTAGES else name for name in names)
