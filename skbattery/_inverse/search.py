"""Active learning of an inverse surrogate."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.emulators.feasibility import Feasibility
from .._core.recombination import select_batch
from .._core.search import FEWEST_RUNS, Outputs, Search, Steps
from .._statistics.latent import LatentSpace
from .._statistics.symmetry import within_limit
from .._statistics.tensors import to_numpy
from . import held_back
from .emulator import some_rows
from .model import Inverter
from .steering import Steering
from .training import Learner, Setup, TrainingSet

_N_CANDIDATES = 2048
_N_PROBES = 3


class InverseSearch(Search):
    """SOBER over the whole prior, or over the posteriors of measured curves.

    Attributes
    ----------
    training : TrainingSet
    learner : Learner
    model, held_back
        The result, once there is one.
    unresolved : ndarray of bool
        The measured curves for which the emulator is not yet exact.
    """

    def __init__(
        self, space: LatentSpace, batch_size: int, rng: np.random.Generator, setup: Setup
    ) -> None:
        super().__init__(space, batch_size, rng)
        space.symmetry, space.block_order = within_limit(space.dim, setup.groups), setup.block_order
        self.setup, self.n_rounds = setup, 0
        self.training = TrainingSet(space, setup)
        self.learner = Learner(space, setup, rng)
        self.unresolved = np.zeros(len(setup.measured), dtype=bool)

    def steps(self, z: Tensor, outputs: Outputs) -> Steps:
        training, levels = self.training, None
        if self.setup.n_initial is not None:
            if len(training.curves):
                z, outputs = yield from self._compare_with_given(z, outputs)
            training.add(z, outputs, self._were_from_prior(z))
            missing = self.setup.n_initial - training.is_from_prior.sum() - len(training.failed)
            training.add(*(yield from self.explore(int(missing), len(training.curves))))
        if len(training.curves) < FEWEST_RUNS:
            return
        if len(self.setup.measured):
            inverter, levels = yield from self._follow_measured()
        else:
            while self.setup.n_initial is not None and self.remaining:
                yield from self._simulate(self._choose(min(self.batch_size, self.remaining)))
            inverter = Inverter(self.learner.learn(training, final=True), self.space)
        self._finish(inverter, levels)

    def _were_from_prior(self, z: Tensor) -> np.ndarray:
        """Which of a warm start's runs the last fit did not choose."""
        if self.setup.chosen is None or not len(self.setup.chosen):
            return np.ones(len(z), dtype=bool)
        chosen = self.space.tensor(self.space.map.to_latent(self.setup.chosen))
        return to_numpy(torch.cdist(z, chosen, p=np.inf).amin(1) > 1e-6)

    def _simulate(self, batch: Tensor) -> Steps:
        self.training.add(batch, (yield batch), np.zeros(len(batch), dtype=bool))
        self.n_rounds += 1

    def _follow_measured(self) -> Generator[Tensor, Outputs, tuple[Inverter, np.ndarray]]:
        """Simulate where the measured curves lie, until the emulator is exact for all of them."""
        steering, final = Steering(len(self.setup.measured), self.rng), not self.remaining
        while True:
            model = self.learner.learn(self.training, final)
            inverter = Inverter(steering.with_modes(model), self.space)
            steering.survey(inverter, self.learner.observe, self.setup.measured, final)
            self.unresolved = steering.unresolved
            self.status = {"curves left": str(self.unresolved.sum())}
            if self.remaining and self.unresolved.any():
                size = min(self.batch_size, self.remaining)
                yield from self._simulate(steering.batch(inverter, self.learner.trainer.gp, size))
            elif final:
                return Inverter(steering.with_modes(model), self.space), steering.levels
            final = not (self.remaining and self.unresolved.any())

    def _compare_with_given(
        self, z: Tensor, outputs: Outputs
    ) -> Generator[Tensor, Outputs, tuple[Tensor, Outputs]]:
        """Simulate a few given parameters again, and return the other earlier runs.

        The first is simulated twice, which shows the scatter of a stochastic simulator.
        """
        given = self.training.z
        rows = np.unique(np.linspace(0, len(given) - 1, _N_PROBES).astype(int))
        probes = given[[rows[0], *rows]]
        is_probe = ((z[:, None] - probes).abs().amax(2) < 1e-6).any(1)
        if not is_probe.any() and self.remaining >= len(probes):
            z, outputs = torch.cat([z, probes]), outputs + (yield probes)
        matches = to_numpy((z[:, None] - probes[1:]).abs().amax(2) < 1e-6)
        again = [
            [
                output
                for output, hit in zip(outputs, hits, strict=True)
                if hit and output is not None
            ]
            for hits in matches.T
        ]
        self.training.require_agreement(rows, again)
        others = np.flatnonzero(~matches.any(axis=1)).tolist()
        return z[others], [outputs[i] for i in others]

    def _choose(self, size: int) -> Tensor:
        """A batch from the whole prior, where more runs can remove most uncertainty."""
        inverter = Inverter(self.learner.learn(self.training, final=False), self.space)
        z = self.space.design(max(_N_CANDIDATES, 8 * size), self.rng)
        x, predictor = self.space.inputs(z), inverter.forward.predictor
        failed = self.space.inputs(self.training.failed)
        chances = Feasibility(predictor.inputs, failed).log_probability(x).exp()
        weights = chances * (chances >= 0.5 * chances.max())
        weights = weights / weights.sum()
        uncertainty, covariance = self.learner.uncertainty(inverter, x)
        self.status = {"uncertainty": f"{float(weights @ uncertainty):.2g}"}
        # The objective does not heed small weights, so it must know the chances itself.
        return z[select_batch(covariance, weights, size, self.rng, chances * uncertainty)[0]]

    def _finish(self, inverter: Inverter, levels: np.ndarray | None) -> None:
        """``levels`` are those of the measured curves' noise, which the held-back runs get too."""
        model, rows = inverter.model, self.learner.rows
        runs = np.flatnonzero(self.training.is_from_prior[rows])
        runs = runs[some_rows(len(runs), held_back.MAX_HELD_BACK)]
        if self.learner.vicinity is not None:
            runs = self.learner.vicinity.nearest(held_back.MAX_HELD_BACK // 4, self.rng)
        levels = None if levels is None else self.rng.choice(levels, len(runs))
        clean = self.training.curves[rows[runs]]
        noisy = model.summary.noise.added_to(clean, self.rng, levels)
        own_noise = to_numpy(inverter.forward.predictor.own_noise)
        noisy = clean + (noisy - clean) * np.sqrt(1 - own_noise[runs, None])
        observed = self.learner.observe(noisy)
        finite = np.flatnonzero(np.isfinite(observed.values).all(axis=(1, 2)))
        observed, runs = observed[finite], runs[finite]
        if model.inverse is None:
            z = self.training.z[rows[runs].tolist()]
            scores, errors = held_back.of_emulator(inverter, observed, runs, z)
        else:
            scores = held_back.of_kronecker(model.inverse.on(self.space.device), runs)
            errors = inverter.locate(observed, torch.tensor(runs, device=self.space.device)).error
        # Steered runs are no draws from the prior, so even exact intervals may miss them.
        error = float(np.median(errors)) if model.inverse is None else np.inf
        tails = 1.0 if model.steered else held_back.tail_factors(scores, error)
        self.held_back = held_back.HeldBack.of(scores / tails, errors)
        self.model = replace(model, widening=inverter.widening, tails=tails)
