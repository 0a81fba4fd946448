"""The expected information of readings with standard normal noise.

Each imagined outcome gets its posterior by importance sampling, from Laplace's approximations at
two peaks and from the belief (after Beck et al., Comput. Methods Appl. Mech. Eng. 334, 523, 2018).
The information is the mean fall in entropy, which is the same for all outcomes of a linear model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._statistics.mixture import Mixture
from .._statistics.tensors import normal_like
from .belief import Belief
from .response import Response

# Imagined outcomes, and for each the draws at a peak and, if some parameters are held, far from it.
_N_OUTCOMES, _N_NEAR, _N_FAR = 192, 40, 32
_NEWTON_STEPS, _SLOPE_STEP, _WIDENING = 3, 1e-4, 1.15
# With fewer effective draws, a posterior is a thin curved ridge, which Laplace measures better.
_FEWEST_DRAWS = 4.0
# A second peak is sought from beyond this squared distance per parameter, in the first's widths.
_APART = 9.0
# Nats by which the draws miss the entropy of a prior, and a fit's mixture that of its posterior.
_BELIEF_ERRORS = (0.015, 0.04)


class Posteriors(NamedTuple):
    """For each outcome. The log-evidence lacks a constant, and ``doubt`` is the entropy's error."""

    log_evidence: Tensor
    entropy: Tensor
    doubt: Tensor
    widths: Tensor


class Gain(NamedTuple):
    """Nats with their numerical error, and the table's further columns."""

    information: float
    error: float
    details: np.ndarray


def silent(z: Tensor) -> Tensor:
    """The response of a test that teaches nothing."""
    return 0 * z[..., :1]


class ParameterGain:
    """The information about the ``wanted`` columns, and each parameter's remaining width."""

    def __init__(self, belief: Belief, wanted: Sequence[int], seed: int) -> None:
        self._belief, self._seed, every = belief, seed, list(range(belief.draws.shape[1]))
        # That about some parameters is that about all, less that about the rest given those.
        self._terms = [(1, every), (-1, [j for j in every if j not in wanted])]
        self._terms = [term for term in self._terms if term[1]]
        # The same draws without any data cancel most of the sampling error.
        self._before = self._after(silent)

    def _after(self, response: Response) -> list[Posteriors]:
        rng, truth = np.random.default_rng(self._seed), self._belief.draws[:_N_OUTCOMES]
        seeds, outcomes = rng.integers(2**32, size=2), _noisy(response(truth), rng)
        return [
            _posteriors(self._belief, response, outcomes, truth, free, np.random.default_rng(seed))
            for (_, free), seed in zip(self._terms, seeds, strict=False)
        ]

    def __call__(self, responses: Sequence[Response], cautious: Sequence[Response]) -> Gain:
        after, truth = self._after(responses[0]), self._belief.draws[:_N_OUTCOMES]
        gains, change = 0 * truth[:, 0], 0.0
        for (sign, free), old, new in zip(self._terms, self._before, after, strict=True):
            gains += sign * (old.entropy - new.entropy)
            curvatures = (
                _newton(self._belief, one, truth, one(truth), free)[0]
                for one in (*responses, *cautious)
            )
            change += sign * float(np.diff([one.logdet().mean() / 2 for one in curvatures])[0])
        doubts = (float(one.doubt.mean()) for one in after)
        gain = max(float(gains.mean()), 0.0)
        of_belief = _BELIEF_ERRORS[self._belief.fitted is not None] * min(gain, 1.0)
        error = math.hypot(float(gains.std()) / math.sqrt(len(gains)), change, of_belief, *doubts)
        widths = (after[0].widths.mean(0) / self._before[0].widths.mean(0)).clamp(max=1)
        return Gain(gain, error, widths.numpy())


class ModelGain:
    """The information about which model holds, and the median log Bayes factor for the true one."""

    def __init__(self, beliefs: Sequence[Belief], probabilities: np.ndarray, seed: int) -> None:
        self._beliefs, self._seed, self._shares = beliefs, seed, torch.as_tensor(probabilities)

    def __call__(self, responses: Sequence[Response], cautious: Sequence[Response]) -> Gain:
        found, other = self._gain(responses), self._gain(cautious)
        return found._replace(error=math.hypot(found.error, found.information - other.information))

    def _gain(self, responses: Sequence[Response]) -> Gain:
        rng, n_models = np.random.default_rng(self._seed), len(responses)
        n_each = max(_N_OUTCOMES // n_models, 32)
        pairs = list(zip(self._beliefs, responses, strict=True))
        outcomes = _noisy(torch.cat([response(one.draws[:n_each]) for one, response in pairs]), rng)
        log_evidences = []
        for i, (belief, response) in enumerate(pairs):
            starts = belief.draws[torch.cdist(outcomes, response(belief.draws)).argmin(1)]
            starts[i * n_each : (i + 1) * n_each] = belief.draws[:n_each]
            every = list(range(starts.shape[1]))
            log_evidences.append(_posteriors(belief, response, outcomes, starts, every, rng)[0])
        table = torch.stack(log_evidences, 1).unflatten(0, (n_models, n_each))
        left = torch.special.entr((table + self._shares.log()).softmax(-1)).sum(-1)
        gain = torch.special.entr(self._shares).sum() - self._shares @ left.mean(1)
        error = (self._shares.square() @ left.var(1) / n_each).sqrt()
        is_true = torch.eye(n_models, dtype=torch.bool)[:, None]
        leads = (table * is_true).sum(-1) - table.masked_fill(is_true, -math.inf).amax(-1)
        lead = float(self._shares @ leads.median(1).values)
        return Gain(max(float(gain), 0.0), float(error), np.array([lead]))


def _noisy(readings: Tensor, rng: np.random.Generator) -> Tensor:
    # By column, so that tests with more readings share the noise of their first ones.
    return readings + normal_like(readings.T, rng).T


def _newton(
    belief: Belief, response: Response, z: Tensor, outcomes: Tensor, free: list[int]
) -> tuple[Tensor, Tensor]:
    """The posteriors' Gauss-Newton curvature in the free columns, and the step to their peak."""
    offsets = torch.cat([0 * z[:1], _SLOPE_STEP * torch.eye(z.shape[1], dtype=z.dtype)[free]])
    values, mixture = response(z[:, None] + offsets), belief.mixture
    slopes = (values[:, 1:] - values[:, :1]) / _SLOPE_STEP
    shares, precisions = mixture.log_joint(z).softmax(1), mixture.factors.cholesky_inverse()
    pull = torch.einsum("nc,cij,ncj->ni", shares, precisions, mixture.means - z[:, None])[:, free]
    curvature = torch.einsum("nc,cij->nij", shares, precisions[:, free][:, :, free])
    curvature += slopes @ slopes.mT
    step = torch.zeros_like(z)
    pull += (slopes @ (outcomes - values[:, 0])[..., None])[..., 0]
    step[:, free] = torch.linalg.solve(curvature, pull)
    return curvature, step


def _log_joint(belief: Belief, z: Tensor, readings: Tensor, outcomes: Tensor) -> Tensor:
    """For (n or 1, m, d) points with their readings, and (n, k) outcomes. Returns (n, m)."""
    log_prior = belief.mixture.log_density(z.flatten(0, 1)).view(z.shape[:2])
    return log_prior - _squared_distances(outcomes[:, None], readings) / 2


def _squared_distances(centres: Tensor, points: Tensor) -> Tensor:
    if len(points) == 1:
        return torch.cdist(centres[:, 0], points[0]).square()
    return (points - centres).square().sum(-1)


def _peak(
    belief: Belief, response: Response, z: Tensor, outcomes: Tensor, free: list[int]
) -> tuple[Tensor, Tensor, Tensor]:
    """Each posterior's peak near ``z``, its log density, and its precision's Cholesky factor."""
    lengths = z.new_tensor([0.0, 0.1, 0.4, 1.0])[:, None]
    for _ in range(_NEWTON_STEPS):
        curvature, step = _newton(belief, response, z, outcomes, free)
        trials = z[:, None] + lengths * step[:, None]
        height, best = _log_joint(belief, trials, response(trials), outcomes).max(1)
        z = trials[range(len(z)), best]
    return z, height, torch.linalg.cholesky(curvature)


def _posteriors(
    belief: Belief,
    response: Response,
    outcomes: Tensor,
    starts: Tensor,
    free: list[int],
    rng: np.random.Generator,
) -> Posteriors:
    """Over the ``free`` columns, with the others held at their values in ``starts``."""
    (n, dim), far = starts.shape, belief.draws[None]
    if len(free) < dim:
        far = starts[:, None].repeat(1, _N_FAR, 1)
        far[..., free] = belief.draws[rng.integers(len(belief.draws), size=(n, _N_FAR))][..., free]
    at_far = _log_joint(belief, far, response(far), outcomes)

    def distances(z: Tensor, peak: Tensor, factor: Tensor) -> Tensor:
        return (z[..., free] @ factor).sub_(peak[:, None, free] @ factor).square_().sum(-1)

    first, height, factor = _peak(belief, response, starts, outcomes, free)
    elsewhere = at_far.masked_fill(distances(far, first, factor) < _APART * len(free), -math.inf)
    other_starts = far.expand(n, -1, -1)[range(n), elsewhere.argmax(1)]
    second, _, other_factor = _peak(belief, response, other_starts, outcomes, free)
    peaks = [(first, factor / _WIDENING), (second, other_factor / _WIDENING)]
    near = torch.cat([peak[:, None].repeat(1, _N_NEAR, 1) for peak, _ in peaks], 1)
    noise = normal_like(near[:, :_N_NEAR, free], rng)
    near[..., free] += torch.cat([noise @ root.inverse() for _, root in peaks], 1)

    mixture, constant = belief.mixture, len(free) / 2 * math.log(2 * math.pi)
    covariances = mixture.covariances[:, free][:, :, free]
    wide = Mixture.from_covariances(mixture.weights, mixture.means[:, free], covariances)

    def log_proposal(z: Tensor) -> Tensor:
        """The density of all draws together, times their number."""
        total = wide.log_density(z[..., free].flatten(0, 1)).view(z.shape[:2]) + math.log(
            far.shape[1]
        )
        for peak, root in peaks:
            top = root.diagonal(0, 1, 2).log().sum(1, True) - constant + math.log(_N_NEAR)
            total = total.logaddexp(top - distances(z, peak, root) / 2)
        return total

    log_joint = torch.cat([_log_joint(belief, near, response(near), outcomes), at_far], 1)
    log_weights = log_joint - torch.cat([log_proposal(near), log_proposal(far)], 1)
    log_evidence, weights = log_weights.logsumexp(1), log_weights.softmax(1)
    entropy = log_evidence - (weights * log_joint).sum(1)
    parts = zip(weights.split([2 * _N_NEAR, far.shape[1]], 1), (near, far), strict=True)
    terms = [(w[:, None], belief.in_order(z)) for w, z in parts]
    mean, square = (torch.cat([w @ x**power for w, x in terms], 1).sum(1) for power in (1, 2))

    lost = weights.square().sum(1)  # The share of the variance that the mean takes up.
    is_sampled = lost < 1 / _FEWEST_DRAWS
    volume = constant - factor.diagonal(0, 1, 2).log().sum(1)
    plain = volume + len(free) / 2
    widths = ((square - mean**2).clamp(min=0) / (1 - lost[:, None])).sqrt()
    plain_widths = belief.in_order(first[:, None].lerp(near[:, :_N_NEAR], 1 / _WIDENING)).std(1)
    return Posteriors(
        log_evidence.where(is_sampled, log_evidence.maximum(height + volume)),
        entropy.where(is_sampled, plain),
        (entropy - plain).abs() * ~is_sampled / 2,
        widths.where(is_sampled[:, None], plain_widths),
    )
