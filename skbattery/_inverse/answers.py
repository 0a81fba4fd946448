"""One pass of a trained inverse surrogate over curves, with what there is to warn about."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from .._base.loop import one_thread
from .._statistics.tensors import to_numpy
from ..exceptions import NoiseModelWarning
from .curves.observed import Observed
from .inputs import row_list
from .model import Inverter, Located, Normals
from .posteriors.sampling import ENOUGH_DRAWS, Clouds
from .posteriors.tails import log_tail_weights

# The curves as the likelihood sees them, and their components, which the Kronecker GP takes.
Chunk = tuple[Observed, np.ndarray]


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighted parameters, (n_curves, n, d), of the curves at ``rows``."""

    rows: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def mean(self) -> np.ndarray:
        mean = (self.weights[:, None] @ self.values)[:, 0]
        return mean.clip(self.values.min(axis=1), self.values.max(axis=1))

    def covariance(self) -> np.ndarray:
        centred = self.values - self.mean()[:, None]
        return (centred * self.weights[..., None]).transpose(0, 2, 1) @ centred

    def quantiles(self, levels: Iterable[float]) -> np.ndarray:
        """Of shape (n_curves, d, n_levels)."""
        order = self.values.argsort(axis=1)
        weights = np.take_along_axis(self.weights[..., None], order, axis=1)
        below = weights.cumsum(axis=1) - weights / 2
        values = np.take_along_axis(self.values, order, axis=1)
        return np.array(
            [
                [np.interp(list(levels), *pair) for pair in zip(shares.T, rising.T, strict=True)]
                for shares, rising in zip(below, values, strict=True)
            ]
        )


class Answers:
    """Each method goes through ``chunks`` of curves once; :meth:`warn` then reports on them."""

    def __init__(self, inverter: Inverter, chunks: Iterable[Chunk], n_curves: int) -> None:
        self._inverter, self._chunks = inverter, chunks
        self._space, self._n = inverter.space, n_curves
        self._refined = inverter.model.inverse is None
        self.unfamiliar = np.zeros(n_curves, dtype=bool)
        self._rough = np.zeros(n_curves, dtype=bool)

    def located(self) -> Iterator[tuple[np.ndarray, Chunk, Located]]:
        first = 0
        for chunk in self._chunks:
            rows = first + np.arange(len(chunk[0]))
            located = self._inverter.locate(chunk[0])
            self.unfamiliar[rows], first = located.unfamiliar, rows[-1] + 1
            yield rows, chunk, located

    def _sampled(self, rows: np.ndarray, located: Located) -> Iterator[tuple[np.ndarray, Clouds]]:
        for clouds in located.clouds():
            own = rows[to_numpy(clouds.index)]
            self._rough[own] = to_numpy(clouds.effective_size) < ENOUGH_DRAWS / 4
            yield own, clouds

    def _clouds(self) -> Iterator[tuple[np.ndarray, Clouds]]:
        for rows, _, located in self.located():
            yield from self._sampled(rows, located)

    def _normals(self) -> Iterator[tuple[np.ndarray, Normals]]:
        for rows, (_, components), _ in self.located():
            yield rows, self._inverter.normals(components)

    def _log_tails(self, clouds: Clouds, curves: slice, z: Tensor) -> Tensor:
        factors = np.broadcast_to(self._inverter.model.tails, self._space.dim)
        if (factors == 1).all():
            return z.new_zeros(z.shape[:2])
        cloud, points = map(self._space.reported, (clouds.z[curves], z))
        return log_tail_weights(cloud, clouds.weights[curves], points, factors)

    def _physical(self, z: Tensor) -> np.ndarray:
        return self._space.map.to_physical(to_numpy(self._space.reported(z)))

    def as_reported(self, params: np.ndarray) -> np.ndarray:
        """With exchangeable blocks in the order of the answers."""
        if not self._space.symmetry.groups:
            return params
        return self._physical(self._space.tensor(self._space.map.to_latent(params)))

    def _draws(self) -> Iterator[Draws]:
        if self._refined:
            for rows, clouds in self._clouds():
                weights = clouds.weights * self._log_tails(clouds, slice(None), clouds.z).exp()
                yield Draws(rows, self._physical(clouds.z), to_numpy(weights))
            return
        for rows, normals in self._normals():
            values = self._physical(normals.cloud())
            yield Draws(rows, values, np.full(values.shape[:2], 1 / values.shape[1]))

    def collect(self, reduce: Callable[[Draws], tuple[np.ndarray, ...]]) -> list[np.ndarray]:
        """Apply ``reduce(draws)``, which gives arrays with one row per curve, to all curves."""
        with one_thread():
            parts = [(draws.rows, *reduce(draws)) for draws in self._draws()]
        rows, *columns = (np.concatenate(column) for column in zip(*parts, strict=True))
        return [column[rows.argsort()] for column in columns]

    def samples(self, curves: np.ndarray, n_samples: int, seed: int) -> np.ndarray:
        """Each curve has its own stream of random numbers, wherever it stands in the call."""

        def stream(row: int) -> np.random.Generator:
            return np.random.default_rng([seed, zlib.crc32(curves[row].tobytes())])

        draws = np.empty((self._n, n_samples, self._space.dim))
        with one_thread():
            if self._refined:
                for rows, clouds in self._clouds():
                    for i, row in enumerate(rows):
                        tails = partial(self._log_tails, clouds, slice(i, i + 1))
                        draws[row] = self._physical(clouds.draw(i, n_samples, stream(row), tails))
            else:
                for rows, normals in self._normals():
                    standard = [stream(row).standard_normal(draws.shape[1:]) for row in rows]
                    draws[rows] = self._physical(normals.place(np.array(standard)))
        return draws

    def log_evidence(self) -> np.ndarray:
        """The emulator's error is no excuse for a curve that the model cannot make."""
        values = np.empty(self._n)
        with one_thread():
            for rows, (observed, _), located in self.located():
                for own, clouds in self._sampled(rows, located):
                    values[own] = to_numpy(clouds.log_evidence)
                if (misfits := located.misfits).any():
                    trusted = self._inverter.locate(observed[misfits], trusting=True)
                    # The search seeks out the places where the emulator's error favours the curve.
                    luck = self._inverter.log_likelihood_std(observed[misfits], trusted)
                    for clouds in trusted.clouds():
                        own = rows[misfits][to_numpy(clouds.index)]
                        cautious = to_numpy(clouds.log_evidence - luck[clouds.index])
                        values[own] = np.minimum(values[own], cautious)
        return values

    def log_density(self, params: np.ndarray) -> np.ndarray:
        """Of each curve's posterior at its row of ``params``, in physical units."""
        space = self._space
        z = space.reported(space.tensor(space.map.to_latent(params)))
        values = space.map.log_jacobian(params)
        with one_thread():
            if self._refined:
                for rows, clouds in self._clouds():
                    own = z[rows.tolist(), None]
                    joint = clouds.targets.log_joint(own) + self._log_tails(
                        clouds, slice(None), own
                    )
                    values[rows] += to_numpy(joint[:, 0] - clouds.log_evidence)
                return values + np.log(space.symmetry.order)
            for rows, normals in self._normals():
                values[rows] += to_numpy(normals.log_density(z[rows.tolist()]))
        return values

    def warn(self) -> None:
        if self.unfamiliar.any():
            remedy = "Fit with them too, or check" if self._inverter.model.steered else "Check"
            warnings.warn(
                f"{self._listed(self.unfamiliar)} unlike anything in training, so their "
                f"parameters and intervals mean little. {remedy} units, design, noise and the "
                "prior's range. is_unfamiliar(X) marks them.",
                NoiseModelWarning,
                stacklevel=3,
            )
        if (rough := self._rough & ~self.unfamiliar).any():
            warnings.warn(
                f"{self._listed(rough)} left with fewer than {ENOUGH_DRAWS // 4} effective "
                "draws, so their results are rough. SoberCalibrator can fit them one by one.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _listed(self, mask: np.ndarray) -> str:
        return f"{mask.sum()} of {self._n} curves ({row_list(mask)}) are"
