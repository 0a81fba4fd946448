"""What either route finds, and what a fitted calibrator keeps of it."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .._core import tuning
from .._core.adaptation import AdaptiveSampler
from .._core.results import describe, posterior_draws, predictive_nodes
from .._core.sampling import Cloud, LogDensity
from .._core.search import Search, Steps
from .._prediction.interpolation import Interpolation
from .._statistics.latent import LatentSpace
from .._statistics.likelihood import ResidualLikelihood
from .._statistics.mixture import Mixture
from .._statistics.posterior import Posterior
from .._statistics.prior import JointPrior
from .._statistics.symmetry import Group
from .._statistics.tensors import to_numpy
from .reweighting import Coverage


@dataclass(frozen=True)
class Evidence:
    """A search's result. It has converged if there are no ``doubts``.

    ``failed_share`` is the share of the posterior that would lie where simulations fail, and
    ``unseen_share`` that which may lie where no draw does. ``check`` holds the latent nodes of the
    emulator's check, their weights, and the true over the emulated likelihood at them.
    """

    cloud: Cloud
    mixture: Mixture
    log_evidence: float
    std: float
    doubts: tuple[str, ...]
    failed_share: float
    unseen_share: float
    check: tuple[Tensor, Tensor, Tensor] | None = None


class ResidualModel(Protocol):
    """The emulator, or the simulator itself, over latent points of shape (n, d)."""

    space: LatentSpace
    likelihood: ResidualLikelihood

    @property
    def best_residuals(self) -> np.ndarray: ...

    def residuals(self, z: Tensor, entries: Any = slice(None)) -> np.ndarray: ...


@dataclass(frozen=True)
class Description:
    """The posterior with its peak, and weighted nodes for predictions, in physical units.

    ``residuals`` has one row per node. ``best_whitened`` are the best run's, over the noise.
    ``outputs`` are the search's own at the nodes of the interpolation that follow the peak.
    """

    posterior: Posterior
    peak: dict[str, float]
    nodes: np.ndarray
    node_weights: np.ndarray
    residuals: np.ndarray
    best_whitened: np.ndarray
    coverage: Coverage
    interpolation: Interpolation
    outputs: list[np.ndarray]


class CalibrationSearch(Search):
    """A search for the evidence that, if it ``describes``, also gives the posterior and its peak.

    No run need lie at the peak, and under correlated noise a run of like likelihood can miss the
    data by a very different amount. So the peak is simulated last.

    ``declared`` holds the exchangeable groups; if it is empty they are looked for, and if it is
    None they are not.

    Attributes
    ----------
    result : Evidence
        It exists once the search has ended with a successful run, as does ``description``.
    has_run_peak : bool
        Whether its last run is at the peak. If not, no budget was left for that.
    """

    result: Evidence
    description: Description
    _budget: int

    def __init__(
        self,
        space: LatentSpace,
        batch_size: int,
        rng: np.random.Generator,
        *,
        observed: np.ndarray,
        likelihood: ResidualLikelihood,
        tol: float,
        declared: Sequence[Group] | None,
        start: JointPrior | None,
        describes: bool = False,
    ) -> None:
        super().__init__(space, batch_size, rng)
        self.likelihood, self._observed, self._describes = likelihood, observed, describes
        self._tol, self._declared, self._start = tol, declared, start
        self.ordered = bool(declared)
        self.history: list[dict[str, float]] = []
        # The share of the evidence that the search does not pursue.
        self._negligible = tuning.NEGLIGIBLE_TOL * min(tol, tuning.LOOSEST_TOL)

    @abstractmethod
    def _sampler_under(self, likelihood: ResidualLikelihood) -> AdaptiveSampler:
        """Turn the finished search to another likelihood of the same rows."""

    def log_evidence_under(self, likelihood: ResidualLikelihood) -> float:
        """A rough one, for a likelihood that is like its own, but wider. This ends the search."""
        sampler, result = self._sampler_under(likelihood), self.result
        widening = math.sqrt(self.likelihood.n_observations / likelihood.n_observations)
        mixture = result.mixture.widened(widening)
        cloud = sampler.integrate_ridges(mixture, tuning.OTHER_READINGS_PRECISION)[0]
        return cloud.log_integral + result.log_evidence - result.cloud.log_integral

    def _note(self, model: ResidualModel, log_evidence: float) -> None:
        rmse = float(np.sqrt(np.mean(model.best_residuals**2)))
        self.history.append(
            {"n_evals": self._budget - self.remaining, "rmse": rmse, "log_evidence": log_evidence}
        )
        self.status = {"best RMSE": f"{rmse:.3g}", "log-evidence": f"{log_evidence:.2f}"}

    def _describe(
        self,
        model: ResidualModel,
        log_posterior: LogDensity,
        runs: Tensor,
        outputs: list[np.ndarray],
    ) -> None:
        """``runs``, (n, d), with their flat ``outputs``, may serve as nodes of predictions."""
        cloud, space = self.result.cloud, self.space
        posterior, peak = describe(
            space, cloud, self.result.mixture, log_posterior, self.rng, self.ordered
        )
        drawn, at_peak = posterior_draws(cloud, self.rng), space.map.as_rows(peak)
        z = torch.cat([cloud.z[drawn], space.tensor(space.map.to_latent(at_peak)), runs])
        z, stride = space.symmetry.fold(z), 1 + len(self._observed) // tuning.TELLING_VALUES
        some = np.nan_to_num(model.residuals(z, slice(None, None, stride)))
        inputs = to_numpy(space.inputs(z))
        params = space.map.to_physical(to_numpy(space.reported(z) if self.ordered else z))
        params[len(drawn)] = at_peak
        interpolation, used = Interpolation.of(params, inputs, some, len(drawn))
        nodes, weights = predictive_nodes(cloud, drawn, space.tensor(some[: len(drawn)]), self.rng)
        residuals = model.residuals(nodes)
        check = self.result.check or (cloud.z[:0], weights[:0], weights[:0])
        checked, shares, ratios = map(to_numpy, check)
        self.description = Description(
            posterior,
            peak,
            space.map.to_physical(to_numpy(nodes)),
            to_numpy(weights),
            residuals,
            model.likelihood.whiten(model.best_residuals[None])[0],
            Coverage(
                space.symmetry.permutations,
                self.result.unseen_share,
                space.map.to_physical(checked),
                shares,
                ratios,
            ),
            interpolation,
            [outputs[i] for i in used],
        )

    def _simulate_peak(self) -> Steps:
        self.has_run_peak, self.needs_all_rows = bool(self.remaining), True
        if self.remaining:
            latent = self.space.map
            peak = self.space.tensor(latent.to_latent(latent.as_rows(self.description.peak)))
            yield peak
        self.history[-1]["n_evals"] = self._budget - self.remaining
