"""A long record has the same likelihood at the few rows that are read as at all of them."""

import numpy as np
import pytest

from skbattery._experiments import experiments_of
from skbattery._statistics.condensing import Condensed
from skbattery._statistics.likelihood import ResidualLikelihood
from skbattery._statistics.noise_rules import split_into_series
from skbattery.io import CyclingData
from skbattery.models import TheveninCircuit
from skbattery.noise import Correlated, ModelError

TRUTH = {"R0": 0.02, "R1": 0.01, "tau1": 30.0}
CURRENTS = {
    "constant": lambda time: 1.0 * (time > 0),
    "pulses": lambda time: 2.0 * (time % 400 > 100) * (time % 400 < 110),
    "wave": lambda time: np.sin(time / 150),
}


def record(kind, n_rows, scatter=3e-4):
    time = np.linspace(0, 3000, n_rows)
    cell = TheveninCircuit(1, ocv={"x": [0, 1], "y": [3.2, 4.2]}, capacity=1.0, initial_soc=0.95)
    current = CURRENTS[kind](time)
    simulator, X, _ = cell.replay(CyclingData(time, current, 4 + 0 * time))
    y = simulator(X, TRUTH) + 0.002 * np.sin(X[:, 0] / 400)
    return simulator, X, y + np.random.default_rng(0).normal(0, scatter, len(y))


def condense(simulator, X, y, noise=None):
    experiments = experiments_of(simulator, X)
    series = split_into_series(noise or ModelError(), X, y[:, None], experiments=experiments)
    return series, Condensed.of(series, X, y, experiments)


def log_likelihood(series, residuals):
    likelihood = ResidualLikelihood(series)
    likelihood.adapt(residuals[None])
    return likelihood(residuals[None])[0]


@pytest.mark.parametrize("scatter", [0, 3e-4, 5e-3])
@pytest.mark.parametrize("kind", CURRENTS)
def test_the_likelihood_is_that_of_all_rows(kind, scatter):
    simulator, X, y = record(kind, 30_000, scatter)
    series, read = condense(simulator, X, y)
    assert len(read.rows) < len(y) / 20
    for changes in ({}, {"R0": 0.022}, {"tau1": 3.0}):
        output = simulator(X, TRUTH | changes)
        found = log_likelihood(read.series(series), output[read.rows] - read.values)
        assert found == pytest.approx(log_likelihood(series, output - y), abs=0.1)


@pytest.mark.parametrize("kind", CURRENTS)
def test_faster_logging_adds_few_rows(kind):
    slow, fast = (len(condense(*record(kind, n))[1].rows) for n in (10_000, 100_000))
    assert fast < 1.5 * slow


@pytest.mark.parametrize("noise", [1e-3, Correlated()])
def test_every_row_is_read_where_every_row_counts(noise):
    simulator, X, y = record("constant", 2000)
    read = condense(simulator, X, y, noise)[1]
    assert np.array_equal(read.values, y)


def test_the_data_of_an_unknown_simulator_are_not_smoothed():
    _, X, y = record("constant", 50_000)
    read = condense(lambda X, params: X[:, 0], X, y)[1]
    assert len(read.rows) < len(y) / 5
    assert np.array_equal(read.values, y[read.rows])
