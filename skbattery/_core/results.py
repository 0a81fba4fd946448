"""From weighted draws to a posterior with its modes, and to nodes for predictions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._statistics.latent import LatentSpace
from .._statistics.mixture import Mixture, StoredMixture, fit_mixture, shares
from .._statistics.posterior import Mode, Posterior
from .._statistics.symmetry import Symmetry
from .._statistics.tensors import effective_size, identity_like, resample, to_numpy
from .random_search import climb
from .recombination import recombine
from .sampling import Cloud, LogDensity

_MAX_SAMPLES, _N_PREDICTIVE = 8192, 4096
# Components belong to one mode if this share of the smaller could be mistaken for the other.
_OVERLAP = 0.004
_SMALLEST_MODE = 0.002


def describe(
    space: LatentSpace,
    cloud: Cloud,
    mixture: Mixture,
    log_target: LogDensity,
    rng: np.random.Generator,
    ordered: bool = True,
) -> tuple[Posterior, dict[str, float]]:
    """The posterior and its peak. Unless ``ordered``, it gets all of the symmetry's labellings."""
    prior = space.prior
    symmetry = Symmetry(space.dim) if ordered else space.symmetry
    index, counts = resample(cloud.weights, _MAX_SAMPLES, rng).unique(return_counts=True)
    z, weights = cloud.z[index], counts.to(cloud.z.dtype) / _MAX_SAMPLES

    def in_own_scale(points: Tensor, log_density: Tensor) -> Tensor:
        theta = space.map.to_physical(to_numpy(points))
        logs = (space.map.own_scale(theta) * prior.log_scale).sum(1)
        stretch = space.map.log_jacobian(theta) + logs
        return (log_density + space.tensor(stretch)).nan_to_num(-np.inf, -np.inf, -np.inf)

    def log_peak(points: Tensor) -> Tensor:
        return in_own_scale(points, log_target(points))

    heights = in_own_scale(z, cloud.log_target[index])
    component = mixture.log_joint(z).argmax(1)

    def reported(points: Tensor) -> Tensor:
        return space.reported(points) if ordered else points

    factors = mixture.factors
    if ordered and space.block_order is not None and space.symmetry.groups:
        cloud = replace(cloud, z=reported(cloud.z))
        mixture = _relabelled(mixture, space.reported_columns(mixture.means))
    unfolded = _unfolded(mixture, symmetry)
    labels = mode_labels(unfolded, rng).view(-1, symmetry.order)
    peaks: dict[int, tuple[Tensor, float]] = {}
    modes = []
    for label in labels.unique().tolist():
        members = labels == label
        share = float(weights @ members.sum(1).to(weights.dtype)[component]) / symmetry.order
        if share * symmetry.order < _SMALLEST_MODE:
            continue
        top = int(heights.where(members.any(1)[component], -np.inf).argmax())
        if top not in peaks:
            peak, height = climb(log_peak, z[top], factors[component[top]], space, rng)
            peaks[top] = reported(peak[None])[0], height
        image = symmetry.images(peaks[top][0][None])[0, members[component[top]].nonzero()[0, 0]]
        modes.append(Mode(space.params(image), share))
    modes.sort(key=lambda mode: -mode.share)
    best = max(peaks.values(), key=lambda peak: peak[1])[0]
    latent = to_numpy(symmetry.shuffle(reported(z), rng))
    density = _unfolded(_simplest(cloud, mixture), symmetry)
    posterior = Posterior(prior, latent, to_numpy(weights), StoredMixture.of(density), modes)
    return posterior, space.params(best)


def _simplest(cloud: Cloud, mixture: Mixture) -> Mixture:
    """The fewest components that describe the draws. Spare ones would thin the tails."""
    z, weights = cloud.z[:: 1 + len(cloud.z) // 8000], cloud.weights[:: 1 + len(cloud.z) // 8000]
    weights = weights / weights.sum()
    size, d = effective_size(weights), z.shape[1]

    def schwarz(candidate: Mixture) -> float:
        n_numbers = len(candidate.weights) * (d + 1) * (d + 2) / 2
        return size * float(weights @ candidate.log_density(z)) - n_numbers * np.log(size) / 2

    rivals = [
        fit_mixture(z, weights, k, n_steps=8) for k in (1, 2, 4, 8) if k < len(mixture.weights)
    ]
    best = max([*rivals, mixture], key=schwarz)
    return exact_normal(cloud, best) if len(best.weights) == 1 else best


def exact_normal(cloud: Cloud, normal: Mixture) -> Mixture:
    """Where the log density is a parabola, take that, which is free of sampling error."""
    chosen = cloud.log_target.topk(len(cloud.z) // 2).indices[:: 1 + len(cloud.z) // 8000]
    factor, d = normal.factors[0], cloud.z.shape[1]
    x = torch.linalg.solve_triangular(factor, (cloud.z[chosen] - normal.means).T, upper=False).T
    i, j = torch.triu_indices(d, d, device=x.device)
    terms = torch.cat([x[:, i] * x[:, j], x, torch.ones_like(x[:, :1])], 1)
    values = cloud.log_target[chosen] - cloud.log_target.max()
    coefficients = torch.linalg.solve_ex(terms.T @ terms, terms.T @ values).result
    upper = torch.zeros_like(factor).index_put((i, j), -coefficients[: len(i)])
    precision = (upper + upper.T).nan_to_num()
    agrees = (precision - identity_like(precision)).abs().max() < 0.2 / np.sqrt(d)
    if not (agrees and (terms @ coefficients - values).std() < 0.02):
        return normal
    covariance = torch.linalg.inv(precision)
    means = normal.means + factor @ covariance @ coefficients[len(i) : -1]
    return Mixture.from_covariances(normal.weights, means, (factor @ covariance @ factor.T)[None])


def _relabelled(mixture: Mixture, columns: Tensor) -> Mixture:
    """With the columns, (k, d), of each component in its own order."""
    each = torch.arange(len(columns), device=columns.device)[:, None, None]
    covariances = mixture.covariances[each, columns[:, :, None], columns[:, None, :]]
    return Mixture.from_covariances(mixture.weights, mixture.means.gather(1, columns), covariances)


def _unfolded(mixture: Mixture, symmetry: Symmetry) -> Mixture:
    orders = torch.tensor(symmetry.permutations, device=mixture.means.device)
    covariances = mixture.covariances[:, orders[:, :, None], orders[:, None, :]]
    return Mixture.from_covariances(
        mixture.weights.repeat_interleave(symmetry.order),
        symmetry.images(mixture.means).flatten(0, 1),
        covariances.flatten(0, 1),
    )


def mode_labels(mixture: Mixture, rng: np.random.Generator) -> Tensor:
    """Label the components so that chains of overlapping ones share a label."""
    n_components = len(mixture.weights)
    even = Mixture(
        torch.full_like(mixture.weights, 1 / n_components), mixture.means, mixture.factors
    )
    per_component = max(8, min(400, 20_000_000 // n_components**2))
    membership = shares(even.log_joint(even.sample(per_component * n_components, rng)))
    confusion = membership.view(n_components, per_component, -1).mean(1)
    labels = connected_components(to_numpy(confusion > _OVERLAP), directed=False)[1]
    return torch.tensor(labels, device=confusion.device)


def posterior_draws(cloud: Cloud, rng: np.random.Generator) -> Tensor:
    """The indices of enough equally weighted draws for the moments of a prediction, shuffled."""
    chosen = resample(cloud.weights, _N_PREDICTIVE, rng)
    return chosen[torch.tensor(rng.permutation(len(chosen)), device=chosen.device)]


def predictive_nodes(
    cloud: Cloud, chosen: Tensor, outputs: Tensor | None, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """A few dozen of the chosen draws, weighted to keep their two moments and their outputs'."""
    z = cloud.z[chosen]
    features = [_moments(z, max(1, min(z.shape[1], 10)))]
    if outputs is not None:
        # Estimates of the noise follow the log-likelihood, also where it is far from a parabola.
        log_likelihood = cloud.log_target[chosen] + z.square().sum(1) / 2
        features += [_moments(outputs, 4), (log_likelihood - log_likelihood.mean())[:, None]]
    index, weights = recombine(torch.cat(features, 1), torch.full_like(z[:, 0], 1 / len(z)), rng)
    return z[index], weights


def fewer_nodes(
    z: Tensor, weights: Tensor, n_most: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The indices and weights of at most so many nodes, which keep the leading moments."""
    if len(z) <= n_most:
        return torch.arange(len(z), device=z.device), weights
    return recombine(_moments(z, z.shape[1])[:, : n_most - 1], weights, rng)


def _moments(values: Tensor, n_paired: int) -> Tensor:
    """Principal components, their squares, and the products of the leading ones."""
    centred = values - values.mean(0)
    axes = torch.linalg.eigh(centred.T @ centred).eigenvectors.flip(1)
    components = centred @ axes[:, : max(n_paired + 4, 0)]
    paired = components[:, :n_paired]
    i, j = torch.triu_indices(paired.shape[1], paired.shape[1], 1, device=values.device)
    return torch.cat([components, components.square(), paired[:, i] * paired[:, j]], 1)
