"""Whether a simulator is solved finely enough, and read at enough rows, for its fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._base.diagnostics import name_of
from .._experiments import curves
from .._numerics import Discretised
from .._statistics.condensing import Condensed
from .._statistics.likelihood import ResidualLikelihood
from .._statistics.noise_rules import Experiments, Series
from .misfit import experiment_names

# A change matters beyond this share of the misfit, unless it is below this share of the curve's
# own deviation.
_OF_MISFIT, _OF_CURVE = 0.25, 1e-3
# Nats. Less moves no interval noticeably.
_GROSS_READING_ERROR = 0.5


def reading_error(
    whole: Sequence[Series], y: np.ndarray, condensed: Condensed, output: np.ndarray
) -> float:
    """The nats by which one run's likelihood at the rows read differs from that at all rows."""

    def log_likelihood(series: Sequence[Series], residuals: np.ndarray) -> float:
        likelihood = ResidualLikelihood(series)
        likelihood.adapt(flat := residuals.reshape(1, -1))
        return float(likelihood(flat)[0])

    read = log_likelihood(condensed.series(whole), output[condensed.rows] - condensed.values)
    return abs(read - log_likelihood(whole, output - y))


def reading_findings(error: float, n_read: int, n_rows: int) -> list[str]:
    if error < _GROSS_READING_ERROR:
        return []
    return [
        f"The fit read the simulator at {n_read:,} of the {n_rows:,} rows, which changes the best "
        f"parameters' log-likelihood by {error:.2g}. The evidence's error includes that, but the "
        "intervals may be off. The simulator has detail that neither the data nor the current "
        "show, or the data have no noise. Fit fewer rows, such as 500 of each test."
    ]


def is_discretised(experiments: Experiments) -> bool:
    return any(isinstance(one.simulator, Discretised) for one in experiments)


def resolution_findings(
    y: np.ndarray, best: np.ndarray, finer: np.ndarray, experiments: Experiments
) -> Iterator[str]:
    """From the outputs at the best parameters, as they were fitted and at twice the resolution."""
    found, names = curves(experiments, y), experiment_names(experiments)
    for curve in found:
        measured, own, refined = (values.flat[curve.entries] for values in (y, best, finer))
        misfit, change = (np.sqrt(np.mean((own - other) ** 2)) for other in (measured, refined))
        matters = change > max(_OF_MISFIT * misfit, _OF_CURVE * measured.std())
        if matters and isinstance(simulator := curve.experiment.simulator, Discretised):
            name = name_of(curve.key, names, any(one.key[1] for one in found))
            yield (
                f"At twice the resolution, the best curve{f' of {name}' * (len(found) > 1)} moves "
                f"by {change:.2g} (RMS), beside a misfit of {misfit:.2g}. So the parameters make "
                f"up for a numerical error. {simulator.refinement}, and fit again."
            )
