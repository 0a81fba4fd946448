"""A gpytorch kernel, with its constraints and priors, differentiated by autograd."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._statistics.tensors import to_numpy, to_tensor
from .covariance import Covariance, Gram
from .matern import Matern

# A limit itself may be singular, as a length scale of zero is. Tuning stays this far inside.
_MARGIN = 1e-6
# Inputs have a spread near one, so these lengths range from all but white to all but constant.
_LOG_LENGTH_RANGE = (math.log(0.01), math.log(200.0))
# A weak normal prior on the log lengths settles those that few runs leave open.
_LOG_LENGTH_MEAN, _LOG_LENGTH_STD = 1, 2.0


class Wrapped(Covariance):
    """A copy of a user's kernel, which is the attribute ``module``."""

    def __init__(self, module: Any, device: torch.device) -> None:
        with device:
            self.module = copy.deepcopy(module)
        self.module.to(device=device, dtype=torch.float64)
        _move_within_limits(self.module)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self.module(a, b).to_dense()

    def diagonal(self, x: Tensor) -> Tensor:
        return self.module(x, diag=True)

    def _penalty(self, zero: Tensor) -> Tensor:
        priors = self.module.named_priors()
        terms = (prior.log_prob(value(module)).sum() for _, module, prior, value, _ in priors)
        return -sum(terms, zero)

    def gram(self, x: Tensor) -> Gram:
        with torch.enable_grad():
            matrix, penalty = self(x, x), self._penalty(x.new_zeros(()))

        def gradient(slope: Tensor) -> Tensor:
            if not (parameters := self._parameters()):
                return slope.new_empty(0)
            with torch.enable_grad():
                parts = torch.autograd.grad((matrix * slope).sum() + penalty, parameters)
            return torch.cat([part.flatten() for part in parts])

        return Gram(matrix.detach(), penalty.detach(), gradient)

    def _parameters(self) -> list[Tensor]:
        return [parameter for parameter in self.module.parameters() if parameter.requires_grad]

    def hyperparameters(self) -> tuple[np.ndarray, list[tuple[float, float]]]:
        return _flattened(self._parameters()), _limits(self.module)

    def load(self, hyperparameters: np.ndarray) -> None:
        first = 0
        for parameter in self._parameters():
            values = hyperparameters[first : (first := first + parameter.numel())]
            parameter.data = to_tensor(values, parameter.device).view_as(parameter)


class Stationary(Wrapped):
    """The ARD Matérn kernel of order ``order + 1/2``."""

    def __init__(self, dim: int, device: torch.device, order: int = 2) -> None:
        with device:
            super().__init__(Matern(dim, order), device)
        # Longer than the typical distance between two points, √(2 dim): a smooth first guess.
        self.module.raw_lengthscale.data.fill_(math.log(2 * math.sqrt(dim)))

    @property
    def lengths(self) -> Tensor:
        return self.module.lengthscale.detach().flatten()

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self.module.forward(a, b)

    def diagonal(self, x: Tensor) -> Tensor:
        return torch.ones_like(x[:, 0])

    def _penalty(self, zero: Tensor) -> Tensor:
        offsets = self.module.raw_lengthscale - _LOG_LENGTH_MEAN
        return offsets.square().sum() / (2 * _LOG_LENGTH_STD**2)

    def hyperparameters(self) -> tuple[np.ndarray, list[tuple[float, float]]]:
        values = _flattened(self._parameters())
        return values, [_LOG_LENGTH_RANGE] * len(values)


def _flattened(tensors: Any) -> np.ndarray:
    return np.concatenate([np.empty(0), *(to_numpy(tensor).ravel() for tensor in tensors)])


def _limits(kernel: Any) -> list[tuple[float, float]]:
    """The constraints that gpytorch leaves to the optimiser: those with ``transform=None``."""
    limits: list[tuple[float, float]] = []
    for _, low, high in _with_limits(kernel):
        margin = _MARGIN * (high - low).clamp(max=1)
        limits += zip(
            (low + margin).ravel().tolist(), (high - margin).ravel().tolist(), strict=True
        )
    return limits


def _move_within_limits(kernel: Any) -> None:
    """A raw value starts at zero, wherever its limits are, and on a limit tuning may get stuck."""
    for parameter, low, high in _with_limits(kernel):
        step = ((high - low) / 2).clamp(max=1)
        value = parameter.data
        parameter.data = value.where(value > low, low + step).where(value < high, high - step)


def _with_limits(kernel: Any) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    for _, parameter, constraint in kernel.named_parameters_and_constraints():
        if parameter.requires_grad:
            is_free = constraint is None or constraint.enforced
            low, high = (-math.inf, math.inf) if is_free else constraint
            zeros = torch.zeros_like(parameter)
            yield parameter, zeros + low, zeros + high
