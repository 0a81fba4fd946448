"""What a fitted population says about itself."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base.report import EVIDENCE_TITLES, Report
from .._calibration import SoberCalibrator, cautions
from ..exceptions import NoiseModelWarning
from .hierarchy import FEWEST_DRAWS
from .inference import Population

Caution = tuple[str, type[Warning]]

# Beyond this share, errors that count as independent narrow the mean's interval noticeably.
_MUCH_SHARED = 0.2
# Log odds below this settle nothing, and beyond the second they come from the fits' far tails.
_TELLING, _OVERWHELMING = 3.0, 20.0


def doubts(found: Population, fits: Mapping[Any, SoberCalibrator]) -> list[Caution]:
    """Whatever speaks against the result. Each kind of a cell's warnings comes once."""
    first: dict[Caution, str] = {}
    concerned, cautioned = defaultdict(list), []
    for name, fit in fits.items():
        for message, category in cautions(fit):
            kind = message[:16], category
            concerned[kind].append(name)
            first.setdefault(kind, message)
    for kind, names in concerned.items():
        cautioned.append((f"{_listed(names, len(fits))}. In the first: {first[kind]}", kind[1]))
    if len(fits) == 1:
        message = "All rows belong to one cell, so the spread is its prior's. Pass groups to fit."
        cautioned.append((message, UserWarning))
    if found.n_effective < FEWEST_DRAWS:
        message = (
            f"Reweighting the cells' fits leaves only {found.n_effective:.0f} effective draws, so "
            "the population and its evidence are rough. The fits are far from normal, or have "
            "several modes: narrow the prior, or fix the parameters that the data leave open."
        )
        cautioned.append((message, ConvergenceWarning))
    if found.is_pulled.any():
        names = [name for name, is_pulled in zip(fits, found.is_pulled, strict=True) if is_pulled]
        message = (
            f"{_listed(names, len(fits))} lie apart from the others, which pull them to where "
            "their own fits have no draws. Check them, and fit the population without them."
        )
        cautioned.append((message, ConvergenceWarning))
    if found.shared_error > _MUCH_SHARED and not found.is_corrected:
        message = (
            f"The cells share {found.shared_error:.0%} of their residuals' variance, which now "
            "counts once for each. Give the calibrator noise=ModelError()."
        )
        cautioned.append((message, NoiseModelWarning))
    return cautioned


def _listed(names: Sequence[Any], n_cells: int) -> str:
    some = ", ".join(map(str, names[:5])) + (", ..." if len(names) > 5 else "")
    return f"{len(names)} of {n_cells} cells ({some})"


def population_report(
    found: Population, fits: Mapping[Any, SoberCalibrator], is_converged: bool
) -> Report:
    title = EVIDENCE_TITLES[next(iter(fits.values())).evidence_kind_].capitalize()
    lead = [
        f"{len(fits)} cells. {title} {found.log_evidence:.1f} ± {found.log_evidence_std:.1f} nats, "
        f"{'converged' if is_converged else 'NOT CONVERGED'} after "
        f"{sum(fit.n_evals_ for fit in fits.values())} simulations.",
        _verdict(found),
    ]
    if found.is_corrected and found.shared_error:
        lead.append(
            f"They share {found.shared_error:.0%} of the variance of the model's error, which "
            "counts once. The evidence depends on that estimate by more than its error bar."
        )
    levels = [0.05, 0.5, 0.95]
    means, spreads = found.mean.quantile(levels).T, np.quantile(found.spread, levels, axis=0).T
    table = [
        ["parameter", "typical cell", "90 % interval", "spread", "90 % interval", "more cells"]
    ]
    for j, name in enumerate(found.mean.names):
        digits = int(np.clip(np.log10(abs(means[j, 1]) / np.ptp(means[j]) + 1) + 3, 3, 12))
        low, median, high = (f"{value:.{digits}g}" for value in means[j])
        factor, unit = (100, " %") if found.mean.log_scale[j] else (1, "")
        least, usual, most = (f"{float(f'{factor * value:.2g}'):g}" for value in spreads[j])
        more = f"{found.cells_to_halve[j]:.0f}" if np.isfinite(found.cells_to_halve[j]) else "never"
        table.append(
            [name, median, f"{low} to {high}", usual + unit, f"{least} to {most}{unit}", more]
        )
    notes = [
        "The spread is the standard deviation between cells. The last column says how many more "
        "cells would halve the typical cell's interval.",
        *(f"Caution: {message}" for message, _ in doubts(found, fits)),
    ]
    return Report.of(lead, table, notes)


def _verdict(found: Population) -> str:
    odds = found.log_bayes_factor
    if odds > _OVERWHELMING:
        return f"The cells differ: the log Bayes factor exceeds {_OVERWHELMING:g}."
    rough = "roughly " if found.n_effective_identical < FEWEST_DRAWS else ""
    factor = f"the log Bayes factor against identical cells is {rough}{odds:.1f}"
    if abs(odds) < _TELLING:
        return f"The data do not settle whether the cells differ: {factor}."
    return (
        f"The cells differ: {factor}."
        if odds > 0
        else f"No difference between the cells shows: {factor}."
    )
