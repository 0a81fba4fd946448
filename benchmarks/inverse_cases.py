"""Six problems for inverse surrogates, each with fresh noisy curves of known parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import loguniform, uniform

from skbattery import models, noise
from skbattery.priors import combine

from . import problems


@dataclass(frozen=True)
class Case:
    """``errors`` is a standard deviation, or a ``Relative`` to the modulus."""

    simulator: Callable[..., np.ndarray]
    prior: dict[str, Any]
    design: np.ndarray
    errors: Any

    def fresh(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Noisy curves at draws from the prior, and those draws."""
        rng = np.random.default_rng(seed)
        params = combine(self.prior).sample(n, rng)
        curves = np.array(
            [self.simulator(self.design, dict(zip(self.prior, row, strict=True))) for row in params]
        )
        size = self.errors
        if isinstance(size, noise.Relative):
            size = size.scale * np.linalg.norm(curves, axis=2, keepdims=True)
        return curves + size * rng.standard_normal(curves.shape), params


def relaxation() -> Case:
    problem = problems.load("relaxation")
    return Case(problem.simulator, problem.prior, np.geomspace(10, 86400, 15)[:, None], 5e-4)


def two_knees() -> Case:
    prior = {
        "rate0": loguniform(5e-5, 3e-4),
        "knee1": uniform(600, 700),
        "rate1": loguniform(3e-4, 1e-3),
        "knee2": uniform(1400, 700),
        "rate2": loguniform(1e-4, 6e-4),
    }
    return Case(models.KneeModel(2), prior, np.arange(160.0, 2401, 160)[:, None], 0.005)


def balance() -> Case:
    """A slow charge of 4 A·h under the default prior, in which an electrode often runs full."""
    cell = models.ElectrodeBalance(
        lambda x: 0.12 + np.exp(-30 * x) - 0.03 * np.tanh(30 * x - 15),
        lambda y: 4.25 - 0.8 * y - 0.05 * np.tanh(20 * y - 6),
    )
    charged = np.linspace(0.02, 4, 100)[:, None]
    return Case(cell, cell.default_prior(charged, np.linspace(3, 4.2, 100)), charged, 0.002)


def circuit() -> Case:
    """Under its default prior, which spans decades."""
    model = models.EquivalentCircuit("R0-p(R1,CPE1)-W1")
    frequencies = np.logspace(-2, 3.5, 40)[:, None]
    usual = {"R0": 0.02, "R1": 0.03, "CPE1_0": 3.0, "CPE1_1": 0.8, "W1": 0.003}
    prior = model.default_prior(frequencies, model(frequencies, usual))
    return Case(model, prior, frequencies, noise.Relative(0.01, modulus=True))


def spme(n_params: int) -> Case:
    """A 1C discharge of an LG M50, in which some cells run empty."""
    prior = {
        "Negative particle diffusivity [m2.s-1]": loguniform(1e-15, 1e-12),
        "Positive particle diffusivity [m2.s-1]": loguniform(1e-15, 1e-12),
        "Contact resistance [Ohm]": loguniform(2e-4, 6e-2),
        "Negative electrode active material volume fraction": uniform(0.6375, 0.1125),
        "Positive electrode active material volume fraction": uniform(0.565, 0.1),
        "Electrolyte diffusivity [m2.s-1]": loguniform(1.5e-10, 1e-9),
        "Cation transference number": uniform(0.2, 0.3),
        "Negative electrode exchange-current density [A.m-2]": loguniform(0.1, 10),
    }
    cell = models.PybammSimulator("SPMe", "Chen2020", protocol=5.0, initial_soc=1.0)
    times = np.linspace(30, 3050, 60)[:, None]
    return Case(cell, dict(list(prior.items())[:n_params]), times, 0.002)


CASES: dict[str, Callable[[], Case]] = {
    "relaxation": relaxation,
    "two knees": two_knees,
    "balance": balance,
    "circuit": circuit,
    "SPMe 4": lambda: spme(4),
    "SPMe 8": lambda: spme(8),
}
