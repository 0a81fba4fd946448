"""The curves that an inverse surrogate learns from, and what it makes of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.recombination import IndexedCovariance
from .._core.search import FEWEST_RUNS, Outputs
from .._statistics.latent import LatentSpace
from .._statistics.noise_rules import Experiments
from .._statistics.symmetry import Group
from .._statistics.tensors import to_numpy
from .curves.features import fit_features
from .curves.noise import CurveNoise, curve_noise, is_vague, levels_at
from .curves.observed import Observed
from .curves.rows import RowNoise, RowSummary
from .curves.summary import Summary, summarise
from .emulator import EmulatorTrainer
from .inputs import row_list
from .kronecker import KroneckerTrainer
from .model import InverseModel, Inverter
from .vicinity import Vicinity

MAX_TRAINING = 2048
_LIBRARY_SIZE, _FEWEST_TYPICAL = 720, 64


@dataclass(frozen=True, eq=False)
class Setup:
    """The checked arguments of a fit. ``n_initial`` is None if it makes no runs.

    ``curves``, (n, m), are given with their ``params``, (n, d), and the ``measured`` ones without.
    ``chosen`` are the parameters of the last fit's runs that were no draws from the prior.
    """

    design: np.ndarray
    experiments: Experiments
    features: Any
    noise: Any
    refined: bool
    n_initial: int | None
    curves: np.ndarray
    params: np.ndarray
    measured: np.ndarray
    shape: tuple[int, ...] | None
    groups: Sequence[Group]
    block_order: Callable[..., Any] | None
    chosen: np.ndarray | None

    def noise_of(self, curves: np.ndarray) -> RowNoise | CurveNoise:
        if self.features is None:
            return RowNoise.of(self.noise, self.design, self.experiments, curves)
        return curve_noise(self.noise, self.design, curves)


class TrainingSet:
    """The given curves, and then the simulated ones.

    Attributes
    ----------
    curves, params : ndarray of shape (n, m) and (n, d)
    z, failed : Tensor
        Their latent points, and those of the failed runs.
    is_from_prior : ndarray of shape (n,)
        Whether a run was drawn from the prior, and not chosen by the search.
    """

    def __init__(self, space: LatentSpace, setup: Setup) -> None:
        self._space, self._setup, self.shape = space, setup, setup.shape
        self.curves, self.params = setup.curves, setup.params
        self.z = space.tensor(space.map.to_latent(setup.params))
        self.failed, self.is_from_prior = self.z[:0], np.ones(len(self.z), dtype=bool)

    def add(self, z: Tensor, outputs: Outputs, is_from_prior: np.ndarray | None = None) -> None:
        curves, setup = [output for output in outputs if output is not None], self._setup
        succeeded = z.new_tensor([output is not None for output in outputs]).bool()
        self.failed = torch.cat([self.failed, z[~succeeded]])
        if not curves:
            return
        if not len(self.curves):
            self.shape = curves[0].shape
            self.curves = np.empty((0, curves[0].size))
        sizes = {self.curves.shape[1], *(curve.size for curve in curves)}
        if len(sizes) > 1 or curves[0].shape[:1] != (len(setup.design),):
            raise ValueError(
                f"The simulator must always give one row for each of the {len(setup.design)} "
                f"rows of design, but gave shapes {sorted({curve.shape for curve in curves})}."
            )
        if len(setup.measured) and setup.measured.shape[1] != curves[0].size:
            raise ValueError(
                f"The simulator gives {curves[0].size} values, but each curve in X has "
                f"{setup.measured.shape[1]}."
            )
        self.curves = np.vstack([self.curves, *(curve.ravel() for curve in curves)])
        self.params = np.vstack([self.params, self._space.map.to_physical(to_numpy(z[succeeded]))])
        self.z = torch.cat([self.z, z[succeeded]])
        drawn = np.ones(len(z), dtype=bool) if is_from_prior is None else is_from_prior
        self.is_from_prior = np.append(self.is_from_prior, drawn[to_numpy(succeeded)])

    def require_agreement(self, rows: np.ndarray, again: list[list[np.ndarray]]) -> None:
        """Refuse given curves that differ from the runs that were made ``again`` at their rows."""
        given = self.curves
        remedy = (
            "New simulations would not pass through the earlier steps of a Pipeline: move those "
            "steps into features=, or set simulator=None to train on the given curves alone."
        )
        noise = self._setup.noise_of(given)
        high = max(levels_at(scale, np.array([2.0]))[0] for scale in noise.scales)
        is_unknown = any(map(is_vague, noise.scales))
        spread = _size(given - np.nanmean(given, axis=0))
        scatter = max((_size(runs[0] - runs[-1]) for runs in again if runs), default=0.0)
        for row, runs in zip(rows, again, strict=True):
            if not runs:
                continue
            if runs[0].size != given.shape[1]:
                raise ValueError(
                    f"The simulator gives {runs[0].size} values, but each curve in X has "
                    f"{given.shape[1]}. {remedy}"
                )
            self.shape = runs[0].shape
            usual = 0.03 * spread if is_unknown else high * _size(noise.deviations_of(given[[row]]))
            allowed = 5 * (scatter + usual) + 1e-4 * spread
            if (gap := _size(runs[0].ravel() - given[row])) > allowed:
                raise ValueError(
                    f"Curve {row} of X differs from the simulator's at the same parameters by "
                    f"{gap:.3g} (RMS), where noise explains {allowed:.3g} at most. Check units, "
                    f"design and the columns of y. {remedy}"
                )

    def failing_regions(self) -> Tensor:
        """The failures with mostly failures around them. A lone one says nothing of its place."""
        failed = self._space.inputs(self.failed)
        if len(failed) < 6:
            return failed[:0]
        runs = torch.cat([failed, self._space.inputs(self.z)])
        nearest = torch.cdist(failed, runs).topk(8, largest=False).indices
        return failed[(nearest < len(failed)).sum(1) >= 7]


class Learner:
    """Makes a model of a growing training set.

    Attributes
    ----------
    features : Features
    usable : ndarray of bool
        Whether each training curve has finite features.
    rows : ndarray of int
        The training curves that the emulator holds.
    vicinity : Vicinity or None
        How near those are to the measured curves.
    """

    _summary: Summary | RowSummary

    def __init__(self, space: LatentSpace, setup: Setup, rng: np.random.Generator) -> None:
        self._space, self._setup, self._rng = space, setup, rng
        self.trainer, self._inverse = EmulatorTrainer(space.dim, space.device), KroneckerTrainer()

    def observe(self, curves: np.ndarray) -> Observed:
        return self._summary.observe(self.features, curves)

    def learn(self, training: TrainingSet, final: bool) -> InverseModel:
        setup, space = self._setup, self._space
        self.features = fit_features(
            setup.features, training.curves, training.params, training.shape or ()
        )
        white, vicinity = self._summarise(training.curves)
        z, components = training.z[self.rows.tolist()], white @ self._summary.basis
        n_outside = max(white.shape[1] - components.shape[1], 1)
        remainders = np.square(white - components @ self._summary.basis.T).sum(axis=1) / n_outside
        slack, reach, library = None, np.inf, space.design(_LIBRARY_SIZE, self._rng)
        if vicinity is not None:
            components, reach = vicinity.drawn_in(components), vicinity.reach
            slack, library = space.tensor(vicinity.slack), torch.cat([z, library])
        is_noisy = (self.rows < len(setup.curves)) & all(
            isinstance(scale, float) for scale in self._summary.noise.scales
        )
        if is_noisy.any() and not is_noisy.all():  # Simulations must not inherit their noise.
            slack = space.tensor(is_noisy * components.shape[1])
        # Runs that were chosen for being hard would tune the kernel away from ordinary curves.
        is_typical = training.is_from_prior[self.rows] | (vicinity is not None)
        typical = np.flatnonzero(is_typical | (is_typical.sum() < _FEWEST_TYPICAL))
        forward = self.trainer.fit(
            space.inputs(z), space.tensor(components), remainders, typical, slack, final
        )
        forward, inverse, scales = replace(forward, is_noisy=is_noisy), None, None
        if not setup.refined:
            inverse, scales = self._learn_inverse(training.curves[self.rows], components, z, final)
        return InverseModel(
            *(self._summary, forward, inverse, scales, to_numpy(space.symmetry.fold(library))),
            *(to_numpy(training.failing_regions()), vicinity is not None),
            *(reach, space.symmetry.groups),
        )

    def _summarise(self, curves: np.ndarray) -> tuple[np.ndarray, Vicinity | None]:
        """The whitened curves for the emulator, and how near they are to any measured ones."""
        measured, has_features = self._setup.measured, self._setup.features is not None
        usual = measured if len(measured) and not has_features else curves
        if isinstance(noise := self._setup.noise_of(usual), CurveNoise):
            self._summary, white = summarise(self.features, noise, curves)
        else:
            self._summary = RowSummary.unreduced(noise, usual)
            white = self._summary.whitened(curves)
        self.usable = np.isfinite(white).all(axis=1)
        if len(rows := np.flatnonzero(self.usable)) < FEWEST_RUNS:
            raise ValueError(f"Only {len(rows)} training curves lack no rows, and 3 are needed.")
        vicinity = None
        if len(measured):
            seen = self._summary.whitened(self.features(measured))
            if has_features and (bad := ~np.isfinite(seen).all(axis=1)).any():
                raise ValueError(f"features is not finite for the curves in {row_list(bad)} of X.")
            vicinity = Vicinity.of(white[rows], seen)
            kept = np.sort(np.argsort(-vicinity.weights, kind="stable")[:MAX_TRAINING])
            rows, vicinity = rows[kept], vicinity.of_runs(kept)
        elif len(rows) > MAX_TRAINING:
            rows = np.sort(self._rng.choice(rows, MAX_TRAINING, replace=False))
        self.rows, self.vicinity = rows, vicinity
        if isinstance(self._summary, Summary):
            return white[rows], vicinity
        weights = vicinity.weights if vicinity else 1 / self._summary.noise_sizes(curves[rows])
        self._summary = self._summary.reduced(curves[rows], weights)
        return self._summary.whitened(curves[rows]), vicinity

    def _learn_inverse(
        self, curves: np.ndarray, components: np.ndarray, z: Tensor, final: bool
    ) -> tuple[Any, np.ndarray]:
        """It learns from curves as they will be measured, and ignores what noise drowns."""
        noise = self._summary.noise
        noisy = self.features(noise.added_to(curves, self._rng) if noise.stated else curves)
        finite = np.isfinite(noisy).all(axis=1, keepdims=True)
        seen = np.where(finite, self._summary.components(np.nan_to_num(noisy)), components)
        visible = (components.std(axis=0) > 0.3).sum() if noise.stated else seen.shape[1]
        seen = seen[:, : np.clip(visible, 1, 2 * self._space.dim + 2)]
        scales = np.where(seen.std(axis=0) > 0, seen.std(axis=0), 1.0)
        targets = self._space.reported(z).clamp(-4, 4)
        return self._inverse.fit(self._space.tensor(seen / scales), targets, final).stored(), scales

    def uncertainty(self, inverter: Inverter, x: Tensor) -> tuple[Tensor, IndexedCovariance]:
        """What more runs can remove at emulator inputs, (n,), and its covariance among them."""
        predictor, model = inverter.forward.predictor, inverter.model
        if model.inverse is None or model.scales is None:
            sizes = predictor.standardised.square().sum(1)
            return (
                predictor.errors(x[None])[0][0] @ sizes
            ).sqrt(), self.trainer.gp.covariance_among(x)
        gp = model.inverse.on(x.device)
        x = predictor.mean(x[None])[0, :, : len(model.scales)] / self._space.tensor(model.scales)
        self._inverse.shared.condition(gp.inputs, gp.coefficients)
        return (
            gp.variances(x) @ gp.mixing.square().sum(1)
        ).sqrt(), self._inverse.shared.covariance_among(x)


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))
