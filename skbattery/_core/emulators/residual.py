"""An emulator of the residual vector: principal components, each a Gaussian process.

Kuhn et al. put one Gaussian process on the discrepancy, for the pseudo-likelihood of their Eq. 15.
Here the outputs are emulated, so that the likelihood of their Eqs. 5 and 6 itself can be used.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._statistics.latent import LatentSpace
from ..._statistics.likelihood import ResidualLikelihood
from ..._statistics.tensors import to_numpy
from .. import tuning
from ..gp import SharedKernelGP
from ..least_squares import Linearised, gauss_newton, with_bounds
from ..sampling import Cloud
from ..search import Outputs
from .components import Residuals
from .feasibility import Feasibility
from .training import Trainer

# The relative rise in misfit over which a slope is taken.
_SLOPE_STEP = 0.02


class ResidualEmulator:
    """Predicts the whitened residuals' coordinates, and from them the log-likelihood.

    It holds a bounded number of runs, so the cost of a round does not grow with the budget.

    Attributes
    ----------
    z : Tensor of shape (n_held, d)
        The successful runs that are held, best first.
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
        self.space, self.likelihood = space, likelihood
        self.n_runs = 0
        self.z = self._failed = space.tensor(np.empty((0, space.dim)))
        self._held = Residuals(observed, likelihood)
        self._trainer = Trainer(space.dim, space.device, kernel)
        self._gate = tuning.GATE + tuning.GATE_PER_DIM * space.dim
        self._adapted = False

    def add(self, z: Tensor, outputs: Outputs) -> None:
        """Hold further runs, which count from the next :meth:`update`."""
        succeeded = torch.tensor(
            [o is not None for o in outputs], dtype=torch.bool, device=z.device
        )
        self.z = torch.cat([self.z, z[succeeded]])
        self._failed = torch.cat([self._failed, z[~succeeded]])
        self._held.outputs += [output.ravel() for output in outputs if output is not None]
        self.n_runs += len(outputs)

    def update(self, n_guided: int = 0) -> None:
        """Refit the noise, the components and the Gaussian process to the runs held."""
        if not self._adapted:
            self._held.find_ordinary_range(n_guided)
        self._adapt_noise()
        self._adapted = True
        self.feasibility = Feasibility(self.space.inputs(self.z), self.space.inputs(self._failed))
        self.misfit = self.space.tensor(self._held.misfits())
        most = tuning.HELD_CAPACITIES * self._trainer.capacity
        self._hold(self.misfit.argsort(stable=True)[:most])
        self.basis, coordinates = self._held.decompose(self.misfit)
        self.log_likelihood_of = self.likelihood.project(self.basis, self.space.device)
        self.best_coordinates = coordinates[0]
        nuggets = tuning.NUGGET_SHARE**2 * (self._distance(coordinates) - self._gate).clamp(min=0)
        kept = self._trainer.fit(self.space.inputs(self.z), coordinates, self.n_runs, nuggets)
        self._hold(kept.nonzero()[:, 0])
        self._coordinates = coordinates[kept]

    def replace_likelihood(self, likelihood: ResidualLikelihood) -> None:
        """Emulate the same runs under another one."""
        self.likelihood = self._held.likelihood = likelihood
        self._adapted = False
        self.update()

    def _distance(self, coordinates: Tensor) -> Tensor:
        """Small where the residuals are nearly as small as the best run's, or nearly the same."""
        excess = coordinates.square().sum(1) - self.best_coordinates.square().sum()
        return excess.minimum((coordinates - self.best_coordinates).square().sum(1))

    @property
    def gp(self) -> SharedKernelGP:
        return self._trainer.gp

    def _adapt_noise(self) -> None:
        for _ in range(1 if self._adapted else 2):
            order = self._held.misfits().argsort(kind="stable")
            some_of_the_best = [order[i] for i in tuning.NOISE_RANKS if i < len(order)]
            self.likelihood.adapt(self._held.rows(some_of_the_best))

    def _hold(self, indices: Tensor) -> None:
        self.z, self.misfit = self.z[indices], self.misfit[indices]
        self._held.outputs = [self._held.outputs[i] for i in indices.tolist()]

    def coordinates(self, z: Tensor) -> Tensor:
        """The emulated whitened residuals in the components' basis, of shape (n, k)."""
        return self.gp.mean_at(self.space.inputs(z))

    def with_slopes(self, z: Tensor) -> tuple[Tensor, Tensor]:
        inputs, chain = self.space.linearised_inputs(z)
        coordinates, slopes = self.gp.linearised_at(inputs)
        return coordinates, chain @ slopes

    def linearised(self, z: Tensor, coordinates: Tensor, slopes: Tensor) -> Linearised:
        return with_bounds(self.space, z, gauss_newton(self.space, z, coordinates, slopes))

    def linearise(self, z: Tensor) -> Linearised:
        return self.linearised(z, *self.with_slopes(z))

    def residuals(self, z: Tensor, entries: Any = slice(None)) -> np.ndarray:
        return to_numpy(self.coordinates(z)) @ self.basis[:, entries]

    def moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates, and the predicted variance of each one's error. Both are (n, k)."""
        coordinates, variance = self.gp.moments_at(self.space.inputs(z))
        return coordinates, variance[:, None] * self.gp.amplitudes

    def log_support(self, z: Tensor) -> Tensor:
        """Log of the prior density times the chance that a simulation succeeds."""
        return self.space.log_prior(z) + self._log_success(z)

    def _log_success(self, z: Tensor) -> Tensor:
        return self.feasibility.log_probability(self.space.inputs(z))

    def log_posterior(self, z: Tensor) -> Tensor:
        """The log of the numerator of Bayes' rule (Kuhn et al., Eq. 10), of shape (n,).

        It uses the mean alone: the variance would bury the peak in a plateau.
        """
        return self.log_likelihood_of(self.coordinates(z)) + self.log_support(z)

    def log_likelihood_std(self, z: Tensor) -> Tensor:
        """The deviation that the coordinates' errors and the risk of failure give it."""
        return (misfit_variance(*self.moments(z)) + self.failure_odds(z)).sqrt()

    def log_likelihood_slope(self, coordinates: Tensor) -> Tensor:
        """How fast it falls with half the misfit, (n, 1): below one where a larger noise fits."""
        scaled = self.log_likelihood_of(coordinates * math.sqrt(1 + _SLOPE_STEP))
        rise = _SLOPE_STEP * coordinates.square().sum(1) / 2
        slope = (self.log_likelihood_of(coordinates) - scaled) / rise
        return slope.nan_to_num(1.0).clamp(0, 1)[:, None]

    def overconfidence(self) -> float:
        """The squared errors of held-out log-likelihoods over their predicted variance.

        It is a mean over the runs that fit well, and infinite while those are too few.
        """
        coordinates, dim = self._coordinates, self.space.dim
        true = self.log_likelihood_of(coordinates)
        distance = self._distance(coordinates).minimum(2 * (true.max() - true))
        if int((distance < tuning.CORE_GATES * self._gate).sum()) < tuning.CORE_RUNS_PER_DIM * dim:
            return math.inf
        errors, variance = self.gp.held_out()
        slope = self.log_likelihood_slope(coordinates)
        predicted = misfit_variance(
            coordinates * slope.sqrt(), variance * slope * self.gp.amplitudes
        )
        surprise = (true - self.log_likelihood_of(coordinates - errors)).square() / predicted
        relevance = (-distance / (tuning.RELEVANT_MISFIT + dim)).softmax(0)
        return float(relevance @ surprise.nan_to_num(1.0).clamp(max=tuning.MAX_SURPRISE))

    def failure_odds(self, z: Tensor) -> Tensor:
        """Also the relative variance of a run's likelihood around the emulated one."""
        return (-self._log_success(z)).clamp(max=tuning.MAX_LOG_FAILURE_ODDS).expm1()

    def true_log_likelihood(self, outputs: Outputs) -> Tensor:
        """Of real runs, under the present quadrature of the noise."""
        values = np.full(len(outputs), -np.inf)
        if good := [output.ravel() for output in outputs if output is not None]:
            values[[output is not None for output in outputs]] = self.likelihood(
                self._held.of(good)
            )
        return self.space.tensor(values)

    def log_ratio(self, z: Tensor, true_log_likelihood: Tensor) -> Tensor:
        """Of the true over the emulated likelihood, within a range that cannot overflow."""
        log_emulated = self.log_posterior(z) - self.space.log_prior(z)
        return (true_log_likelihood - log_emulated).clamp(-200.0, 200.0)

    @property
    def best_residuals(self) -> np.ndarray:
        """Of the run that is likeliest under the noise model."""
        return self._held.rows([0])[0]

    def output_of(self, rank: int) -> np.ndarray:
        return self._held.outputs[rank]

    def reproduces(self, output: np.ndarray | None, expected: np.ndarray) -> bool:
        """Whether two outputs differ by far less than the noise."""
        if output is None:
            return False
        difference = np.diff(self._held.of([output.ravel(), expected]), axis=0)
        return bool(np.linalg.norm(self.likelihood.whiten(difference)) < tuning.TRUNCATION)

    def failed_share(self, cloud: Cloud) -> float:
        """How much more mass the posterior would have if no simulation near it failed."""
        return 1 - 1 / (1 + float(cloud.weights @ self.failure_odds(cloud.z)))


def misfit_variance(coordinates: Tensor, variance: Tensor) -> Tensor:
    """Of half the sum of squares, (n,), of normal coordinates with these means and variances."""
    return (coordinates.square() * variance + variance.square() / 2).sum(1)


def predicted_error(coordinates: Tensor, variance: Tensor) -> Tensor:
    """The error of the residuals, (n,), in noise deviations.

    Beside large residuals even a small one shifts the likelihood, and then counts for that much.
    """
    nats = misfit_variance(coordinates, variance).sqrt()
    return (
        variance.sum(1).sqrt().maximum((nats / tuning.NATS_PER_ERROR).clamp(max=tuning.GUESSWORK))
    )
