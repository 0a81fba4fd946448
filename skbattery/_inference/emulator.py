"""An emulator of the residual vector: principal components, each a Gaussian process."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._statistics.latent import LatentSpace
from .._statistics.likelihood import ResidualLikelihood
from .._statistics.tensors import to_numpy
from .feasibility import Feasibility
from .gp import SharedKernelGP
from .sampling import Cloud
from .search import Outputs

import os

ORDER = int(os.environ.get("ORDER", 3))
POWER = float(os.environ.get("POWER", 2))
ETA = float(os.environ.get("ETA", 0.1))

_MAX_COMPONENTS = 64
# Whitened residual, in noise deviations, that the components may leave out of a good run.
_TRUNCATION = 0.03


class ResidualEmulator:
    """Predicts the whitened residuals' coordinates, and from them the log-likelihood.

    It holds a bounded number of runs, so the cost of a round does not grow with the budget.

    Attributes
    ----------
    z : Tensor of shape (n_held, d)
        The successful runs that are held.
    misfit : Tensor of shape (n_held,)
        Their sums of squared whitened residuals.
    """

    def __init__(
        self,
        space: LatentSpace,
        likelihood: ResidualLikelihood,
        observed: np.ndarray,
        kernel: Any = None,
    ):
        self.space, self.likelihood, self._observed = space, likelihood, observed
        self.n_runs, self.best_rmse = 0, np.inf
        self.gp = SharedKernelGP(space.dim, space.device, kernel, ORDER)
        self.z = self._failed = space.tensor(np.empty((0, space.dim)))
        self._outputs: list[np.ndarray] = []
        self._capacity = int(np.clip(80 * space.dim, 400, 1000))
        self._tuned_on = 0
        self._n_added = 0

    def add(self, z: Tensor, outputs: Outputs) -> None:
        """Hold further runs, which count from the next :meth:`update`."""
        good = [output.ravel() for output in outputs if output is not None]
        succeeded = torch.tensor(
            [o is not None for o in outputs], dtype=torch.bool, device=z.device
        )
        self.z = torch.cat([self.z, z[succeeded]])
        self._failed = torch.cat([self._failed, z[~succeeded]])
        self._outputs += good
        self.n_runs += len(outputs)
        self._n_added += len(good)
        errors = (np.sqrt(np.mean(self._residuals([output]) ** 2)) for output in good)
        self.best_rmse = float(min([self.best_rmse, *errors]))

    def update(self) -> None:
        """Refit the noise, the components and the Gaussian process to the runs held."""
        self._adapt_noise()
        self.feasibility = Feasibility(self.space.inputs(self.z), self.space.inputs(self._failed))
        self._hold(self._misfits().argsort(stable=True)[: 2 * self._capacity])
        coordinates = self._decompose()
        inputs = self.space.inputs(self.z)
        distance = (coordinates - coordinates[0]).square().sum(1)
        farthest = float(distance.max().clamp(min=1e-300))
        leeway = (distance / farthest) ** (POWER / 2)
        if self._n_added >= 1.08 * self._tuned_on or self._n_added >= self._tuned_on + 64:
            self._tune(inputs, coordinates, leeway, farthest)
        self.gp.condition(inputs, coordinates, leeway)
        if len(self.z) > self._capacity:
            kept = self.gp.most_informative(self._capacity)
            kept[0] = True
            self._hold(kept.nonzero()[:, 0])
            self.gp.condition(inputs[kept], coordinates[kept], leeway[kept])
        self.best_coordinates = coordinates[0]

    def _tune(self, inputs: Tensor, coordinates: Tensor, leeway: Tensor, farthest: float) -> None:
        limit = 1e-8
        if self._tuned_on:
            limit = (
                ETA**2
                * farthest
                / self._relative_amplitude
                / float(coordinates.var(0).sum().clamp(min=1e-300))
            )
        n_tuned = min(len(inputs), self._capacity // 2)
        some = torch.linspace(0, len(inputs) - 1, n_tuned, device=inputs.device).long()
        if os.environ.get("BEST"):
            some = torch.arange(min(n_tuned, max(40, len(inputs) // 2)))
        if os.environ.get("TOP"):
            self.gp._log_nuggets[1] = np.log(limit)
        subset = inputs[some], coordinates[some], leeway[some]
        self.gp.tune(*subset, limit, n_steps=8 if self._tuned_on else 30)
        self.gp.condition(*subset)
        self._relative_amplitude = float(
            self.gp.amplitudes.sum() / coordinates.var(0).sum().clamp(min=1e-300)
        )
        self._tuned_on = self._n_added

    def _rows(self, indices: Any) -> np.ndarray:
        return self._residuals([self._outputs[i] for i in indices])

    def _residuals(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        # Diverged solutions must not overflow when squared.
        return np.clip(np.stack(outputs) - self._observed, -1e50, 1e50)

    def _blocks(self) -> list[range]:
        """Ranges of runs, small enough that copies of long residual vectors stay cheap."""
        size = max(1, 2_000_000 // len(self._observed))
        return [range(i, min(i + size, len(self.z))) for i in range(0, len(self.z), size)]

    def _misfits(self) -> Tensor:
        whitened = (self.likelihood.whiten(self._rows(block)) for block in self._blocks())
        self.misfit = self.space.tensor(np.concatenate([(w * w).sum(1) for w in whitened]))
        return self.misfit

    def _adapt_noise(self) -> None:
        for _ in range(1 if self._tuned_on else 2):
            order = to_numpy(self._misfits().argsort(stable=True))
            self.likelihood.adapt(self._rows(order[[i for i in (0, 2, 6, 14) if i < len(order)]]))

    def _hold(self, indices: Tensor) -> None:
        self.z, self.misfit = self.z[indices], self.misfit[indices]
        self._outputs = [self._outputs[i] for i in indices.tolist()]

    def _decompose(self) -> Tensor:
        """Find an orthonormal basis for the whitened residuals, and return their coordinates.

        Uncentred, the span holds the data's own misfit, so what it leaves out of a residual
        enters the likelihood only at second order. Poor runs are scaled down to count less.
        """
        whitened = np.empty((len(self.z), len(self._observed)))
        for block in self._blocks():
            whitened[block] = self.likelihood.whiten(self._rows(block))
        rows = torch.as_tensor(whitened, device=self.space.device)
        weight = 1 / (1 + ((self.misfit - self.misfit[0]) / 100).sqrt())
        rows *= weight[:, None]
        if rows.shape[1] < len(rows):
            values, vectors = torch.linalg.eigh(rows.T @ rows)
            vectors = rows @ vectors / values.clamp(min=1e-300).sqrt()
        else:
            values, vectors = torch.linalg.eigh(rows @ rows.T)
        needed = (values.clamp(min=0).cumsum(0) > _TRUNCATION**2 * len(rows)) & (
            values > 1e-13 * values[-1]
        )
        n_components = min(max(int(needed.sum()), 1), _MAX_COMPONENTS)
        vectors = vectors[:, -n_components:]
        singular = values[-n_components:].clamp(min=1e-200).sqrt()
        recipe = to_numpy((vectors * weight[:, None] / singular).T)
        self.basis = sum(recipe[:, block] @ self._rows(block) for block in self._blocks())
        self.log_likelihood_of = self.likelihood.project(self.basis, self.space.device)
        return vectors * singular / weight[:, None]

    def coordinates(self, z: Tensor) -> Tensor:
        """The emulated whitened residuals in the components' basis, of shape (n, k)."""
        return self.gp.mean_at(self.space.inputs(z))

    def residuals(self, z: Tensor) -> np.ndarray:
        return to_numpy(self.coordinates(z)) @ self.basis

    def error_variance(self, z: Tensor) -> Tensor:
        """Predicted variance of each coordinate's error, of shape (n, k)."""
        return self.gp.variance_at(self.space.inputs(z))[:, None] * self.gp.amplitudes

    def log_support(self, z: Tensor) -> Tensor:
        """Log of the prior density times the chance that a simulation succeeds."""
        return self.space.log_prior(z) + self.feasibility.log_probability(self.space.inputs(z))

    def log_posterior(self, z: Tensor) -> Tensor:
        """Unnormalised, from the mean alone: the variance would bury the peak in a plateau."""
        return self.log_likelihood_of(self.coordinates(z)) + self.log_support(z)

    def log_likelihood_std(self, z: Tensor) -> Tensor:
        """The deviation of half the squared residuals, given the coordinates' errors."""
        variance = self.error_variance(z)
        return (self.coordinates(z).square() * variance + variance.square() / 2).sum(1).sqrt()

    def true_log_likelihood(self, outputs: Outputs) -> Tensor:
        """Of real runs, under the present quadrature of the noise."""
        values = np.full(len(outputs), -np.inf)
        if good := [output.ravel() for output in outputs if output is not None]:
            values[[output is not None for output in outputs]] = self.likelihood(
                self._residuals(good)
            )
        return self.space.tensor(values)

    def best_whitened(self) -> np.ndarray:
        return self.likelihood.whiten(self._rows([0]))[0]

    def failed_share(self, cloud: Cloud) -> float:
        """How much more mass the posterior would have if no simulation near it failed."""
        log_success = self.feasibility.log_probability(self.space.inputs(cloud.z))
        return 1 - 1 / float(cloud.weights @ (-log_success).clamp(max=5.0).exp())
