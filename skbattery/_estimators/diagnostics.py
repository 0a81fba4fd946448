"""Tests of whether the best fit's residuals look like the noise that was assumed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from .._statistics.noise_rules import Series

# A finding must be both unmistakable and large enough to change the conclusions.
_SIGNIFICANCE = 1e-4
_CORRELATION = 0.3
_SIZE_RATIO = 1.3


def noise_findings(series: Sequence[Series], whitened: np.ndarray, n_params: int) -> list[str]:
    """Each contradiction, with its remedy. ``whitened`` should be standard normal."""
    findings = []
    for one in series:
        values = whitened[one.entries]
        experiment, output = one.key
        subject = "The residuals" + (f" of output {output}" if len(series) > 1 else "")
        subject += "" if experiment is None else f" of experiment {experiment}"
        squares = float(values @ values)
        if squares < 1e-6:
            continue
        orders = [values]
        if one.priors.length is None:
            # Where X's first column repeats, as over several cycles, the rows' own order tells more.
            orders.append(whitened[np.sort(one.entries)])
        lagged = max(float(order[1:] @ order[:-1]) for order in orders) / squares
        if lagged > max(_CORRELATION, stats.norm.isf(_SIGNIFICANCE) / np.sqrt(len(values))):
            remedy = (
                "Use noise=skbattery.noise.Correlated(), or a better model."
                if one.priors.length is None
                else "They are smoother than Correlated noise allows: thin the rows, leave its "
                "length and white at None, or use a better model."
            )
            findings.append(
                f"{subject} are correlated beyond the noise model (lag-1 correlation "
                f"{lagged:.3f}), so the intervals are too narrow and the evidence misleads. {remedy}"
            )
        free = max(len(values) - n_params, 1)
        ratio = np.sqrt(squares / len(values))
        too_large = ratio > _SIZE_RATIO and stats.chi2.sf(squares, len(values)) < _SIGNIFICANCE
        too_small = ratio < 1 / _SIZE_RATIO**2 and stats.chi2.cdf(squares, free) < _SIGNIFICANCE
        if too_large or too_small:
            findings.append(
                f"{subject} are {ratio:.2g} times the noise's standard deviation. Infer it with "
                "noise=None or a wider prior" + (", or use a better model." if too_large else ".")
            )
    return findings
