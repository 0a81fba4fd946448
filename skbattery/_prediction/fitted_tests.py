"""The tests that a fit has seen, and how other rows relate to them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._experiments import Curve, ExperimentDescription, Key, curves, is_joint
from .._fingerprint import fingerprint
from .conditions import Conditions
from .correction import is_between
from .held_out import HeldOutError


@dataclass(frozen=True)
class Question:
    """Rows of a simulator, with the mean and variance of its curve there.

    ``is_own`` says that it is the fit's simulator, or a copy. ``at_peak`` simulates other rows of
    it at the best parameters, and gives None if that fails.
    """

    experiments: Sequence[ExperimentDescription]
    conditions: Conditions
    is_own: bool
    X: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    at_peak: Callable[[np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class FittedTests:
    """A fit's simulator with its description, its data and its best parameters.

    ``held_out`` is None if an earlier release stored the fit.
    """

    simulator: Any
    experiments: Sequence[ExperimentDescription]
    X: np.ndarray
    y: np.ndarray
    params: Mapping[str, float]
    held_out: Sequence[HeldOutError] | None

    @cached_property
    def curves(self) -> dict[Key, Curve]:
        return {curve.key: curve for curve in curves(self.experiments, self.y)}

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions.of(self.experiments, self.X, self.params)

    @cached_property
    def _digests(self) -> list[str]:
        return [fingerprint(one.simulator) for one in self.experiments]

    def recognise(self, experiment: ExperimentDescription) -> int | None:
        """The index of the one test of the fit's simulator that this is, if there is one."""
        if experiment.simulator is None:
            return None
        digest = fingerprint(experiment.simulator)
        twins = [i for i, own in enumerate(self._digests) if own == digest]
        if len(twins) > 1:
            twins = [i for i in twins if self.experiments[i].name == experiment.name]
        return twins[0] if len(twins) == 1 else None

    def key_of(self, question: Question, curve: Curve) -> Key | None:
        """The curve's key in the fit's simulator, whether or not it had training rows."""
        if question.is_own:
            return curve.key
        if (index := self.recognise(curve.experiment)) is None:
            return None
        return index if is_joint(self.experiments) else None, curve.key[1]

    def alike(self, curve: Curve, exactly: bool) -> list[Key]:
        """The fitted curves of the same quantity or, unless ``exactly``, of the same unit.

        An output without a name is like the same output of a test with as many.
        """
        named = [key for key, one in self.curves.items() if one.quantity == (curve.quantity or "")]
        return named or [
            key
            for key, one in self.curves.items()
            if (key[1], one.n_outputs) == (curve.key[1], curve.n_outputs)
            and (None in (one.quantity, curve.quantity) or (not exactly and one.unit == curve.unit))
        ]

    def errors_of(self, keys: Sequence[Key]) -> list[HeldOutError]:
        return [one for one in self.held_out or () if one.key in keys]

    def surround(self, question: Question, curve: Curve, keys: Sequence[Key]) -> bool:
        """Whether the curve's test lies between the rates of these."""
        rows = np.array([self.curves[key].rows[0] for key in keys], dtype=int)
        return is_between(self.conditions[rows], question.conditions[curve.rows[:1]])
