"""Exchangeable blocks of parameters, such as the RC pairs of a circuit."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .prior import JointPrior, latent_map

# A group lists blocks of column indices that may be permuted as wholes.
Group = tuple[tuple[int, ...], ...]

# The samplers sum over all relabellings, so their number bounds the cost.
MAX_ORDER = 120


@dataclass(frozen=True)
class Symmetry:
    """All relabellings of the blocks within each group."""

    dim: int
    groups: tuple[Group, ...] = ()

    @property
    def order(self) -> int:
        return math.prod(math.factorial(len(group)) for group in self.groups)

    @cached_property
    def permutations(self) -> np.ndarray:
        """Column orders of shape (order, dim), starting with the unchanged one."""
        orders = []
        for choice in itertools.product(*map(itertools.permutations, self.groups)):
            columns = np.arange(self.dim)
            for group, shuffled in zip(self.groups, choice, strict=True):
                columns[np.ravel(group)] = np.ravel(shuffled)
            orders.append(columns)
        return np.array(orders)

    def fold(self, z: Tensor) -> Tensor:
        """Relabel each point so that the first entries of a group's blocks rise."""
        return z.gather(1, self.folding(z)) if self.groups else z

    def folding(self, z: Tensor) -> Tensor:
        """For each entry of :meth:`fold`, the column that it comes from."""
        order = torch.arange(self.dim, device=z.device).repeat(len(z), 1)
        for group in self.groups:
            columns = torch.tensor(group, device=z.device)
            sorted_columns = columns[z[:, columns[:, 0]].argsort(dim=1, stable=True)]
            order[:, columns.flatten()] = sorted_columns.flatten(1)
        return order

    def images(self, z: Tensor) -> Tensor:
        """Every relabelling of every point, of shape (n, order, dim)."""
        return z[:, torch.tensor(self.permutations, device=z.device)]

    def shuffle(self, z: Tensor, rng: np.random.Generator) -> Tensor:
        """Relabel the points at random, using each labelling equally often."""
        if not self.groups:
            return z
        choice = rng.permutation((np.arange(len(z)) + rng.integers(self.order)) % self.order)
        return z.gather(1, torch.tensor(self.permutations[choice], device=z.device))


def within_limit(dim: int, groups: Sequence[Group]) -> Symmetry:
    """Use as many of the groups' blocks as ``MAX_ORDER`` allows."""
    kept: tuple[Group, ...] = ()
    for group in groups:
        while len(group) > 1 and Symmetry(dim, (*kept, group)).order > MAX_ORDER:
            group = group[:-1]
        if len(group) > 1:
            kept = (*kept, group)
    return Symmetry(dim, kept)


def alike_columns(prior: JointPrior) -> list[list[int]]:
    """Sets of independent parameters that have the same prior."""
    marginals = latent_map(prior).marginals
    dependent = {j for dependence in latent_map(prior).dependences for j in dependence.columns}
    free = [j for j in range(len(marginals)) if j not in dependent]
    classes = {tuple(k for k in free if marginals[k] == marginals[j]) for j in free}
    return [list(columns) for columns in sorted(classes) if len(columns) > 1]


def traded_values(
    z: Tensor, alike: Sequence[Sequence[int]], n: int, rng: np.random.Generator
) -> Tensor:
    """Up to ``n`` copies of ``z``, (d,), with a pair swapped in some of the sets ``alike``."""
    orders = np.tile(np.arange(len(z)), (n, 1))
    for order, columns in itertools.product(orders, alike):
        if rng.random() < 0.5:
            pair = rng.choice(columns, 2, replace=False)
            order[pair] = order[pair[::-1]]
    orders = np.unique(orders[(orders != np.arange(len(z))).any(1)], axis=0)
    return z[torch.tensor(orders, device=z.device)]
