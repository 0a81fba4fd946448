from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import loguniform

from skbattery.io import CyclingData
from skbattery.models import TheveninCircuit

OCV = {"x": [0, 1], "y": [3.2, 4.2]}


def measure(amps=1.0, depth=0.6, soc=0.9, celsius=25.0, ohms=0.05, wave=0.01, n_rows=81):
    """A cell of 1 A·h under a constant current. Its circuit lacks the wave."""
    time = np.linspace(0, depth * 3600 / abs(amps), n_rows)
    state, is_on = soc - amps * time / 3600, time > 0
    volts = 3.2 + state + is_on * (wave * np.sin(9 * state) - ohms * amps)
    volts += is_on * np.random.default_rng(n_rows).normal(0, 2e-4, n_rows)
    return CyclingData(time, amps * is_on, volts, temperature=np.full(n_rows, celsius))


@pytest.fixture(scope="session")
def lab():
    cell = TheveninCircuit(0, ocv=OCV, capacity=1.0)
    return SimpleNamespace(cell=cell, measure=measure, prior={"R0": loguniform(0.01, 0.2)})
