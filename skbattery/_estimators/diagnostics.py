"""Tests of whether a fit contradicts the noise model or the prior that it was given."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from .._statistics.noise_rules import Series
from .._statistics.posterior import Posterior

# A finding must be both unmistakable and large enough to change the conclusions.
_SIGNIFICANCE = 1e-4
_CORRELATION = 0.3
_SIZE_RATIO = 1.3


def prior_findings(posterior: Posterior) -> list[str]:
    """An earlier posterior is known from its samples, of which its tails hold too few."""
    share = posterior._weights @ posterior.prior._in_fitted_tails(posterior._samples, 0.01)
    if share < 0.25:
        return []
    return [
        f"{share:.0%} of the posterior lies in the tails of the earlier posterior that serves as "
        "the prior. Its density is unreliable there, so the evidence may be off by several nats. "
        "Fit all the data together under the first prior."
    ]


def noise_findings(series: Sequence[Series], whitened: np.ndarray, n_params: int) -> list[str]:
    """Each contradiction, with its remedy. ``whitened`` should be standard normal."""
    findings = []
    for one in series:
        experiment, output = one.key
        subject = "The residuals" + (f" of output {output}" if len(series) > 1 else "")
        subject += "" if experiment is None else f" of experiment {experiment}"
        faults = (_correlation(one, whitened, n_params), _size(one, whitened, n_params))
        findings += [f"{subject} {fault}" for fault in faults if fault]
    return findings


def step_findings(series: Sequence[Series], y: np.ndarray) -> list[str]:
    """Correlated noise ties close rows together, but a model's error jumps where the data do."""
    findings = []
    for one in series:
        if one.priors.length is None or len(one.entries) < 10:
            continue
        gaps, steps = np.diff(one.position), np.abs(np.diff(y.ravel()[one.entries]))
        sudden = (gaps > 0) & (gaps < 0.01 * np.median(gaps)) & (steps > 10 * np.median(steps))
        if sudden.any():
            first, second = one.position[sudden.argmax() :][:2]
            findings.append(
                f"The data step between the nearly coinciding rows at {first:.9g} and "
                f"{second:.9g}, as where a current switches. Correlated noise takes their errors "
                "as almost equal, so this one step can dominate the fit. Leave out one of them."
            )
    return findings


def _correlation(series: Series, whitened: np.ndarray, n_params: int) -> str | None:
    values = whitened[series.entries]
    orders = [values]
    if series.priors.length is None:
        # Where X's first column repeats, as over several cycles, the rows' own order tells more.
        orders.append(whitened[np.sort(series.entries)])
    products = max(float(order[1:] @ order[:-1]) for order in orders)
    # The best run is not the best fit, and misses it by a smooth curve of up to this size.
    if products <= stats.chi2.isf(_SIGNIFICANCE, n_params):
        return None
    lagged = products / float(values @ values)
    if lagged <= max(_CORRELATION, stats.norm.isf(_SIGNIFICANCE) / np.sqrt(len(values))):
        return None
    remedy = (
        "Use noise=skbattery.noise.Correlated(), or a better model."
        if series.priors.length is None
        else "They are smoother than Correlated noise allows: thin the rows, leave its length "
        "and white at None, or use a better model."
    )
    return (
        f"are correlated beyond the noise model (lag-1 correlation {lagged:.3f}), so the "
        f"intervals are too narrow and the evidence misleads. {remedy}"
    )


def _size(series: Series, whitened: np.ndarray, n_params: int) -> str | None:
    n, squares = len(series.entries), float(np.square(whitened[series.entries]).sum())
    ratio = np.sqrt(squares / n)
    finding = f"are {ratio:.2g} times the noise's standard deviation."
    if ratio > _SIZE_RATIO and stats.chi2.sf(squares, n) < _SIGNIFICANCE:
        return f"{finding} Infer it with noise=None or a wider prior, or use a better model."
    # With no more values than parameters, a perfect fit is no surprise.
    if n <= n_params or ratio > _SIZE_RATIO**-2:
        return None
    if stats.chi2.cdf(squares, n - n_params) >= _SIGNIFICANCE:
        return None
    if isinstance(series.priors.scale, float):
        return f"{finding} Infer it with noise=None."
    return (
        f"{finding} That is at the lower end of its prior, on which the evidence now depends. "
        "Widen the prior, or, for data without noise, give noise as a number."
    )
