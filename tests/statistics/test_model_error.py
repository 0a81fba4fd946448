"""ModelError's likelihood, against its definition written out with dense matrices."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from skbattery._experiments import from_labels
from skbattery._statistics.likelihood import ResidualLikelihood
from skbattery._statistics.noise_rules import split_into_series
from skbattery._statistics.tensors import CPU, to_numpy, to_tensor
from skbattery.noise import Correlated, ModelError, PerExperiment


def likelihood(noise, X, y, residuals, **described):
    made = ResidualLikelihood(split_into_series(noise, X, y.reshape(len(y), -1), **described))
    made.adapt(residuals)
    return made


def discharge(time):
    return 4.1 - 0.7 * time - 0.9 * np.exp((time - 1) / 0.03)


def miss(time):
    return 0.01 * np.sin(7 * time) + 0.005 + 0.1 * np.exp((time - 1) / 0.03)


def over_every_thinning(x, y, weight, residuals, n_readings):
    """Average the normal log density over all choices of a row per stretch, then over the scale."""
    edges = np.linspace(x.min(), x.max(), n_readings + 1)
    # A row's chance is the part of its stretch that is nearer to it than to any other row.
    fine = np.linspace(x.min(), x.max(), 100_001)
    nearest = np.abs(fine[:, None] - x).argmin(axis=1)
    stretch, fine_stretch = (np.digitize(values, edges[1:-1]) for values in (x, fine))
    counts = np.bincount(nearest[stretch[nearest] == fine_stretch], minlength=len(x))
    groups = [np.flatnonzero(stretch == b) for b in np.unique(stretch)]
    chance = counts / np.bincount(stretch, counts)[stretch]
    centres = np.array([chance[rows] @ x[rows] for rows in groups])
    lags = np.abs(centres[:, None] - centres) / (0.2 * np.ptp(x))
    correlation = 0.7 * np.exp(-lags) + 0.3 * np.eye(len(groups))
    scales = y.std() * np.geomspace(1e-6, 10, 801)
    mean_log_density = np.zeros_like(scales)
    for choice in map(list, itertools.product(*groups)):
        normal = stats.multivariate_normal(cov=correlation * np.outer(*[weight[choice]] * 2))
        density = normal.logpdf(residuals[choice] / scales[:, None]) - len(choice) * np.log(scales)
        mean_log_density += chance[choice].prod() * density
    return logsumexp(mean_log_density) - np.log(len(scales) - 1)


@pytest.mark.parametrize("n_rows, n_readings", [(14, 4), (12, 7), (6, 200)])
@pytest.mark.parametrize("seed", range(3))
def test_likelihood_is_the_average_over_all_thinnings(n_rows, n_readings, seed):
    rng = np.random.default_rng(seed)
    x = rng.permutation(np.linspace(0, 1, n_rows) + rng.uniform(-0.4, 0.4, n_rows) / n_rows)
    y, residuals = discharge(x), miss(x) + rng.normal(0, 0.003, (2, n_rows))
    noise = ModelError(n_readings=n_readings)
    (series,) = split_into_series(noise, x[:, None], y[:, None])
    weight = series.weight[np.argsort(series.entries)]
    expected = [over_every_thinning(x, y, weight, row, n_readings) for row in residuals]
    made = likelihood(noise, x[:, None], y, residuals)
    assert made(residuals) == pytest.approx(expected, abs=0.01)
    projected = made.project(residuals, CPU)(to_tensor(np.eye(2), CPU))
    assert to_numpy(projected) == pytest.approx(expected, abs=0.01)


def test_the_error_grows_with_the_slope_but_not_with_a_short_pulse():
    x = np.linspace(0, 1, 4001)
    pulsed = np.where(np.abs(x - 0.3) < 0.005, 0.0, 1.0) * x**4
    (series,) = split_into_series(ModelError(), x[:, None], pulsed[:, None])
    inside = (x > 0.03) & (x < 0.97)
    assert series.weight[inside] == pytest.approx(np.hypot(1, 2 * x[inside] ** 3), rel=0.01)


@pytest.mark.parametrize(
    "time",
    [
        np.linspace(0, 1, 400),
        np.linspace(0, 1, 200_000),
        np.linspace(0, 1, 3000) ** 3,
        np.repeat(np.linspace(0, 1, 1000), 3),
        np.append(np.linspace(0, 0.5, 200), np.linspace(0.5, 1, 20_000)),
    ],
    ids=["slow", "fast", "uneven", "repeated", "two rates"],
)
def test_the_logging_rate_does_not_matter(time):
    def value(t):
        return likelihood(ModelError(), t[:, None], discharge(t), miss(t)[None])(miss(t)[None])

    assert value(time) == pytest.approx(value(np.linspace(0, 1, 3200)), abs=0.1)


def test_memory_is_linear_in_the_rows():
    time = np.linspace(0, 1, 300_000)
    y, residuals = discharge(time), miss(time)[None]
    tracemalloc.start()
    likelihood(ModelError(), time[:, None], y, residuals)(residuals)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * time.nbytes


def test_units_and_the_clock_only_add_the_jacobian_of_twenty_readings():
    time = np.linspace(0, 1, 500)
    y, residuals = discharge(time), miss(time)[None]
    volts = likelihood(ModelError(), time[:, None], y, residuals)(residuals)
    other = likelihood(ModelError(), 3600 * time[:, None] + 50, 1e3 * y, 1e3 * residuals)
    assert other(1e3 * residuals) == pytest.approx(volts - 20 * np.log(1e3), abs=0.01)


def test_stacked_experiments_are_independent_and_a_spectrum_is_cut_by_decades():
    time, frequency = np.linspace(0, 1, 100), np.geomspace(1e-2, 1e4, 60)
    X = np.vstack([np.c_[time, [[0, 0]] * 100], np.c_[frequency, [[0, 1]] * 60]])
    y = np.append(discharge(time), 0.02 / (1 + frequency))
    residuals = np.append(miss(time), 1e-4 * np.cos(np.log(frequency)))[None]
    parts = [
        likelihood(noise, X[rows, :1], y[rows], residuals[:, rows])(residuals[:, rows])
        for noise, rows in [
            (ModelError(log=False), slice(100)),
            (ModelError(log=True), slice(100, None)),
        ]
    ]
    by_hand = PerExperiment([ModelError(), ModelError()])
    assert likelihood(by_hand, X, y, residuals)(residuals) == pytest.approx(sum(parts))
    described = likelihood(ModelError(), X, y, residuals, experiments=from_labels(X))
    assert described(residuals) == pytest.approx(sum(parts))


def test_a_spectrums_error_is_a_share_of_its_modulus_stacked_or_not():
    frequency = np.geomspace(1e-3, 1e3, 61)
    impedance = 0.01 + 0.02 / (1 + 1j * frequency) + 0.01 / (1j * frequency)
    y = np.column_stack([impedance.real, impedance.imag])
    stacked = np.vstack([np.c_[frequency, [[part, 0]] * 61] for part in (0, 1)])
    plain = split_into_series(ModelError(), frequency[:, None], y)
    values, labels = y.T.reshape(-1, 1), from_labels(stacked)
    for series in plain + split_into_series(ModelError(), stacked, values, experiments=labels):
        assert series.weight == pytest.approx(np.abs(impedance))


@pytest.mark.parametrize("x, y", [([1.0], [2.0]), ([1, 1, 1], [2, 3, 4]), ([1, 2, 3], [2, 2, 2])])
def test_degenerate_curves_have_a_likelihood(x, y):
    residuals = np.full((1, len(x)), 0.1)
    assert np.isfinite(
        likelihood(ModelError(), np.c_[x] + 0.0, np.array(y, float), residuals)(residuals)
    )


@pytest.mark.parametrize(
    "noise, message",
    [
        (ModelError(n_readings=1), "n_readings"),
        (ModelError(n_readings=2.5), "n_readings"),
        (ModelError(column=3), "column=3"),
        (ModelError(log="yes"), "'auto'"),
        (ModelError(log=True), "positive values"),
        (Correlated(ModelError()), "as noise itself"),
    ],
)
def test_bad_settings_are_named(noise, message):
    with pytest.raises((TypeError, ValueError), match=message):
        split_into_series(noise, np.c_[0:5.0], np.c_[0:5.0])
