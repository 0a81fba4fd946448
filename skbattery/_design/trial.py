"""One candidate test, simulated over what is known of each model."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_array
from torch import Tensor

from .._base.loop import all_failed, one_thread
from .._calibration import runs_of_test
from .._experiments import curves
from .._prediction.conditions import Conditions
from .._prediction.fitted_range import Reach, reach
from .._statistics.likelihood import ResidualLikelihood
from .._statistics.noise_rules import Experiments, Series
from ..exceptions import FailedSimulationWarning, SimulationError
from .belief import Belief
from .marks import Outline, hours, is_cut_off
from .noise import ExpectedNoise
from .response import emulated

# A test is marked if this share of its runs reach a cut-off, and warned of if this share fail.
_OFTEN, _FAILING = 0.05, 0.01


class Trial:
    """The first belief is that of the likeliest model, whose noise and fitted range serve for all.

    Attributes
    ----------
    responses, cautious : list of Response
        For each model. The gap between the two is the emulator's error.
    outlines : list of Outline
        The curves at the best parameters.
    marks : dict
        The table's columns that need no more than the runs.
    """

    def __init__(
        self,
        name: Any,
        beliefs: Sequence[Belief],
        test: tuple[Sequence[Any], Any, Sequence[Any]],
        noise: ExpectedNoise,
        n_runs: int,
    ) -> None:
        """``test`` holds each model's simulator, the rows, and any noise model of its own."""
        X, first = check_array(test[1], dtype=np.float64, input_name="X"), beliefs[0]
        pairs = zip(beliefs, test[0], strict=True)
        points, outputs, described = zip(
            *(_run(name, *pair, X, n_runs) for pair in pairs), strict=True
        )
        if len({one.shape[1:] for one in outputs}) > 1:
            raise ValueError("The models' simulators give outputs of different shapes.")
        best, experiments = outputs[0][0], described[0]
        tested = curves(experiments, best)
        series = noise.series(X, best, tested, test[2])
        self.outlines = [Outline.of(one, best) for one in series]
        reached = _reach(first, experiments, X)
        widening = [_widening(one, reached, best[0].size) for one in series]
        is_frozen = np.any([is_cut_off(one, X, outputs[0]) for one in tested], axis=0)
        self.marks: dict[str, Any] = {
            "hours": hours(experiments, X),
            "noise": series[0].priors.scale * np.median(widening[0]),
            "beyond": bool(reached.causes),
            "cause": ", ".join(reached.causes),
            "cut_off": bool(is_frozen.mean() >= _OFTEN),
        }

        likelihood = ResidualLikelihood(
            [replace(one, weight=one.weight * w) for one, w in zip(series, widening, strict=True)]
        )
        departures = np.concatenate(outputs) - best
        with one_thread():
            readings = likelihood.whiten(departures.reshape(len(departures), -1))
            self.responses, self.cautious = emulated(beliefs, points, torch.as_tensor(readings))


def _reach(belief: Belief, experiments: Experiments, X: np.ndarray) -> Reach:
    if belief.fitted is None:
        return Reach(np.ones(len(X)), {})
    return reach(belief.fitted.conditions, Conditions.of(experiments, X, belief.fitted.params))


def _widening(series: Series, reached: Reach, n_outputs: int) -> np.ndarray:
    """A model errs more beyond its fitted range, which a sensor does not.

    A fit to the test takes up part of that error, so it grows less than the band of a prediction.
    """
    widening = np.sqrt(reached.widening[series.entries // n_outputs])
    return np.ones_like(widening) if series.stretch is None else widening


def _run(
    name: Any, belief: Belief, simulator: Any, X: np.ndarray, n_runs: int
) -> tuple[Tensor, np.ndarray, Experiments]:
    """The latent points whose runs succeed, their outputs, and the simulator's description."""
    z = torch.cat([belief.best[None], belief.draws[: n_runs - 1]])
    runs, experiments = runs_of_test(belief.calibrator, simulator, X, belief.physical(z))
    outputs = {i: run.output for i, run in enumerate(runs) if run.output is not None}
    if not outputs:
        raise all_failed(runs, belief.distribution)
    if len(outputs) < (1 - _FAILING) * n_runs:
        reason = next(run.reason for run in runs if run.output is None)
        failed = f"{n_runs - len(outputs)} of {n_runs} simulations of the test {name!r} failed"
        if len(outputs) < 2 * (z.shape[1] + 1):
            raise SimulationError(f"{failed}, which leaves too few: {reason}")
        message = f"{failed}, so its row rests on the others: {reason}"
        warnings.warn(message, FailedSimulationWarning, stacklevel=5)
    for shape in (shapes := {output.shape for output in outputs.values()}):
        if len(shapes) > 1 or len(shape) > 2 or shape[:1] != (len(X),):
            raise ValueError(f"The simulator gives shape {shape} for {len(X)} rows of X.")
    return z[list(outputs)], np.array(list(outputs.values())), experiments
