"""The normal likelihood of ``n`` values as a function of their sum of squares alone."""

from __future__ import annotations

import math

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import logsumexp
from torch import Tensor

from .marginals import ScipyMarginal
from .noise_rules import Quantity
from .tensors import CPU, interpolate, to_numpy, to_tensor

_SMALLEST_SQUARES = 1e-280
# Nats below its peak down to which the integrand gets nodes of its own.
_DEPTH = 16.0
# Nats between two knots of the table, beyond which it holds no peak between them.
_CLIFF = 10.0


class ScaleIntegral:
    r"""Evaluates :math:`\log \int (2\pi\sigma^2)^{-n/2} e^{-Q / 2\sigma^2} p(\sigma)\, d\sigma`.

    For an unknown scale the integral is tabulated in ``u = log(Q / n) / 2``, with knots that
    crowd around the value given to :meth:`focus`.
    """

    def __init__(self, scale: Quantity, n: int) -> None:
        self._scale, self._n = scale, n
        self._width = 1 / math.sqrt(n)
        self._limit = math.asinh(30 / self._width)
        self._centre = math.inf
        if isinstance(scale, ScipyMarginal):
            quantiles = scale.to_physical(np.linspace(-8, 8, 161))
            self._prior_nodes = np.log(np.clip(quantiles, 1e-140, 1e140))
            support = np.clip(scale.distribution.support(), 1e-140, 1e140)
            self._log_support = np.log(support) + [1e-13, -1e-13]  # Inside, despite rounding.
            self.focus(n * math.exp(2 * self._prior_nodes[80]))

    def focus(self, squares: float) -> None:
        centre = 0.5 * math.log(max(squares, _SMALLEST_SQUARES) / self._n)
        if isinstance(self._scale, float) or abs(centre - self._centre) < 3 * self._width:
            return
        self._centre = centre
        knots = np.linspace(-self._limit, self._limit, 161)
        u = centre + self._width * np.sinh(knots)
        log_sigma, log_terms = self._integrand(u)
        total = logsumexp(log_terms, axis=1)
        ratio = np.exp(np.minimum(2 * (u[:, None] - log_sigma), 200))
        slope = self._n * (1 - (np.exp(log_terms - total[:, None]) * ratio).sum(axis=1))
        # The table holds the integral plus n u, which is nearly flat inside the prior.
        slope = _without_overshoot(knots, total, slope * self._width * np.cosh(knots))
        spline = CubicHermiteSpline(knots, total, slope)
        fine = np.linspace(-self._limit, self._limit, 16_001)
        self._table = to_tensor(spline(fine), CPU)

    def _integrand(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Trapezoid terms on nodes that resolve the likelihood, the prior and their product."""
        n, prior_nodes = self._n, self._prior_nodes
        offsets = np.linspace(-min(6 * self._width, 2.5), 6 * self._width + 30 / n, 81)
        # Data that contradict the prior put the peak between the two, however far out that is.
        between = np.linspace(np.clip(u, prior_nodes[0], prior_nodes[-1]), u, 24, axis=1)
        nodes = [u[:, None] + offsets, between, np.tile(prior_nodes, (len(u), 1))]
        log_sigma = np.sort(np.clip(np.hstack(nodes), *self._log_support), axis=1)
        log_values, each = self._log_values(u, log_sigma), np.arange(len(u))
        for n_added in (32, 128):
            high = log_values >= log_values.max(axis=1, keepdims=True) - _DEPTH
            first = np.maximum(high.argmax(axis=1) - 1, 0)
            last = -np.maximum(high[:, ::-1].argmax(axis=1), 1)
            added = np.linspace(log_sigma[each, first], log_sigma[each, last], n_added, axis=1)
            log_sigma = np.hstack([log_sigma, added])
            order = each[:, None], log_sigma.argsort(axis=1, kind="stable")
            log_values = np.hstack([log_values, self._log_values(u, added)])[order]
            log_sigma = log_sigma[order]
        gaps = np.pad(np.diff(log_sigma, axis=1), ((0, 0), (1, 1)))
        with np.errstate(divide="ignore"):
            return log_sigma, log_values + np.log((gaps[:, 1:] + gaps[:, :-1]) / 2)

    def _log_values(self, u: np.ndarray, log_sigma: np.ndarray) -> np.ndarray:
        assert isinstance(self._scale, ScipyMarginal)
        excess = log_sigma - u[:, None]
        log_prior = self._scale.logpdf(np.exp(log_sigma))
        log_prior = np.where(np.isfinite(log_prior), log_prior, -1e300) + log_sigma
        return log_prior - self._n * (excess + 0.5 * np.exp(np.minimum(-2 * excess, 200)))

    def __call__(self, squares: Tensor) -> Tensor:
        constant = -0.5 * self._n * math.log(2 * math.pi)
        if isinstance(self._scale, float):
            return constant - self._n * math.log(self._scale) - squares / (2 * self._scale**2)
        u = squares.clamp(min=_SMALLEST_SQUARES).div_(self._n).log_().mul_(0.5)
        position = ((u - self._centre) / self._width).asinh_()
        table = self._table.to(squares.device)
        return interpolate(table, position, self._limit) - self._n * u + constant

    def of_array(self, squares: np.ndarray) -> np.ndarray:
        return to_numpy(self(to_tensor(squares, CPU)))

    def expected_power(self, squares: np.ndarray, power: float) -> np.ndarray:
        """The posterior mean of ``sigma ** power`` for each sum of squares."""
        if isinstance(self._scale, float):
            return np.full(len(squares), self._scale**power)
        u = 0.5 * np.log(np.maximum(squares, _SMALLEST_SQUARES) / self._n)
        log_sigma, log_terms = self._integrand(u)
        log_terms -= log_terms.max(axis=1, keepdims=True)
        return np.exp(logsumexp(log_terms + power * log_sigma, axis=1) - logsumexp(log_terms, 1))


def _without_overshoot(knots: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Beyond the prior the table falls so fast that a cubic would rise between the knots.

    It cannot if its slopes are at most three times the secant's (Fritsch and Carlson, 1980).
    """
    rises = np.abs(np.diff(values))
    limits = np.pad(np.where(rises > _CLIFF, 3 * rises / np.diff(knots), np.inf), 1, "edge")
    limit = np.minimum(limits[:-1], limits[1:])
    return np.clip(slopes, -limit, limit)
