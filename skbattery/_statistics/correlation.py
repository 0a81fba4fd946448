"""Ornstein-Uhlenbeck correlation with a white share, and quadrature over its two unknowns."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

# Nodes this many nats below the peak are left out of the quadrature.
_DEPTH = 12.0
_MAX_NODES = 320


def decorrelate(
    values: np.ndarray, position: np.ndarray, length: float, white: float
) -> tuple[np.ndarray, float]:
    """Whiten the rows of ``values``, (m, n), and give the correlation's log determinant.

    Subtracting from each value its decayed predecessor leaves a tridiagonal covariance, whose
    factorisation takes linear time.
    """
    if len(position) == 1:
        return values, 0.0
    steps = np.diff(position) / length
    decay = np.exp(-np.minimum(steps, 100.0))
    diagonal = np.append(1.0, -(1 - white) * np.expm1(-2 * steps) + white * (1 + decay**2))
    variances, multipliers, _ = lapack.dpttrf(diagonal, -white * decay)
    differences = np.array(values, order="C")
    differences[:, 1:] -= decay * values[:, :-1]
    band = np.stack([np.ones(len(position)), np.append(multipliers, 0.0)])
    innovations, _ = lapack.dtbtrs(band, differences.T, uplo="L", diag="U", overwrite_b=True)
    return innovations.T / np.sqrt(variances), float(np.log(variances).sum())


def lattice(
    log_density: Callable[[np.ndarray], float], start: np.ndarray
) -> tuple[np.ndarray, float]:
    """Cover a density over a few standard normal latents with a lattice, peak first.

    The trapezoid rule converges exponentially for smooth peaks, so a spacing of one local
    standard deviation suffices. Returns the nodes and the log volume of a cell.
    """
    d = len(start)
    scan = np.stack(np.meshgrid(*[[-1.5, -0.5, 0.5, 1.5]] * d), axis=-1).reshape(-1, d)
    start = max([start, *scan], key=log_density)
    peak = minimize(
        lambda z: -log_density(z),
        start,
        method="Nelder-Mead",
        options={
            "xatol": 0.1,
            "fatol": 0.05,
            "initial_simplex": np.vstack([start, start + 0.2 * np.eye(d)]),
        },
    ).x
    curvatures, axes = np.linalg.eigh(_curvature(log_density, peak))
    basis = axes / np.sqrt(np.maximum(curvatures, 4.0))
    while (nodes := _flood(log_density, peak, basis)) is None:
        basis = 1.25 * basis
    return nodes, float(np.linalg.slogdet(basis)[1])


def _curvature(log_density: Callable[[np.ndarray], float], peak: np.ndarray) -> np.ndarray:
    step = 0.02

    def second(a: np.ndarray, b: np.ndarray) -> float:
        along = log_density(peak + a + b) + log_density(peak - a - b)
        return (log_density(peak + a - b) + log_density(peak - a + b) - along) / (4 * step**2)

    steps = step * np.eye(len(peak))
    return np.array([[second(a, b) for a in steps] for b in steps])


def _flood(
    log_density: Callable[[np.ndarray], float], peak: np.ndarray, basis: np.ndarray
) -> np.ndarray | None:
    origin = (0,) * len(peak)
    floor = log_density(peak) - _DEPTH
    seen, queue, nodes = {origin}, deque([origin]), []
    while queue:
        index = queue.popleft()
        node = peak + basis @ index
        if index != origin and not log_density(node) > floor:
            continue
        nodes.append(node)
        if len(nodes) > _MAX_NODES:
            return None
        for axis in range(len(peak)):
            for move in (-1, 1):
                neighbour = (*index[:axis], index[axis] + move, *index[axis + 1 :])
                if neighbour not in seen:
                    seen.add(neighbour)
                    queue.append(neighbour)
    return np.array(nodes)
