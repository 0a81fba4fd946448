"""What the one propose, simulate, update loop asks of a method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator

import numpy as np
import torch
from torch import Tensor

from .._statistics.latent import LatentSpace
from .._statistics.prior import JointPrior

# One entry per point of a batch: the simulator's output, or None where it failed.
Outputs = list[np.ndarray | None]
# A generator that yields batches of latent points, (m, d), and is sent their outputs.
Steps = Generator[Tensor, Outputs, None]

# No emulator can be fitted to fewer successful runs.
FEWEST_RUNS = 3
# A smaller batch of a first design says too little for the round that it takes.
_SMALLEST_DESIGN = 8


class Search(ABC):
    """Chooses simulations and learns from them. The loop runs them.

    Given the same generator and outputs it must make the same proposals, because checkpoints
    and ask-and-tell resume by replaying it.

    Attributes
    ----------
    remaining : int
        Simulations left in the budget. The loop keeps it current, and no batch may exceed it.
    status : dict of str to str
        Shown beside the progress bar.
    n_own_runs : int
        Simulations that it has made itself, which only a search with no emulator does.
    on_own_runs : callable
        The loop's, which is told of their number as they are made.
    needs_all_rows : bool
        Whether the batches from now on must be simulated at all rows of the data.
    """

    def __init__(self, space: LatentSpace, batch_size: int, rng: np.random.Generator) -> None:
        self.space, self.batch_size, self.rng = space, batch_size, rng
        self.remaining = 0
        self.status: dict[str, str] = {}
        self.n_own_runs, self.needs_all_rows = 0, False
        self.on_own_runs: Callable[[int], object] = int
        # The runs of ``explore`` that came from its ``start``, and not from the prior.
        self.n_guided = 0

    def count_own_runs(self, n: int) -> None:
        self.n_own_runs, self.remaining = self.n_own_runs + n, self.remaining - n
        self.on_own_runs(n)

    def whole_batches(self, size: int) -> int:
        """``size`` rounded up to whole batches, which keep all workers busy."""
        return math.ceil(size / self.batch_size) * self.batch_size

    def explore(
        self, size: int, n_succeeded: int = 0, start: JointPrior | None = None
    ) -> Generator[Tensor, Outputs, tuple[Tensor, Outputs]]:
        """Simulate ``size`` space-filling points, and more until a few runs have succeeded.

        Half as many draws from ``start`` go first, within a quarter of the budget.
        """
        z = self.space.tensor(np.empty((0, self.space.dim)))
        outputs: Outputs = []
        n_started = min(max(size // 2, _SMALLEST_DESIGN), self.remaining // 4)
        if start is not None and n_started:
            z = self._draws_from(start, n_started)
            self.n_guided, outputs = n_started, (yield z)
        while self.remaining and (
            size > 0 or n_succeeded + sum(output is not None for output in outputs) < FEWEST_RUNS
        ):
            wanted = size if size > 0 else max(self.batch_size, _SMALLEST_DESIGN)
            batch = self.space.design(min(wanted, self.remaining), self.rng)
            z, outputs, size = torch.cat([z, batch]), outputs + (yield batch), 0
        return z, outputs

    def _draws_from(self, start: JointPrior, n: int) -> Tensor:
        """Latent points under random labellings, which put a symmetry to the test."""
        space = self.space
        columns = [start.names.index(name) for name in space.prior.names]
        z = space.tensor(space.map.to_latent(start.sample(n, self.rng)[:, columns]))
        return space.symmetry.shuffle(space.symmetry.fold(z), self.rng)

    @abstractmethod
    def steps(self, z: Tensor, outputs: Outputs) -> Steps:
        """Run the method, starting from any earlier simulations given."""
