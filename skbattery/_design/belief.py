"""What is known of one model's parameters."""

from __future__ import annotations

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from .._calibration import SoberCalibrator, declared_groups, fitted_tests
from .._statistics.latent_map import LatentMap
from .._statistics.mixture import Mixture, StoredMixture, fit_mixture
from .._statistics.prior import as_prior, latent_map
from .._statistics.symmetry import within_limit
from .._statistics.tensors import CPU, to_numpy, to_tensor

# Draws that stand for a belief, and those to which a mixture is fitted where it is none itself.
_N_DRAWS, _N_FITTED, _MAX_COMPONENTS = 1024, 20_000, 8


class Belief:
    """A calibrator's posterior or else its prior, as a normal mixture over latent variables.

    ``fitted`` describes its tests, and ``best`` is its peak or else its centre.
    """

    def __init__(self, calibrator: SoberCalibrator, rng: np.random.Generator) -> None:
        self.calibrator, self.fitted = calibrator, fitted_tests(calibrator)
        self.distribution = calibrator.posterior_ if self.fitted else as_prior(calibrator.prior)
        self._latent = latent_map(self.distribution)
        self.mixture, dim = _as_mixture(self._latent, rng), len(self.distribution.names)
        self.draws = _even_draws(self.mixture, rng)
        self.best = self.draws.median(0).values
        if self.fitted:
            self.best = to_tensor(
                self._latent.to_latent(self._latent.as_rows(self.fitted.params))[0], CPU
            )
        # A posterior has its exchangeable blocks in order already.
        groups = (
            declared_groups(calibrator.exchangeable, calibrator.simulator, self.distribution)
            if not self.fitted
            else None
        )
        self.symmetry = within_limit(dim, groups or ())
        own = self._latent.own_scale(self.physical(self.draws))
        self._centre, self._spread = own.mean(axis=0), own.std(axis=0)

    def physical(self, z: Tensor) -> np.ndarray:
        return self._latent.to_physical(to_numpy(z))

    def standardised(self, z: Tensor) -> Tensor:
        """The parameters or their logarithms, as their priors suggest, in present deviations."""
        return to_tensor(
            (self._latent.own_scale(self.physical(z)) - self._centre) / self._spread, CPU
        )

    def in_order(self, z: Tensor) -> Tensor:
        """The same with exchangeable blocks sorted, since no test can tell their labels."""
        return self.standardised(self.symmetry.fold(z.flatten(0, -2))).view(z.shape)


def _as_mixture(latent: LatentMap, rng: np.random.Generator) -> Mixture:
    dim, dependences = len(latent.names), latent.dependences
    if not dependences:
        return StoredMixture(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None]).on(CPU)
    if dependences[0].columns == tuple(range(dim)) and dependences[0].mass == 1:
        return dependences[0].mixture.on(CPU)
    many = to_tensor(latent.sample(_N_FITTED, rng), CPU)
    return fit_mixture(many, torch.ones_like(many[:, 0]) / len(many), _MAX_COMPONENTS)


def _even_draws(mixture: Mixture, rng: np.random.Generator) -> Tensor:
    """Quasi-random ones, since random ones would miss the entropy by up to a tenth of a nat."""
    engine = qmc.Sobol(mixture.means.shape[1] + 1, seed=int(rng.integers(2**32)))
    levels = to_tensor(engine.random(_N_DRAWS), CPU).clamp(1e-9, 1 - 1e-9)
    component = (levels[:, :1] > mixture.weights.cumsum(0)[:-1]).sum(1)
    steps = mixture.factors[component] @ torch.special.ndtri(levels[:, 1:, None])
    return mixture.means[component] + steps[..., 0]
