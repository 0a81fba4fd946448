"""The posterior of the simulator itself, in the form in which the emulator offers its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.least_squares import Linearised, gauss_newton, with_bounds, with_jacobian
from ..._statistics.latent import LatentSpace
from ..._statistics.likelihood import ResidualLikelihood
from ..._statistics.tensors import to_numpy

# Simulated values per call, few enough to stay near the processor's cache.
_BLOCK_ENTRIES, _BLOCK_PARAMS = 60_000, 8
# Diverged solutions must not overflow when squared.
_LARGEST = 1e50


class BudgetSpentError(Exception):
    """The simulations asked for would exceed those allowed, so they were not made."""


class DirectTarget:
    """Evaluates latent points, (n, d), by simulating them. A failed run has zero likelihood.

    ``simulate`` maps rows of parameters to flat outputs. ``spend(n)`` is told of simulations before
    they are made, and may raise.

    Attributes
    ----------
    best_residuals : ndarray of shape (n_entries,)
        The likeliest that :meth:`adapt` was given.
    """

    def __init__(
        self,
        space: LatentSpace,
        likelihood: ResidualLikelihood,
        observed: np.ndarray,
        simulate: Callable[[np.ndarray], np.ndarray],
        spend: Callable[[int], None],
    ) -> None:
        self.space, self.likelihood, self.observed = space, likelihood, observed
        self._simulate, self._spend = simulate, spend

    def _blocks(self, z: Tensor, runs_each: int = 1) -> Iterator[Tensor]:
        # A call's overhead grows with the parameters, so that many of them need larger blocks.
        entries = _BLOCK_ENTRIES * max(1, self.space.dim // _BLOCK_PARAMS)
        yield from z.split(max(1, entries // (runs_each * len(self.observed))))

    def residuals(self, z: Tensor, entries: Any = slice(None)) -> np.ndarray:
        """Of shape (n, n_entries), and NaN for a failed run."""
        self._spend(len(z))
        params = (self.space.map.to_physical(to_numpy(block)) for block in self._blocks(z))
        return np.vstack(
            [self.residuals_of(self._simulate(one))[:, entries].copy() for one in params]
        )

    def residuals_of(self, outputs: np.ndarray) -> np.ndarray:
        return np.clip(outputs - self.observed, -_LARGEST, _LARGEST)

    def adapt(self, residuals: np.ndarray) -> None:
        """Fit the noise to the best of these residuals, and its quadrature to them all."""
        residuals = residuals[np.isfinite(residuals).all(1)]
        self.likelihood.adapt(residuals)
        self.best_residuals = residuals[self.likelihood(residuals).argmax()]

    def log_likelihood(self, z: Tensor) -> Tensor:
        parts = [np.empty(0)]
        for block in self._blocks(z):
            residuals = self.residuals(block)
            succeeded = ~np.isnan(residuals[:, 0])
            parts.append(np.full(len(block), -np.inf))
            if succeeded.any():
                parts[-1][succeeded] = self.likelihood(residuals[succeeded])
        return self.space.tensor(np.concatenate(parts))

    def log_posterior(self, z: Tensor) -> Tensor:
        return self.log_likelihood(z) + self.space.log_prior(z)

    def whitened(self, z: Tensor) -> Tensor:
        return self.space.tensor(self.likelihood.whiten(self.residuals(z)))

    def linearise(self, z: Tensor) -> Linearised:
        """By forward differences. A neighbour that fails leaves its slope at zero."""
        parts = []
        for block in self._blocks(z, self.space.dim + 1):
            values, slopes = with_jacobian(self.whitened, block)
            slopes = slopes.nan_to_num_(0.0)
            parts.append(gauss_newton(self.space, block, values.nan_to_num(_LARGEST), slopes))
        cost, gradient, information = map(torch.cat, zip(*parts, strict=True))
        return with_bounds(self.space, z, (cost, gradient, information))
