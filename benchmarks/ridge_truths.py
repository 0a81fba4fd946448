"""The truth of a problem with one long, thin ridge, and a simulator too slow for MCMC.

Nothing of skbattery's inference is used. The axes of the curvature at the best fit are taken in
three groups. The widest is drawn from a Student-t distribution. For each of the others in turn,
Gauss-Newton steps on real runs find the ridge, and the group is drawn from a Student-t across it.
The density of such a draw is the product of the three, so this is plain importance sampling.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, stats

# Maps one point, in coordinates in which the prior is standard normal, to scaled residuals that
# include the prior's.
Residuals = Callable[[np.ndarray], np.ndarray]

# Posterior deviations, in the prior's, at which the second and the third group start.
_GROUP_LIMITS = (0.2, 0.03)
_DOF = 8
# A posterior may be skewed along a wide axis that the data only begin to inform.
_WIDENING, _SKEWED_WIDTH = 1.7, 0.6
_DIFFERENCE_WIDTHS, _MAX_DIFFERENCE = 2.0, 0.03  # well above the noise of a solver
_MAX_STEPS, _LEAST_GAIN = 8, 1.0


def _slopes(residuals: Residuals, point: np.ndarray, value: np.ndarray, steps: np.ndarray):
    """Along the columns of `steps`, per unit length."""
    return np.transpose([(residuals(point + step) - value) / linalg.norm(step) for step in steps.T])


def _settle(
    residuals: Residuals, point: np.ndarray, axes: np.ndarray, slopes: np.ndarray, least_gain: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Broyden's method along `axes`: a point near the ridge, its residuals, and the next step."""
    value, slopes = residuals(point), slopes.copy()
    for _ in range(_MAX_STEPS):
        step = linalg.lstsq(slopes, -value)[0]
        if np.sum((slopes @ step) ** 2) < least_gain:
            break
        step /= max(1.0, linalg.norm(step))
        reached = residuals(point + axes @ step)
        slopes += np.outer(reached - value - slopes @ step, step) / (step @ step)
        if reached @ reached < value @ value:
            point, value = point + axes @ step, reached
    return point, value, linalg.lstsq(slopes, -value)[0]


def sample_ridge(
    residuals: Residuals, n_params: int, n_draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the log of the density from which each was drawn.

    `residuals` only shapes that density, so it may come from a quicker, rougher solver.
    """

    def jacobian(point: np.ndarray) -> np.ndarray:
        return _slopes(residuals, point, residuals(point), 0.01 * np.eye(n_params))

    fit = optimize.least_squares(residuals, np.zeros(n_params), jacobian, ftol=1e-4)
    curvatures, axes = linalg.eigh(fit.jac.T @ fit.jac)
    widths = curvatures**-0.5
    first, second = (max(int((widths > limit).sum()), 1) for limit in _GROUP_LIMITS)
    thin, n_middle = axes[:, first:], second - first
    steps = thin * np.minimum(_DIFFERENCE_WIDTHS * widths[first:], _MAX_DIFFERENCE)
    spread = (widths * np.where(widths < _SKEWED_WIDTH, _WIDENING, 1.0))[:first]

    def draw(mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, float]:
        if not len(mean):
            return mean, 0.0
        student = stats.multivariate_t(mean, covariance, df=_DOF)
        offset = np.atleast_1d(student.rvs(random_state=rng))
        return offset, float(student.logpdf(offset))

    points, log_densities = [], []
    for _ in range(n_draws):
        wide, log_wide = draw(np.zeros(first), np.diag(spread**2))
        start = fit.x + axes[:, :first] @ wide
        point, value, _ = _settle(residuals, start, thin, fit.jac @ thin, 100 * _LEAST_GAIN)
        slopes = _slopes(residuals, point, value, steps)
        point, _, step = _settle(residuals, point, thin, slopes, _LEAST_GAIN)
        covariance = linalg.inv(slopes.T @ slopes)[:, :n_middle]
        middle, log_middle = draw(np.zeros(n_middle), covariance[:n_middle])
        point = point + thin @ (step + covariance @ np.linalg.solve(covariance[:n_middle], middle))
        slopes = slopes[:, n_middle:]
        point, _, step = _settle(residuals, point, axes[:, second:], slopes, _LEAST_GAIN)
        across, log_across = draw(step, linalg.inv(slopes.T @ slopes))
        points.append(point + axes[:, second:] @ across)
        log_densities.append(log_wide + log_middle + log_across)
    return np.array(points), np.array(log_densities)
