"""Joint priors.

Independent parameters need nothing from here: a dict from name to ``scipy.stats`` distribution
is a prior, in which a number holds its parameter fixed. So is the ``posterior_`` of an earlier fit.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ._statistics.latent_map import Dependence
from ._statistics.mixture import StoredMixture
from ._statistics.prior import JointPrior, as_part_of_prior, as_prior, latent_map, prior_of

__all__ = ["JointPrior", "combine", "correlated_normal", "normal_from_bounds", "truncate"]


def normal_from_bounds(
    bounds: Mapping[str, tuple[float, float]],
    *,
    log: bool | Collection[str] = False,
    level: float = 0.95,
) -> JointPrior:
    """The (log-)normal prior whose joint 95 % region touches the given bounds.

    That region is an ellipsoid, so each deviation is the half-width divided by the root of the
    chi-squared quantile with one degree of freedom per parameter. Draws may leave the bounds;
    :func:`truncate` forbids that.

    Parameters
    ----------
    bounds : dict of str to (float, float)
        Lower and upper bound in physical units.
    log : bool or collection of str, default=False
        All, none, or the named parameters are log-normal.
    level : float, default=0.95
        Probability of the region.

    Returns
    -------
    JointPrior

    See Also
    --------
    skbattery.priors.correlated_normal : A normal prior from its covariance.
    skbattery.priors.truncate : Confines a prior to bounds.

    Examples
    --------
    >>> prior = normal_from_bounds({"dU": (0.01, 0.2), "tau": (1e3, 1e7)}, log=True)
    >>> prior.sample(5, random_state=0).shape
    (5, 2)
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1; got {level}.")
    logged = _logged(log, bounds)
    radius = np.sqrt(stats.chi2.ppf(level, max(len(bounds), 1)))
    distributions = {}
    for name, limits in bounds.items():
        low, high = _checked_bounds(name, limits)
        if name in logged:
            _require_positive(name, low)
            distributions[name] = stats.lognorm(
                np.log(high / low) / (2 * radius), scale=np.sqrt(low * high)
            )
        else:
            distributions[name] = stats.norm((low + high) / 2, (high - low) / (2 * radius))
    return as_prior(distributions)


def correlated_normal(
    median: Mapping[str, float], covariance: ArrayLike, *, log: bool | Collection[str] = False
) -> JointPrior:
    """A multivariate normal prior, in the logarithm of some or all parameters.

    Parameters
    ----------
    median : dict of str to float
        The centre in physical units; for a normal parameter, this is also the mean.
    covariance : array-like of shape (n_params, n_params)
        In the order of ``median``. For log-normal parameters it refers to the natural logarithm.
    log : bool or collection of str, default=False
        All, none, or the named parameters are log-normal.

    Returns
    -------
    JointPrior

    See Also
    --------
    skbattery.priors.normal_from_bounds : A normal prior from bounds.

    Examples
    --------
    >>> correlated_normal({"a": 0.0, "b": 1e-3}, [[1.0, 0.4], [0.4, 0.25]], log=["b"])
    JointPrior(['a', 'b'])
    """
    logged, d = _logged(log, median), len(median)
    matrix = np.asarray(covariance, dtype=float)
    if matrix.shape != (d, d):
        raise ValueError(f"covariance must have shape {(d, d)}; got {matrix.shape}.")
    with np.errstate(all="ignore"):
        deviations = np.sqrt(np.diag(matrix))
        correlation = matrix / np.outer(deviations, deviations)
    symmetric = np.isfinite(correlation).all() and np.allclose(correlation, correlation.T)
    if not symmetric or (d and np.linalg.eigvalsh(correlation)[0] <= 1e-12):
        raise ValueError("covariance must be finite, symmetric and positive definite.")
    for name in logged:
        _require_positive(name, median[name])
    independent = as_prior(
        {
            name: stats.lognorm(width, scale=centre)
            if name in logged
            else stats.norm(centre, width)
            for (name, centre), width in zip(median.items(), deviations, strict=True)
        }
    )
    mixture = StoredMixture(np.ones(1), np.zeros((1, d)), correlation[None])
    return JointPrior(
        independent.names, latent_map(independent).marginals, [Dependence(tuple(range(d)), mixture)]
    )


def truncate(prior: Any, bounds: Mapping[str, tuple[float, float]]) -> JointPrior:
    """Confine a prior to bounds, and normalise it again.

    Parameters
    ----------
    prior : dict, JointPrior or Posterior
    bounds : dict of str to (float, float)
        For some or all parameters, in physical units. A bound may be infinite. A fixed parameter
        must lie within its bounds.

    Returns
    -------
    JointPrior

    See Also
    --------
    skbattery.priors.combine : Joins priors over different parameters.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> prior = truncate({"R": norm(0.01, 0.01)}, {"R": (0, float("inf"))})
    >>> bool(prior.sample(1000, random_state=0).min() > 0)
    True
    """
    joint = as_prior(prior)
    _require_known("bounds", bounds, [*joint.names, *joint.fixed])
    limits = {name: _checked_bounds(name, pair) for name, pair in bounds.items()}
    for name, value in joint.fixed.items():
        low, high = limits.pop(name, (value, value))
        if not low <= value <= high:
            raise ValueError(f"{name!r} is fixed at {value}, outside its bounds {(low, high)}.")
    return prior_of(latent_map(joint).truncated(limits))


def combine(*priors: Any) -> JointPrior:
    """The product of independent priors over different parameters.

    Parameters
    ----------
    *priors : dict, JointPrior or Posterior
        For example, an earlier posterior and a dict for the parameters that a new model adds.
        A dict may hold fixed numbers alone.

    Returns
    -------
    JointPrior

    See Also
    --------
    skbattery.priors.truncate : Confines a prior to bounds.

    Examples
    --------
    >>> from scipy.stats import uniform
    >>> combine(normal_from_bounds({"a": (0, 1)}), {"b": uniform(0, 2)})
    JointPrior(['a', 'b'])
    """
    names: list[str] = []
    fixed: dict[str, float] = {}
    marginals, dependences = [], []
    for part in map(as_part_of_prior, priors):
        if repeated := [name for name in (*part.names, *part.fixed) if name in (*names, *fixed)]:
            raise ValueError(f"More than one prior names {repeated}.")
        for dependence in latent_map(part).dependences:
            shifted = tuple(len(names) + column for column in dependence.columns)
            dependences.append(replace(dependence, columns=shifted))
        names += part.names
        marginals += list(latent_map(part).marginals)
        fixed |= part.fixed
    if not priors:
        raise ValueError("combine needs at least one prior.")
    return as_prior(JointPrior(names, marginals, dependences, fixed))


def _logged(log: bool | Collection[str], names: Collection[str]) -> list[str]:
    if isinstance(log, bool):
        return list(names) if log else []
    logged = [log] if isinstance(log, str) else list(log)
    _require_known("log", logged, names)
    return logged


def _require_known(argument: str, given: Collection[str], names: Collection[str]) -> None:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{argument} names {unknown}, but the parameters are {list(names)}.")


def _require_positive(name: str, value: float) -> None:
    if not value > 0:
        raise ValueError(f"{name!r} is log-normal, so its values must be positive; got {value}.")


def _checked_bounds(name: str, limits: tuple[float, float]) -> tuple[float, float]:
    if np.shape(limits) != (2,) or not limits[0] < limits[1]:
        raise ValueError(f"The bounds of {name!r} must be (low, high), low < high; got {limits}.")
    return float(limits[0]), float(limits[1])
