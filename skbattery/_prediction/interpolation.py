"""A simulator's output over the whole posterior, interpolated from its runs at a few nodes.

A new test mostly responds to the parameters as some mix of the fitted rows does. So the kernel is
linear in the fitted outputs, with a little of the parameters themselves and a little that is
curved. The nodes are chosen greedily, each to explain the most of what the earlier ones leave. How
far each run surprises the earlier ones measures the error, and so says when to stop.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from .._stored import stored

# The kernel's variances beside that of the outputs: of a constant, of the parameters, of the curved
# part and of rounding. Then that part's squared length, in posterior variances.
_CONSTANT, _PARAMETERS, _CURVED, _NUGGET, _SQUARED_LENGTH = 100.0, 0.06, 0.02, 1e-7, 4.0
# Nodes are run so many at first and then at a time. Up to the third number may be the fit's runs.
_FIRST_NODES, _MORE_NODES, _MOST_STORED, _MOST_NODES = 12, 4, 32, 64
# A node lies within this share of the draws. Far out, a rare failure of the cell would count a lot.
_WITHIN = 0.97
# Draws by which the nodes are chosen, and those that are kept for plots.
_N_CHOOSING, _N_KEPT = 600, 128
# The error is that of one draw's value, in posterior deviations, as the last so many runs show it.
# The mean's is about a quarter of it. A curve is done at the first root mean square, and a single
# value at the second. Beyond the third, the output is too rough to interpolate.
_N_RECENT, _CURVE_ERROR, _VALUE_ERROR, _ROUGH = 5, 0.24, 0.08, 0.5
# A deviation below this share of a value is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Expansion:
    """Values as ``coefficients``, (1 + k, n), of a constant and the first ``k`` basis functions.

    ``unexplained`` is the variance that those leave. ``error`` is the root mean square over the
    values by which it was judged.
    """

    coefficients: np.ndarray
    unexplained: np.ndarray
    error: float

    def subset(self, chosen: np.ndarray) -> Expansion:
        return Expansion(self.coefficients[:, chosen], self.unexplained[chosen], self.error)

    @property
    def is_exact(self) -> bool:
        return self.error <= _CURVE_ERROR

    @property
    def is_usable(self) -> bool:
        return self.error <= _ROUGH


@stored
@dataclass(frozen=True, eq=False)
class Interpolation:
    """Basis functions of the parameters, of which the first ``k`` need only the first ``k`` nodes.

    Attributes
    ----------
    nodes : ndarray of shape (m, d)
        In physical units. The first is the posterior's peak.
    factor : ndarray of shape (m, m)
        The functions at the nodes, which is the kernel's Cholesky factor.
    mean, covariance : ndarray of shape (m,) and (m, m)
        Of the functions, over the posterior.
    unexplained : ndarray of shape (m,)
        The kernel's mean variance that is left after each node.
    draws, at_draws : ndarray of shape (n, d) and (n, m)
        Some draws from the posterior, and the functions there.
    """

    nodes: np.ndarray
    factor: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    unexplained: np.ndarray
    draws: np.ndarray
    at_draws: np.ndarray

    @classmethod
    def of(
        cls, params: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, n_draws: int
    ) -> tuple[Interpolation, list[int]]:
        """Also returns which of the runs are the nodes that follow the peak.

        The rows of the arguments are shuffled draws from the posterior, then its peak, and then
        any runs that the fit holds. ``inputs`` are the parameters in their priors' own scales, and
        ``outputs`` are fitted values.
        """
        kernel = _Kernel(inputs, outputs, n_draws)
        some = np.arange(min(n_draws, _N_CHOOSING))
        is_inside = kernel.diagonal <= np.quantile(kernel.diagonal[:n_draws], _WITHIN)
        runs = n_draws + 1 + np.flatnonzero(is_inside[n_draws + 1 :])
        chosen = _greedy(kernel, some, n_draws, runs, some[is_inside[some]])
        factor = np.linalg.cholesky(kernel(chosen, chosen) + _NUGGET * np.eye(len(chosen)))
        basis = solve_triangular(factor, kernel(chosen, np.arange(n_draws)), lower=True).T
        left = kernel.diagonal[:n_draws].mean() - np.square(basis).mean(axis=0).cumsum()
        covariance = np.atleast_2d(np.cov(basis.T, ddof=0))
        kept = params[:_N_KEPT].copy(), basis[:_N_KEPT].copy()
        found = cls(params[chosen], factor, basis.mean(axis=0), covariance, left.clip(0), *kept)
        return found, [int(i) - n_draws - 1 for i in chosen if i > n_draws]

    def with_nodes(self, n_most: int) -> Interpolation:
        return replace(self, nodes=self.nodes[:n_most])

    def expand(
        self, outputs_at: Callable[[int], np.ndarray], judged: np.ndarray | slice = slice(None)
    ) -> Expansion:
        """One curve, from as few nodes as its ``judged`` values need.

        ``outputs_at(k)`` gives its values at the first ``k`` nodes, (k, n). Each value takes no
        more nodes than it needs itself, so that it hardly depends on which others are asked for.
        """
        n_nodes = len(self.nodes)
        needed, unexplained, error = np.empty(0, dtype=int), np.empty(0), np.inf
        for k in [*range(_FIRST_NODES, n_nodes, _MORE_NODES), n_nodes]:
            outputs = outputs_at(k)
            # Less the first run, so that a large constant is not taken for a surprise.
            found = solve_triangular(self.factor[:k, :k], outputs - outputs[0], lower=True)
            left = np.square(found[-_N_RECENT:]).mean(axis=0) * self.unexplained[k - 1]
            variance = self._variance(found) + np.square(_ROUNDING * outputs[0])
            squares = np.divide(left, variance, out=np.zeros_like(left), where=left > 0).clip(max=1)
            if not needed.size:
                needed, unexplained, is_open = np.full(len(left), k), left, np.ones(len(left), bool)
            needed[is_open], unexplained[is_open] = k, left[is_open]
            is_open &= squares > _VALUE_ERROR**2
            if (error := float(np.sqrt(squares[judged].mean()))) <= _CURVE_ERROR:
                break
        coefficients = np.vstack([outputs[0], found * (np.arange(k)[:, None] < needed)])
        return Expansion(coefficients, unexplained, error)

    def _variance(self, coefficients: np.ndarray) -> np.ndarray:
        k = len(coefficients)
        return np.einsum("ij,ij->j", self.covariance[:k, :k] @ coefficients, coefficients).clip(0)

    def moments(self, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance over the posterior."""
        first, rest = expansion.coefficients[0], expansion.coefficients[1:]
        return first + self.mean[: len(rest)] @ rest, self._variance(rest) + expansion.unexplained

    def curves(self, expansion: Expansion, draws: np.ndarray) -> np.ndarray:
        """The values at the draws with these indices."""
        first, rest = expansion.coefficients[0], expansion.coefficients[1:]
        return first + self.at_draws[draws, : len(rest)] @ rest


class _Kernel:
    """Between points that are given by their indices. The first ``n_draws`` set its scales."""

    def __init__(self, inputs: np.ndarray, outputs: np.ndarray, n_draws: int) -> None:
        inputs, outputs = (_standardised(one, n_draws) for one in (inputs, outputs))
        self._linear = np.c_[outputs, np.sqrt(_PARAMETERS) * inputs]
        self._curved = np.c_[outputs, inputs] / np.sqrt(2 * _SQUARED_LENGTH)
        self.diagonal = _CONSTANT + _CURVED + np.square(self._linear).sum(axis=1)

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        a, b = self._curved[rows], self._curved[columns]
        squares = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * a @ b.T
        return _CONSTANT + self._linear[rows] @ self._linear[columns].T + _CURVED / (1 + squares)


def _standardised(values: np.ndarray, n_draws: int) -> np.ndarray:
    """So that all columns vary alike over the draws, with a total variance of one."""
    centre, deviation = values[:n_draws].mean(axis=0), values[:n_draws].std(axis=0)
    varies = deviation > 1e-6 * deviation.max()
    return (values - centre)[:, varies] / (deviation[varies] * np.sqrt(varies.sum()))


def _greedy(
    kernel: _Kernel, judges: np.ndarray, peak: int, runs: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """The peak, then runs, and then draws: each removes the most variance at the ``judges``."""
    points = np.r_[peak, runs, draws]
    across, left = kernel(judges, points), kernel.diagonal[points] + _NUGGET
    basis, chosen = np.empty((0, len(points))), [0]
    n_stored = min(_MOST_STORED, 1 + len(runs))
    while len(chosen) < min(_MOST_NODES, n_stored + len(draws)):
        last = chosen[-1]
        root = np.sqrt(left[last])
        function = (kernel(points[[last]], points)[0] - basis[:, last] @ basis) / root
        across -= np.outer(across[:, last] / root, function)
        basis, left = np.vstack([basis, function]), (left - function**2).clip(min=_NUGGET)
        gain = np.einsum("ij,ij->j", across, across) / left
        is_run = np.arange(len(points)) <= len(runs)
        gain[chosen], gain[is_run != (len(chosen) < n_stored)] = -1.0, -1.0
        chosen.append(int(gain.argmax()))
    return points[chosen]
