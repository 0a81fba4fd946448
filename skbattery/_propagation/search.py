"""Expectation propagation, with one search for a posterior per site update."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._calibration import EvidenceSearch
from .._core.results import exact_normal
from .._core.sampling import Cloud, Sampler
from .._core.search import Outputs, Search, Steps
from .._statistics.latent import LatentSpace
from .._statistics.likelihood import ResidualLikelihood
from .._statistics.mixture import Mixture, fit_mixture
from .._statistics.noise_rules import Key, Series
from .._statistics.tensors import resample
from .sites import Sites, change_between, update_dampening

_TOL = 0.05
_N_CHECKS = 32
# Undampened passes end once one moves the posterior by fewer deviations than this.
_SETTLED = 0.25
# An emulated log-likelihood is a guess beyond this deviation; so much mass may be left out for it.
_GUESSED, _STRAY_SHARE = 30.0, 0.05


@dataclass(frozen=True, eq=False)
class Site:
    """A part of the data, flattened, whose noise is independent of the other parts'."""

    name: str
    observed: np.ndarray
    series: list[Series]


# One simulation's values for each site, or None if it failed.
Parts = list[np.ndarray] | None


class _CavitySpace(LatentSpace):
    """The prior's coordinates and emulator inputs, with a cavity in place of its density."""

    def __init__(self, space: LatentSpace, cavity: Mixture) -> None:
        super().__init__(space.prior, space.device)
        self.gaussian = cavity

    def log_prior(self, z: Tensor) -> Tensor:
        return self.gaussian.log_density(z)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return self.gaussian.sample(n, rng)

    def design(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draws from the cavity, or from the prior where that would leave its bulk."""
        z = self.sample(n, rng)
        return z.where((z.abs() < 5).all(1, keepdim=True), super().design(n, rng))


class PropagationSearch(Search):
    """Passes over the sites. One simulation serves them all, so each update starts from all runs.

    Attributes
    ----------
    factors : Sites
    searches : dict of int to EvidenceSearch
        The latest finished search of each site.
    checks : list
        The parts of simulations at draws from the final posterior.
    doubts : list of str
    """

    def __init__(
        self,
        space: LatentSpace,
        batch_size: int,
        rng: np.random.Generator,
        *,
        sites: Sequence[Site],
        split: Callable[[np.ndarray], Parts],
        n_passes: int,
        final_dampening: float,
    ) -> None:
        super().__init__(space, batch_size, rng)
        self.sites, self._split, self._n_passes = sites, split, n_passes
        self.dampening = update_dampening(final_dampening, len(sites), n_passes)
        # The last factor is for whatever is not normal about the prior.
        self.factors = Sites(space.gaussian, len(sites) + 1)
        self.searches: dict[int, EvidenceSearch] = {}
        self.history: list[dict[str, float]] = []
        self.checks: list[Parts] = []
        self._parts: list[Parts] = []
        self.doubts: list[str] = []

    def steps(self, z: Tensor, outputs: Outputs) -> Steps:
        self._z = z[:0]
        self._keep(z, outputs)
        n_checks = min(_N_CHECKS, self.remaining // 4)
        size = min(max(32, 8 * self.space.dim) - len(z), self.remaining // 3)
        self._keep(*(yield from self.explore(size, sum(o is not None for o in outputs))))
        n_sites, change = len(self.sites), np.inf
        for n_done in range(self._n_passes):
            if not self.dampening:
                self.doubts = []  # This pass replaces every site.
            before = self.factors.posterior()
            for j in range(n_sites):
                self.status = {"pass": f"{n_done + 1}", "site": f"{j + 1}/{n_sites}"}
                n_left = (self._n_passes - n_done) * n_sites - j
                yield from self._update(j, self._allowance(self.remaining - n_checks, n_left))
            if self.space.map.dependences:
                self._update_prior()
            change = change_between(before, self.factors.posterior())
            self.history.append({"n_evals": len(self._z), "change": change})
            if not self.dampening and change < _SETTLED:
                break
        is_alone = n_sites == 1 and not self.space.map.dependences
        if not self.dampening and change >= _SETTLED and not is_alone:
            self.doubts.append(
                f"the last pass still moved the posterior by {change:.2g} standard deviations"
            )
        if n_checks := min(n_checks, self.remaining):
            draws = self.factors.posterior().sample(n_checks, self.rng)
            self.checks = self._keep(draws, (yield draws))

    @property
    def likelihood_weight(self) -> float:
        """Each pass closes the same share of the gap between a site and its likelihood."""
        return 1 - self.dampening ** len(self.history)

    def noise_of(self, j: int) -> tuple[dict[Key, dict[str, float]], np.ndarray]:
        """A site's estimated noise, and the whitened residuals of the run that fits it best."""
        emulator, cloud = self.searches[j].emulator, self.searches[j].result.cloud
        residuals = emulator.residuals(cloud.z[resample(cloud.weights, _N_CHECKS, self.rng)])
        weights = np.full(_N_CHECKS, 1 / _N_CHECKS)
        whitened = emulator.likelihood.whiten(emulator.best_residuals[None])[0]
        return emulator.likelihood.estimates(residuals, weights), whitened

    def non_normality(self) -> float:
        """The deviation of log(true / normal posterior) over the checks, in nats."""
        z = self._z[len(self._z) - len(self.checks) :]
        log_ratio = self.space.log_prior(z) - self.factors.posterior().log_density(z)
        for j, search in self.searches.items():
            log_likelihood = search.emulator.true_log_likelihood(_values_of(j, self.checks))
            log_ratio += self.likelihood_weight * log_likelihood
        log_ratio = log_ratio[log_ratio.isfinite()]
        return float(log_ratio.std()) if len(log_ratio) > 1 else math.nan

    def _keep(self, z: Tensor, outputs: Outputs) -> list[Parts]:
        parts = [None if output is None else self._split(output) for output in outputs]
        self._z, self._parts = torch.cat([self._z, z]), self._parts + parts
        return parts

    def _allowance(self, available: int, n_updates: int) -> int:
        """Early updates search the widest regions, so they get what later ones can spare."""
        # Where all has been simulated already, an update still takes a round and a check.
        least = self.whole_batches(16) + self.whole_batches(_N_CHECKS)
        spare = min(available - least * (n_updates - 1), available // 2)
        return max(available // n_updates, spare, 0)

    def _update(self, j: int, allowance: int) -> Steps:
        site = self.sites[j]
        search = EvidenceSearch(
            _CavitySpace(self.space, self.factors.cavity(j)),
            self.batch_size,
            self.rng,
            observed=site.observed,
            likelihood=ResidualLikelihood(site.series),
            tol=_TOL,
            declared=None,
            start=None,
            acquisition="uncertainty",
            kernel=None,
        )
        yield from self._delegate(search, j, allowance)
        if not hasattr(search, "result"):
            return
        self.searches[j], result = search, search.result
        doubts = list(result.doubts)
        tilted = _moments(result.cloud, search.emulator.log_likelihood_std(result.cloud.z))
        if not self.factors.update(j, tilted, result.log_evidence, self.dampening):
            doubts.append("its update was cut short to keep the precision positive")
        if doubts:
            self.doubts.append(f"for {site.name} in pass {len(self.history) + 1}, {doubts[0]}")

    def _delegate(self, search: Search, j: int, allowance: int) -> Steps:
        """Like ``yield from``, but the inner search sees only its site and its allowance."""
        search.remaining = allowance
        steps = search.steps(self._z, _values_of(j, self._parts))
        batch = next(steps, None)
        while batch is not None:
            parts = self._keep(batch, (yield batch))
            search.remaining -= len(batch)
            try:
                batch = steps.send(_values_of(j, parts))
            except StopIteration:
                return

    def _update_prior(self) -> None:
        j, space = len(self.sites), self.space
        cavity = self.factors.cavity(j)

        def log_tilted(z: Tensor) -> Tensor:
            return cavity.log_density(z) + space.log_prior(z) - space.gaussian.log_density(z)

        sampler = Sampler(_CavitySpace(space, cavity), log_tilted, self.rng)
        mixture = sampler.temper(sampler.proposal((1.0, cavity)), 1000)[1]
        cloud = sampler.integrate(mixture, None, _TOL / 4)[0]
        if not self.factors.update(j, _moments(cloud), cloud.log_integral, 0.0):
            self.doubts.append("the prior's update was cut short to keep the precision positive")


def _values_of(site: int, runs: Sequence[Parts]) -> Outputs:
    return [None if parts is None else parts[site] for parts in runs]


def _moments(cloud: Cloud, std: Tensor | None = None) -> Mixture:
    """Mean and covariance, without the few draws whose likelihood the emulator only guesses.

    ``std`` is the deviation of the emulated log-likelihood at each draw. Far from all runs, the
    emulator can invent a mode too light for the check, yet enough to ruin a variance.
    """
    weights = cloud.weights
    if std is not None and float(weights[std > _GUESSED].sum()) < _STRAY_SHARE:
        weights = weights * (std <= _GUESSED)
    return exact_normal(cloud, fit_mixture(cloud.z, weights, 1, n_steps=0))
