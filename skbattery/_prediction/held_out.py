"""The errors on left-out tests, estimated during a fit and with no further simulation.

Around the posterior, the residuals are nearly linear in the latent parameters. Under that linear
model, a fit without some rows takes a few small matrix operations. ``validate`` makes real fits.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._experiments import ExperimentDescription, Key, curves
from .._statistics.noise_rules import Series
from .._stored import stored
from .conditions import Conditions
from .correction import anchors, correction, is_between
from .fitted_range import reach
from .folds import folds_by_block, folds_by_test

_N_UPDATES = 30


@stored
class HeldOutError(NamedTuple):
    """Of one curve in one fold. Each size is a pair: of the plain model, and of the corrected one.

    ``rms`` is in the units of ``y``. ``scale`` is that of the errors over the noise's weights.
    The curve ``is_beyond`` the range of the other rows, or ``is_between`` two other tests.
    """

    key: Key
    rms: tuple[float, float]
    scale: tuple[float, float]
    is_beyond: bool
    is_between: bool


class LinearResiduals:
    """The data minus the simulator, regressed on weighted latent points, (m, d), of the posterior.

    ``residuals`` has shape (m, n_entries).
    """

    def __init__(self, z: np.ndarray, weights: np.ndarray, residuals: np.ndarray) -> None:
        self._centre = weights @ z
        root, design = np.sqrt(weights)[:, None], np.c_[np.ones(len(z)), z - self._centre]
        # The mean, and then a slope for each parameter.
        self._basis = np.linalg.lstsq(root * design, root * residuals)[0]
        self._remainder = root * (residuals - design @ self._basis)
        self._covariance = (root * design).T[1:] @ (root * design)[:, 1:]

    def at(self, shift: np.ndarray) -> np.ndarray:
        return np.append(1.0, shift) @ self._basis

    def form(self, series: Series) -> tuple[int, np.ndarray]:
        """The number of readings, and their sum of squares as a quadratic form in (1, shift)."""
        readings, floor = series.readings()
        basis, rest = (
            readings.whiten(rows[:, series.entries] / series.weight)
            for rows in (self._basis, self._remainder)
        )
        gram = basis @ basis.T
        gram[0, 0] += np.square(rest).sum() + floor
        return readings.n, gram

    def fit(self, forms: Sequence[tuple[int, np.ndarray]]) -> np.ndarray:
        """The shift of the posterior's mean, by turns for it and for each curve's size of error."""
        shift, covariance = 0 * self._centre, self._covariance
        for _ in range(_N_UPDATES):
            point, total = np.append(1.0, shift), np.zeros((len(shift) + 1,) * 2)
            for n, gram in forms:
                squares = point @ gram @ point + np.sum(gram[1:, 1:] * covariance)
                total += n * gram / max(squares, np.finfo(float).tiny)
            covariance = np.linalg.pinv(np.eye(len(shift)) + total[1:, 1:], hermitian=True)
            shift = -covariance @ (total[1:, 0] + self._centre)
        return shift


def held_out_errors(
    model: LinearResiduals,
    series: Sequence[Series],
    experiments: Sequence[ExperimentDescription],
    conditions: Conditions,
    X: np.ndarray,
    y: np.ndarray,
) -> list[HeldOutError]:
    """For readings. A test with parameters of its own cannot be left out whole."""
    has_own = any(one.own_parameters for one in experiments)
    tests = {} if has_own else folds_by_test(experiments)
    folds = tests or folds_by_block(experiments, X)
    width, forms = y[0].size, [model.form(one) for one in series]
    anchor_rows, _, anchor_entries = anchors(X, measured := curves(experiments, y))
    quantity = np.empty(y.size, dtype=object)
    for curve in measured:
        quantity[curve.entries] = curve.quantity or curve.key[1]
    # The linear model's own posterior is not quite the fit's, so only the change is taken from it.
    origin, errors = model.fit(forms), []
    for rows in folds.values():
        is_out = np.isin(np.arange(len(X)), rows)
        masks = [is_out[one.entries // width] for one in series]
        kept = [
            model.form(one.subset(~out)) if out.any() else form
            for one, out, form in zip(series, masks, forms, strict=True)
            if not out.all()
        ]
        residuals = model.at(model.fit(kept) - origin)
        for part in (one.subset(out) for one, out in zip(series, masks, strict=True) if out.any()):
            wanted, plain = conditions[part.entries // width], residuals[part.entries]
            known = ~is_out[anchor_rows] & (quantity[anchor_entries] == quantity[part.entries[0]])
            learnt = conditions[anchor_rows[known]], residuals[anchor_entries[known]]
            both = np.array([plain, plain - correction(*learnt, wanted)])
            is_beyond = bool(reach(conditions[~is_out], wanted).causes)
            squares = both**2 + (0.0 if part.scatter is None else part.scatter)
            rms, scale = (
                tuple(np.sqrt(np.average(values, 1, part.extent)).tolist())
                for values in (squares, squares / part.weight**2)
            )
            is_among = is_between(learnt[0], wanted)
            errors.append(HeldOutError(part.key, rms, scale, is_beyond, is_among))
    return errors


def error_ratio(errors: ArrayLike, others: ArrayLike) -> float:
    """The geometric mean, which counts every curve alike, whatever its units."""
    logs = np.log(np.maximum(np.array([errors, others]), np.finfo(float).tiny))
    return float(np.exp(np.mean(logs[0] - logs[1])))
