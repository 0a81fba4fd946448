"""What a trained inverse surrogate says about itself."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from .._base.report import Report
from ..exceptions import FailedSimulationWarning, NoiseModelWarning
from .curves.noise import is_vague
from .held_back import LEVEL, HeldBack
from .inputs import row_list
from .model import InverseModel
from .training import MAX_TRAINING

Caution = tuple[str, type[Warning]]

_LARGE_ERROR = 2.0
# A coverage counts as too low if it is below this, beyond reasonable doubt.
_LOW_COVERAGE, _SIGNIFICANCE = 0.85, 1e-3
_MORE_RUNS = "raise max_evals (warm_start=True continues a fit)"


def training_cautions(
    model: InverseModel, usable: np.ndarray, n_failed: int, n_evals: int
) -> Iterator[Caution]:
    if len(model.failed):
        message = (
            f"Simulations fail in a part of the prior ({n_failed} in all), of which the "
            "surrogate knows nothing. If real curves may come from there, mend the simulator. "
            "See failures_."
        )
        yield message, FailedSimulationWarning
    if not usable.all():
        message = f"Values are missing, or features is not finite, for training {row_list(~usable)}"
        yield f"{message}, which are left out.", FailedSimulationWarning
    if usable.sum() > MAX_TRAINING and not model.steered:
        message = (
            f"Only {MAX_TRAINING:,} of the {usable.sum():,} curves, drawn at random, are used."
        )
        yield message, UserWarning
    too_short = len(model.summary.basis) < model.library.shape[1] + 2
    if not model.summary.noise.stated and n_evals and (too_short or model.inverse is not None):
        message = (
            "The noise level cannot be learnt from each curve, with so few values or features "
            "or with method='kronecker', so intervals will mislead. Give noise."
        )
        yield message, NoiseModelWarning


def accuracy_cautions(
    model: InverseModel, held_back: HeldBack | None, unresolved: np.ndarray, names: Sequence[str]
) -> Iterator[Caution]:
    if unresolved.any():
        message = (
            f"The emulator is not yet exact for {unresolved.sum()} of the {len(unresolved)} curves "
            f"({row_list(unresolved)}), so their intervals are too wide, and may lack a mode. "
            f"Narrow the prior, or {_MORE_RUNS}."
        )
        yield message, ConvergenceWarning
    if held_back is None or model.steered:
        return
    if model.inverse is None and model.summary.noise.stated and held_back.error > _LARGE_ERROR:
        message = (
            f"The emulator's error is {held_back.error:.1f} times the noise. The intervals allow "
            "for that, but a fit of each curve would give narrower ones. Pass the measured curves "
            f"to fit, narrow the prior, or {_MORE_RUNS}."
        )
        yield message, ConvergenceWarning
    n = held_back.n_runs
    is_low = stats.binom.cdf((n * held_back.coverage).round(), n, _LOW_COVERAGE) < _SIGNIFICANCE
    if is_low.any():
        low = ", ".join(name for name, flag in zip(names, is_low, strict=True) if flag)
        message = (
            f"On held-back runs, the {LEVEL:.0%} intervals of {low} hold the truth in as few as "
            f"{held_back.coverage.min():.0%}. Narrow the prior, or {_MORE_RUNS}."
        )
        yield message, ConvergenceWarning


def coverage_report(
    model: InverseModel,
    held_back: HeldBack | None,
    names: Sequence[str],
    lead: str,
    cautions: Sequence[Caution],
) -> Report:
    notes = [f"Caution: {message}" for message, _ in cautions]
    if held_back is None:
        unknown = "Its coverage was not measured. Call check_coverage, or fit it again."
        return Report.of([lead, unknown], [["parameter"], *([name] for name in names)], notes)
    source = "near the measured curves" if model.steered else "from the whole prior"
    scatter = np.sqrt(LEVEL * (1 - LEVEL) / held_back.n_runs)
    lines = [
        lead,
        f"The table is from {held_back.n_runs} runs {source}, each with noise added, and inferred "
        f"without it. Chance alone moves a share by {100 * scatter:.0f} points.",
        f"The emulator errs there by {held_back.error:.2g} times the noise.",
    ]
    if model.inverse is None:
        lines[-1] += f" The intervals allow for {model.widening:.1f} times its error."
    tails = np.broadcast_to(model.tails, len(names))
    if widened := [
        f"{name} by {tail:.2f}" for name, tail in zip(names, tails, strict=True) if tail != 1
    ]:
        lines.append(
            f"To reach these shares, the posteriors are also widened: {', '.join(widened)}."
        )
    if (
        model.inverse is None
        and not model.steered
        and any(map(is_vague, model.summary.noise.scales))
    ):
        lines.append("The noise level is unknown, and was set to the median of its prior.")
    table = [[name, f"{share:.0%}"] for name, share in zip(names, held_back.coverage, strict=True)]
    return Report.of(
        lines, [["parameter", f"truth within the {LEVEL:.0%} interval"], *table], notes
    )
