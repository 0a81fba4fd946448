"""The residual vectors of a search's runs, and their principal components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._statistics.likelihood import ResidualLikelihood
from ..._statistics.tensors import to_numpy
from .. import tuning

_BLOCK_ENTRIES = 2_000_000
# Of many long runs, only so many components are sought, in so many passes.
_SUBSPACE, _N_ITERATIONS = 3 * tuning.MAX_COMPONENTS // 2, 2


class Residuals:
    """Holds flat outputs, and forms their residuals in blocks, so that long ones stay cheap."""

    def __init__(self, observed: np.ndarray, likelihood: ResidualLikelihood) -> None:
        self.observed, self.likelihood = observed, likelihood
        self.outputs: list[np.ndarray] = []

    def of(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        # Diverged solutions must not overflow when squared.
        return np.clip(np.stack(outputs) - self.observed, -1e50, 1e50)

    def find_ordinary_range(self, n_guided: int) -> None:
        """From the first runs: the best residuals, and how far from them others ordinarily lie.

        So many were guided to the posterior. Beside those, every other would seem to diverge.
        """
        first = self.outputs[: tuning.N_FIRST_RUNS]
        self._anchor = min((self.of([o])[0] for o in first), key=lambda r: float(r @ r))
        distances = [np.linalg.norm(self.of([o])[0] - self._anchor) for o in first]
        others = np.sort(distances)[min(n_guided, len(first) // 2) :]
        typical = float(np.quantile(others, tuning.TYPICAL_QUANTILE))
        typical = max(typical, float(np.linalg.norm(self._anchor)))
        self._ordinary = tuning.DIVERGED * typical or np.inf

    def rows(self, indices: Any) -> np.ndarray:
        """Residuals of held runs. Diverging ones are drawn in, or they would drown all others.

        They move towards a real run. Towards zero, they would teach that noise can be fitted.
        """
        rows = self.of([self.outputs[i] for i in indices])
        excess = np.linalg.norm(rows - self._anchor, axis=1) / self._ordinary
        far = excess > 1
        factor = (2 - 1 / excess[far, None]) / excess[far, None]
        rows[far] = self._anchor + factor * (rows[far] - self._anchor)
        return rows

    def _blocks(self) -> list[range]:
        size, n_held = max(1, _BLOCK_ENTRIES // len(self.observed)), len(self.outputs)
        return [range(i, min(i + size, n_held)) for i in range(0, n_held, size)]

    def misfits(self) -> np.ndarray:
        """Each held run's sum of squared whitened residuals."""
        whitened = (self.likelihood.whiten(self.rows(block)) for block in self._blocks())
        return np.concatenate([(w * w).sum(1) for w in whitened])

    def decompose(self, misfit: Tensor) -> tuple[np.ndarray, Tensor]:
        """A basis that is orthonormal once whitened, (k, n_entries), and coordinates, (n, k).

        Uncentred, the span holds the data's own misfit, so what it leaves out of a residual
        enters the likelihood only at second order. Poor runs are scaled down to count less.
        """
        whitened = np.empty((len(self.outputs), len(self.observed)))
        for block in self._blocks():
            whitened[block] = self.likelihood.whiten(self.rows(block))
        rows = torch.as_tensor(whitened, device=misfit.device)
        weight = 1 / (1 + ((misfit - misfit.min()) / tuning.POOR_MISFIT).sqrt())
        rows *= weight[:, None]
        values, vectors, rest = _leading_eigenpairs(rows)
        needed = rest + values.clamp(min=0).cumsum(0) > tuning.TRUNCATION**2 * len(rows)
        needed &= values > 1e-13 * values[-1]
        n_components = min(max(int(needed.sum()), 1), tuning.MAX_COMPONENTS)
        vectors = vectors[:, -n_components:]
        singular = values[-n_components:].clamp(min=1e-200).sqrt()
        recipe = to_numpy((vectors * weight[:, None] / singular).T)
        basis = np.zeros((n_components, len(self.observed)))
        for block in self._blocks():
            basis += recipe[:, block] @ self.rows(block)
        return basis, vectors * singular / weight[:, None]


def _leading_eigenpairs(rows: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """Of ``rows @ rows.T``, in rising order, and the sum of the eigenvalues that are left out."""
    if min(rows.shape) <= 2 * _SUBSPACE and rows.shape[1] >= len(rows):
        values, vectors = torch.linalg.eigh(rows @ rows.T)
        return values, vectors, 0.0
    projected = rows
    if min(rows.shape) > 2 * _SUBSPACE:  # Subspace iteration, from runs of all ranks.
        axes = rows[torch.linspace(0, len(rows) - 1, _SUBSPACE, device=rows.device).long()].T
        for _ in range(_N_ITERATIONS):
            axes = rows.T @ torch.linalg.qr(rows @ axes).Q
        projected = rows @ torch.linalg.qr(axes).Q
    values, vectors = torch.linalg.eigh(projected.T @ projected)
    rest = (rows.square().sum() - projected.square().sum()).clamp(min=0)
    return values, projected @ vectors / values.clamp(min=1e-300).sqrt(), rest
