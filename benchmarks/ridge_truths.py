"""The truth of a problem with known noise, one thin ridge, and a simulator too slow for MCMC.

Nothing of skbattery's inference is used. A surrogate of the simulator and a proposal are refitted
in rounds, which narrow from the whole prior to a posterior somewhat wider than the real one. The
proposal then gives very many draws, of which the surrogate picks a few for a true run. Each pick
has a known probability, so this is plain importance sampling: a poor surrogate makes the weights
uneven, but does not bias their mean. A mode far from the ridge can be lost as the rounds narrow.

Points are the prior's quantiles, in the unit cube. Normal coordinates would bend the ridge further.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

# Powers of the likelihood. All are below one, so that the surrogate's errors cannot hide mass.
_COOLING_POWERS = np.geomspace(2e-5, 0.4, 14)
_REFINING_POWERS = (0.5, 0.5, 0.5, 0.6, 0.6, 0.6, 0.7, 0.7)
_PICKING_POWER = 0.85

_N_COMPONENTS = 25
_FAR = 30.0  # times the least sum of squares
_KERNEL_DECAY, _NUGGET = 0.03, 1e-7
# A log-uniform parameter acts exponentially, but the early runs are too few for high powers.
_COOLING_DEGREE, _REFINING_DEGREE = 2, 5

_COOLING_MEMBERS, _REFINING_MEMBERS = 3, 8
_FITTED_DRAWS, _SCORING_STEPS = 6000, 8
_WIDENING = 1.1
_REACH = 5.0  # scales by which a logistic's centre may lie outside the cube


class RidgeEffort(NamedTuple):
    """The rough runs in a refining round, and the size of one sample from the final proposal.

    The surrogate weighs all of a sample's `draws`, and picks at most `true_runs` of them.
    """

    runs_per_round: int
    draws: int
    true_runs: int


class _Surrogate:
    """A polynomial trend plus kernel ridge regression, of the misfits' leading components."""

    def __init__(self, points: np.ndarray, misfits: np.ndarray, degree: int) -> None:
        squares = np.square(misfits).sum(1)
        near = squares < max(_FAR * squares.min(), np.median(squares))
        # The worse a run fits the data, the less closely it has to be followed.
        points, slack = points[near], squares[near, None] / squares.min()
        importance = slack[:, 0] ** -2
        components = linalg.svd(misfits[near] / slack, full_matrices=False)[2][:_N_COMPONENTS]
        outputs = misfits[near] @ components.T
        self.center, self.degree = np.average(points, axis=0, weights=importance), degree
        offsets, n_params = points - self.center, points.shape[1]
        self.pairs = np.tril_indices(n_params, k=-1)
        terms = self._terms(offsets)

        # Distance counts most along the directions in which the parameters interact most.
        rough_trend = linalg.lstsq(terms / slack, outputs / slack)[0]
        bends = np.zeros((n_params, n_params, len(components)))
        bends[self.pairs] = rough_trend[: len(self.pairs[0])]
        hessians = (bends + bends.swapaxes(0, 1)).reshape(n_params, -1)
        axes, strengths, _ = linalg.svd(hessians, full_matrices=False)
        stretch = axes * np.sqrt(strengths)
        spread = np.average(np.square(offsets @ stretch).sum(1), weights=importance)
        self.stretch = stretch * np.sqrt(_KERNEL_DECAY / spread)
        self.knots = offsets @ self.stretch
        self.knot_squares = np.square(self.knots).sum(1)

        factor = linalg.cho_factor(self._kernel(offsets) + np.diag(_NUGGET / importance))
        solved = linalg.cho_solve(factor, terms)
        self.trend = linalg.lstsq(terms.T @ solved, solved.T @ outputs)[0]
        self.weights = linalg.cho_solve(factor, outputs - terms @ self.trend)

    def _terms(self, offsets: np.ndarray) -> np.ndarray:
        """Products of two parameters, then the powers of each, then a constant."""
        products = offsets[:, self.pairs[0]] * offsets[:, self.pairs[1]]
        powers = np.cumprod([offsets] * self.degree, axis=0)
        return np.column_stack([products, *powers, np.ones(len(offsets))])

    def _kernel(self, offsets: np.ndarray) -> np.ndarray:
        """One over one plus the squared distance to each knot."""
        stretched = offsets @ self.stretch
        inverse = -2 * stretched @ self.knots.T
        inverse += self.knot_squares
        inverse += 1 + np.square(stretched).sum(1, keepdims=True)
        return np.reciprocal(inverse, out=inverse)

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        blocks = np.array_split(points - self.center, len(points) // 64 + 1)  # to fit in the cache
        outputs = (self._terms(b) @ self.trend + self._kernel(b) @ self.weights for b in blocks)
        return -0.5 * np.concatenate([np.square(output).sum(1) for output in outputs])


def _cut_logistic(mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit interval's ends in a logistic's own units, kept where it has some mass."""
    low = np.clip(-mean / scale, -1 / scale - _REACH, _REACH)
    return low, low + 1 / scale


def _fit_logistic(
    values: np.ndarray, terms: np.ndarray, scale_terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients of the mean and log-scale of a logistic cut to (0, 1), by Fisher scoring."""

    def regress(design: np.ndarray, target: np.ndarray) -> np.ndarray:
        return linalg.lstsq(design.T @ design, target @ design, lapack_driver="gelsy")[0]

    trend, log_scale = regress(terms, values), np.zeros(scale_terms.shape[1])
    log_scale[0] = np.log(np.abs(values - terms @ trend).mean())
    for _ in range(_SCORING_STEPS):
        scale = np.exp(scale_terms @ log_scale)
        ends = np.array(_cut_logistic(terms @ trend, scale))
        levels, standard = special.expit(ends), ends[0] + values / scale
        pull = np.tanh(standard / 2)
        lost = np.diff(ends * levels * (1 - levels), axis=0)[0] / (levels[1] - levels[0])
        # Short steps, as the information is that of a logistic without the cut.
        trend += regress(terms / scale[:, None], 2 * (pull + 1 - levels.sum(0)))
        log_scale += regress(scale_terms, (standard * pull - 1 + lost) / 2)
    return trend, log_scale


class _Member:
    """A density of the proposal, in which each parameter is a cut logistic given those before it.

    Any one order of the parameters misses corners of the ridge, so each member has its own.
    """

    def __init__(self, points: np.ndarray, rng: np.random.Generator) -> None:
        self.center, self.spread = points.mean(0), points.std(0)
        # Loose parameters tend to come first, so that the tight ones can follow the ridge's bends.
        jittered = (points - self.center) * rng.lognormal(0, 1, points.shape[1])
        self.order = linalg.qr(jittered, mode="r", pivoting=True)[1]
        self.fit(points)

    def fit(self, points: np.ndarray) -> None:
        self.fits = [_fit_logistic(points[:, k], *terms) for k, *terms in self._walk(points)]

    def _walk(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each column, with the terms of its mean and of its log-scale in the columns before it.

        The mean's are quadratic, plus cubes. The caller may fill a column when it is yielded.
        """
        n_params = points.shape[1]
        linear = np.ones((n_params + 1, len(points)))
        terms, known = np.ones(((n_params + 1) * (n_params + 4) // 2, len(points))), 1
        for k, column in enumerate(self.order, 1):
            yield column, terms[:known].T, linear[:k].T
            linear[k] = (points[:, column] - self.center[column]) / self.spread[column]
            terms[known : known + k + 1] = linear[k] * linear[: k + 1]
            terms[known + k + 1] = terms[known + k] * linear[k]
            known += k + 2

    def _conditionals(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each column, with its scale and the cube's ends in that scale."""
        for (column, terms, linear), (trend, log_scale) in zip(
            self._walk(points), self.fits, strict=True
        ):
            scale = _WIDENING * np.exp((linear @ log_scale).clip(-20, 5))
            yield column, scale, _cut_logistic(terms @ trend, scale)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        points = np.empty((n, len(self.order)))
        for column, scale, ends in self._conditionals(points):
            points[:, column] = scale * (special.logit(rng.uniform(*special.expit(ends))) - ends[0])
        return points.clip(1e-12, 1 - 1e-12)  # against rounding

    def log_density(self, points: np.ndarray) -> np.ndarray:
        total = np.zeros(len(points))
        for column, scale, ends in self._conditionals(points):
            low, high = special.expit(ends)
            distance = np.abs(ends[0] + points[:, column] / scale)
            total -= distance + np.log((1 + np.exp(-distance)) ** 2 * scale * (high - low))
        return total


def _propose(
    members: list[_Member], n_draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws from the even mixture, the log of its density, and each member's share in that."""
    counts = rng.multinomial(n_draws, np.full(len(members), 1 / len(members)))
    points = np.vstack([member.draw(n, rng) for member, n in zip(members, counts, strict=True)])
    blocks = np.array_split(points, n_draws // 2000 + 1)
    each = np.hstack([[member.log_density(block) for member in members] for block in blocks])
    return points, special.logsumexp(each, axis=0, b=1 / len(members)), special.softmax(each, 0)


class RidgeSampler:
    """A surrogate and a proposal for one problem, which the constructor trains.

    `misfits` maps rows of points to rows of misfits, in units of the noise. It only trains the
    surrogate, so it may come from a quicker, rougher solver.
    """

    def __init__(
        self,
        misfits: Callable[[np.ndarray], np.ndarray],
        n_params: int,
        effort: RidgeEffort,
        rng: np.random.Generator,
    ) -> None:
        self.misfits, self.effort, self.rng = misfits, effort, rng
        self.tried = rng.random((2 * effort.runs_per_round, n_params))
        self.found = misfits(self.tried)
        self.surrogate = _Surrogate(self.tried, self.found, _COOLING_DEGREE)

        points, log_proposal = rng.random((effort.draws // 8, n_params)), 0.0
        for power in _COOLING_POWERS:
            weights = self._weigh(points, log_proposal, power)
            self._train(points, weights, effort.runs_per_round // 4, _COOLING_DEGREE)
            self.members = self._new_members(points, weights, _COOLING_MEMBERS)
            points, log_proposal, _ = _propose(self.members, len(points), rng)

        weights = self._weigh(points, log_proposal, _COOLING_POWERS[-1])
        self._train(points, weights, effort.runs_per_round, _COOLING_DEGREE)
        self.members = self._new_members(points, weights, _REFINING_MEMBERS)
        for power in _REFINING_POWERS:
            points, log_proposal, shares = _propose(self.members, effort.draws // 3, rng)
            weights = self._weigh(points, log_proposal, power)
            self._train(points, weights, effort.runs_per_round, _REFINING_DEGREE)
            # Each member specialises in its part of the ridge, which thins the weights' tail.
            for member, share in zip(self.members, shares, strict=True):
                member.fit(self._resample(points, weights * share))

    def _weigh(
        self, points: np.ndarray, log_proposal: np.ndarray | float, power: float
    ) -> np.ndarray:
        """Capped, so that the proposal cannot collapse on a few draws."""
        log_weights = power * self.surrogate.log_likelihood(points) - log_proposal
        cap = np.quantile(log_weights, 1 - len(points) ** -0.5)
        return special.softmax(np.minimum(log_weights, cap))

    def _train(self, points: np.ndarray, weights: np.ndarray, n_runs: int, degree: int) -> None:
        fresh = self.rng.choice(points, n_runs, replace=False, p=weights)
        self.tried = np.vstack([self.tried, fresh])
        self.found = np.vstack([self.found, self.misfits(fresh)])
        self.surrogate = _Surrogate(self.tried, self.found, degree)

    def _resample(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.rng.choice(points, _FITTED_DRAWS, p=weights / weights.sum())

    def _new_members(self, points: np.ndarray, weights: np.ndarray, n: int) -> list[_Member]:
        return [_Member(self._resample(points, weights), self.rng) for _ in range(n)]

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Fresh points, and the log of the factor that turns each one's likelihood into a weight.

        The mean weight is the evidence. Most factors are zero, and those points need no true run.
        They count as draws, so that the weights' spread covers both the proposing and the picking.
        """
        points, log_proposal, _ = _propose(self.members, self.effort.draws, self.rng)
        log_weights = _PICKING_POWER * self.surrogate.log_likelihood(points) - log_proposal
        chances = np.minimum(self.effort.true_runs * special.softmax(log_weights), 1)
        # Evenly spaced picks vary less than the independent ones that the stated error assumes.
        picked = np.diff(np.floor(self.rng.random() + chances.cumsum()), prepend=0) > 0
        log_factors = np.full(len(points), -np.inf)
        log_factors[picked] = -log_proposal[picked] - np.log(chances[picked])
        return points, log_factors
