"""The exact posteriors of a relaxation model, independent of the package."""

import numpy as np
from scipy import special, stats

from benchmarks import problems

TIMES = np.geomspace(10, 86400, 15)[:, None]
PROBLEM = problems.load("relaxation")
# All three priors are log-normal.
_CENTRE = np.log([d.kwds["scale"] for d in PROBLEM.prior.values()])
_SPREAD = np.array([d.kwds["s"] for d in PROBLEM.prior.values()])


def physical(z: np.ndarray) -> np.ndarray:
    return np.exp(_CENTRE + _SPREAD * z)


def simulate(z: np.ndarray) -> np.ndarray:
    columns = np.moveaxis(physical(z), -1, 0)[..., None]
    return PROBLEM.simulator(TIMES, dict(zip(PROBLEM.prior, columns, strict=True)))


def fresh_curves(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    z = rng.standard_normal((n, 3))
    return simulate(z) + rng.normal(0, PROBLEM.noise, (n, len(TIMES))), z


def exact_samples(curves: np.ndarray, n_samples: int = 1000) -> np.ndarray:
    """Draws by tempered SMC on the simulator itself, independent of the package."""
    rng = np.random.default_rng(0)
    library = special.ndtri(stats.qmc.Sobol(3, seed=0).random_base2(15).clip(min=1e-12))
    outputs = simulate(library)
    return physical(np.array([_temper(c, library, outputs, n_samples, rng) for c in curves]))


def _temper(
    curve: np.ndarray, z: np.ndarray, outputs: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    def misfit(outputs: np.ndarray) -> np.ndarray:
        return 0.5 * np.square((outputs - curve) / PROBLEM.noise).sum(axis=1)

    values, power = misfit(outputs), 0.0
    while power < 1:
        step = 1 - power
        while 1 / np.square(weights := special.softmax(-step * values)).sum() < 0.6 * n:
            step /= 1.5
        power = 1.0 if step == 1 - power else power + step
        kept = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(n) + rng.random()) / n)
        z, values = z[kept], values[kept]
        for _ in range(8 if power < 1 else 24):
            # Differential evolution, with short steps too, which can follow a curved ridge.
            a, b = rng.integers(n, size=(2, n))
            moved = z + np.exp(rng.uniform(np.log(0.05), 0, (n, 1))) * (z[a] - z[b])
            new = misfit(simulate(moved))
            gain = power * (values - new) + 0.5 * (np.square(z) - np.square(moved)).sum(axis=1)
            accepted = np.log(rng.random(n)) < gain
            z[accepted], values[accepted] = moved[accepted], new[accepted]
    return z
