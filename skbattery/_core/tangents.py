"""Gauss-Newton steps that reuse a Jacobian, which costs an emulator five times its values."""

from __future__ import annotations

from typing import Protocol

from torch import Tensor

from .least_squares import Linearised


class TangentModel(Protocol):
    """Whitened residuals, (n, k), of latent points, (n, d), and their slopes, (n, d, k)."""

    def coordinates(self, z: Tensor) -> Tensor: ...

    def with_slopes(self, z: Tensor) -> tuple[Tensor, Tensor]: ...

    def linearised(self, z: Tensor, coordinates: Tensor, slopes: Tensor) -> Linearised: ...


class Tangents:
    """The slopes that each of several paths has last taken. They start with those given."""

    def __init__(self, model: TangentModel, slopes: Tensor) -> None:
        self._model, self._slopes = model, slopes

    @classmethod
    def at(cls, model: TangentModel, z: Tensor) -> Tangents:
        return cls(model, model.with_slopes(z)[1])

    def branch(self, parents: Tensor) -> Tangents:
        """New paths, each of which starts with the slopes of one of these."""
        return Tangents(self._model, self._slopes[parents])

    def linearise(self, z: Tensor, paths: Tensor, anew: bool) -> Linearised:
        """The cost is always exact. Unless taken ``anew``, its derivatives are approximate."""
        if anew:
            coordinates, self._slopes[paths] = self._model.with_slopes(z)
        else:
            coordinates = self._model.coordinates(z)
        return self._model.linearised(z, coordinates, self._slopes[paths])
