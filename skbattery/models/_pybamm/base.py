"""What the PyBaMM simulators share. Importing this module does not import PyBaMM."""

from __future__ import annotations

import multiprocessing
from abc import abstractmethod
from collections.abc import Collection, Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery._fingerprint import fingerprint
from skbattery.models._base import VOLTAGE, Params, SingleExperiment, finite_values
from skbattery.models._pybamm.cache import get_or_build
from skbattery.models._recording import ZERO_CELSIUS
from skbattery.models._replay import VOLTAGES


class BasePybamm(SingleExperiment):
    """A simulator that only stores settings, and has a cached runner do the work."""

    @abstractmethod
    def _make_runner(self, names: Collection[str]) -> Any:
        """Return an object with a ``cell``, ``conditions(X)`` and ``run(conditions, params)``."""

    def _runner(self, names: Iterable[str]) -> Any:
        names = sorted(names)
        return get_or_build([type(self), names, vars(self)], lambda: self._make_runner(names))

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
            # A worker's parent has checked the settings, and warned of them.
            if multiprocessing.parent_process() is None:
                cautions.warn(cautions.of_settings)
            output = runner.run(conditions, values)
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
            The parameter set with the overrides, ``params`` and the initial state put in. The
            protocol is not part of it. PyBaMM uses a contact resistance only in a model with the
            option ``{"contact resistance": "true"}``.
        """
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
            values = self.to_parameter_values(params)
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
