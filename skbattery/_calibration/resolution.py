"""Whether a simulator is solved finely enough for the fit that it has given."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._base.diagnostics import name_of
from .._experiments import curves
from .._numerics import Discretised
from .._statistics.noise_rules import Experiments
from .misfit import experiment_names

# A change matters beyond this share of the misfit, unless it is below this share of the curve's
# own deviation.
_OF_MISFIT, _OF_CURVE = 0.25, 1e-3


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
