"""What a Gaussian process asks of its kernel."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..least_squares import with_jacobian
from .optimisers import Bounds, Loss, quasi_newton

# Kernel values per block of a prediction, to stay in the processor's cache, and its fewest rows.
_BLOCK_ENTRIES, _FEWEST_ROWS = 100_000, 256


class Gram(NamedTuple):
    """The kernel matrix of some inputs, and the negative log prior of the hyperparameters.

    ``gradient(slope)`` is that of ``(slope * matrix).sum() + penalty`` by the hyperparameters,
    for a symmetric ``slope``.
    """

    matrix: Tensor
    penalty: Tensor
    gradient: Callable[[Tensor], Tensor]


class Covariance(ABC):
    """A kernel over inputs of shape (n, d), with its hyperparameters as one vector."""

    @abstractmethod
    def __call__(self, a: Tensor, b: Tensor) -> Tensor: ...

    @abstractmethod
    def diagonal(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def gram(self, x: Tensor) -> Gram: ...

    @abstractmethod
    def hyperparameters(self) -> tuple[np.ndarray, Bounds]:
        """Their values, and the lowest and highest that each may take."""

    @abstractmethod
    def load(self, hyperparameters: np.ndarray) -> None: ...

    def minimise(
        self, loss: Loss, start: np.ndarray, bounds: Bounds, n_steps: int
    ) -> tuple[float, np.ndarray]:
        """By the method that suits these hyperparameters: the least loss, and where it is."""
        return quasi_newton(loss, start, bounds, n_steps)

    def centred_at(self, centres: Tensor) -> Basis:
        return Basis(self, centres)


class Basis:
    """The kernel between any inputs and ``n`` fixed centres."""

    def __init__(self, kernel: Covariance, centres: Tensor) -> None:
        self._kernel, self._centres = kernel, centres

    def at(self, x: Tensor) -> Tensor:
        return self._kernel(x, self._centres)

    def with_slopes(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For a few rows of ``x`` at a time: the kernel, (m, n), and its slopes, (d, m, n)."""
        for block in blocks(x, len(self._centres) * x.shape[1]):
            values, slopes = with_jacobian(self.at, block)
            yield values, slopes.transpose(0, 1)


def blocks(x: Tensor, n_centres: int) -> tuple[Tensor, ...]:
    """The rows of ``x``, a few at a time."""
    return x.split(max(_FEWEST_ROWS, _BLOCK_ENTRIES // n_centres))
