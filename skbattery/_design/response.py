"""How a test's readings depend on the parameters, as learned from a few runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._core.gp import SharedKernelGP
from .._core.kernels.tilted_sum import TiltedSum
from .._core.tuning import FIRST_NUGGET, FIRST_RATE
from .._statistics.tensors import CPU
from .belief import Belief

# Directions in which the readings vary by less than this share of their noise are dropped.
_FAINT, _MAX_DIRECTIONS = 0.02, 40
# A response is linear if that misses it by less than this, in deviations of the noise.
_LINEAR = 0.02
_TUNING_STEPS = 30
# A run that the others miss by more deviations than this may be passed over, by up to this nugget.
_STRAY, _MOST_NUGGET = 3.0, 1e3
# A power of 1/2 would take an emulator's errors for true noise. That loses about as much real
# information as a power of 0 invents.
_DAMPING = 0.25

# Maps latent points, (..., d), to readings in deviations of their noise, (..., k).
Response = Callable[[Tensor], Tensor]


def emulated(
    beliefs: Sequence[Belief], points: Sequence[Tensor], readings: Tensor
) -> tuple[list[Response], list[Response]]:
    """Each model's response, and a cautious one. ``readings`` holds the runs of all in turn.

    An emulator's wiggles would pass for information, so its errors count as noise. Those of the
    response are the smaller half of them, and those of the cautious one are all.
    """
    inputs = [belief.standardised(z) for belief, z in zip(beliefs, points, strict=True)]
    each = _leading_directions(readings).split([*map(len, points)])
    functions, errors = zip(*map(_emulator, inputs, each), strict=True)

    def response(model: int, damping: Tensor, z: Tensor) -> Tensor:
        found = functions[model](beliefs[model].standardised(z.flatten(0, -2)))
        return (found @ damping).unflatten(0, z.shape[:-1])

    def damped_by(misses: Tensor) -> list[Response]:
        squares, axes = torch.linalg.eigh(misses.T @ misses / len(misses))
        damping = axes * (1 + squares.clamp(min=0)) ** -_DAMPING @ axes.T
        return [partial(response, model, damping) for model in range(len(beliefs))]

    smaller = [one[one.norm(dim=1).argsort()[: len(one) // 2]] for one in errors]
    return damped_by(torch.cat(smaller)), damped_by(torch.cat(errors))


def _leading_directions(readings: Tensor) -> Tensor:
    """The principal components of (n_runs, n_values), the largest first."""
    centred = readings - readings.mean(0)
    squares, vectors = (one.flip(-1) for one in torch.linalg.eigh(centred @ centred.T))
    # The eigenvalues of a Gram matrix are exact only to a share of the largest.
    is_seen = squares > max(_FAINT**2 * len(centred), 1e-14 * float(squares[0]))
    n_kept = min(max(int(is_seen.sum()), 1), _MAX_DIRECTIONS)
    return (vectors * squares.clamp(min=0).sqrt())[:, :n_kept]


def _emulator(inputs: Tensor, readings: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """A plane or else a Gaussian process through the runs, and its error on each."""
    design = torch.cat([inputs, torch.ones_like(inputs[:, :1])], 1)
    plane = torch.linalg.lstsq(design, readings, driver="gelsd").solution
    if (errors := readings - design @ plane).square().sum(1).mean() <= _LINEAR**2:
        return lambda x: torch.addmm(plane[-1], x, plane[:-1]), errors

    process = SharedKernelGP(TiltedSum(inputs.shape[1], CPU, FIRST_RATE), FIRST_NUGGET)

    def errors_after_tuning(doubts: Tensor | None) -> Tensor:
        process.tune(inputs, readings, doubts, _MOST_NUGGET, _TUNING_STEPS)
        process.condition(inputs, readings, doubts)
        return process.held_out()[0]

    # Runs that fall off a cliff, as at a cut-off, would bend the emulator everywhere.
    squares = errors_after_tuning(None).square().sum(1)
    doubts = squares / squares.max() if squares.max() > _STRAY**2 else None
    return process.mean_at, errors_after_tuning(doubts)
