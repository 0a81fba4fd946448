"""Noise models read the simulator's description of its tests, and nothing else of X."""

import numpy as np
import pytest
from scipy import stats

from skbattery import DirectCalibrator, SoberCalibrator
from skbattery._experiments import experiments_of
from skbattery._fingerprint import fingerprint
from skbattery._statistics.likelihood import ResidualLikelihood
from skbattery._statistics.noise_rules import split_into_series
from skbattery.io import CyclingData
from skbattery.models import (
    EquivalentCircuit,
    ExperimentDescription,
    JointSimulator,
    TheveninCircuit,
)
from skbattery.noise import Correlated, ModelError, PerExperiment, Relative

CIRCUIT, TRUTH = EquivalentCircuit("R0-p(R1,C1)"), {"R0": 0.015, "R1": 0.01, "C1": 1.0}
HERTZ = np.geomspace(1e-2, 1e4, 25)[:, None]
Z = CIRCUIT(HERTZ, TRUTH) + np.random.default_rng(0).normal(0, 2e-4, (25, 2))
NOISES = [
    None,
    2e-4,
    [1e-4, 3e-4],
    stats.loguniform(1e-5, 1e-2),
    lambda X: 1e-4 * (2 + 1 / (1 + X[:, 0])),
    lambda X: 1e-4 * np.outer(2 + 1 / (1 + X[:, 0]), [1, 2]),
    Relative(),
    Relative(0.01, floor=1e-3),
    Relative(modulus=True),
    Relative([0.01, None], modulus=True),
    Correlated(log=True),
    Correlated(Relative(modulus=True), 1.0, white=0.5, log=True),
    ModelError(),
    ModelError(n_readings=7),
]


def series_of(noise, simulator, X, y):
    described = experiments_of(simulator, X)
    return split_into_series(noise, X, y.reshape(len(y), -1), experiments=described)


def log_likelihood(series, residuals):
    made = ResidualLikelihood(series)
    made.adapt(residuals.reshape(1, -1))
    return made(residuals.reshape(1, -1))[0]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("noise", NOISES, ids=lambda noise: f"{noise!r:.40}".partition(" at ")[0])
def test_every_noise_model_gives_the_same_evidence_plain_and_stacked(noise):
    """Against the integral over one parameter of the plain spectrum's likelihood."""
    grid = np.linspace(0.0145, 0.0155, 401)
    likelihood = ResidualLikelihood(series_of(noise, CIRCUIT, HERTZ, Z))
    residuals = (CIRCUIT(HERTZ, TRUTH | {"R0": grid[:, None]}) - Z).reshape(len(grid), -1)
    likelihood.adapt(residuals[190:211:5])
    heights = likelihood(residuals)
    exact = heights.max() + np.log(np.trapezoid(np.exp(heights - heights.max()), grid) / 1e-3)

    joint = JointSimulator([("absent", CIRCUIT), ("only", CIRCUIT)])
    X, y = joint.stack({"only": (HERTZ, Z)})
    order, prior = (
        np.random.default_rng(1).permutation(50),
        TRUTH | {"R0": stats.uniform(0.0145, 1e-3)},
    )
    for simulator, errors, data in [
        (CIRCUIT, noise, (HERTZ, Z)),
        (joint, noise, (X[order], y[order])),
        (joint, PerExperiment([1.0, noise]), (X, y)),
    ]:
        fit = SoberCalibrator(simulator, prior, errors, tol=0.05, random_state=0).fit(*data)
        assert fit.log_evidence_ == pytest.approx(exact, abs=0.1)


def test_a_repeated_frequency_keeps_its_own_modulus():
    joint, hertz = JointSimulator([("a", CIRCUIT)]), np.array([[1.0], [1.0], [2.0]])
    X, y = joint.stack({"a": (hertz, [[3, 4], [6, 8], [5, 12]])})
    for series in series_of(Relative(modulus=True), joint, X, y):
        assert series.weight == pytest.approx([5, 10, 13])


@pytest.mark.parametrize("noise", [None, Correlated(), ModelError()], ids=repr)
def test_tests_of_other_quantities_are_independent(noise):
    pulse, time = TheveninCircuit(0, protocol=1.0, ocv=3.7), np.linspace(0, 9, 30)[:, None]
    volts = 3.685 + 1e-3 * np.sin(3 * time[:, 0])
    joint = JointSimulator([("pulse", pulse), ("spectrum", CIRCUIT)])
    X, y = joint.stack({"pulse": (time, volts), "spectrum": (HERTZ, Z)})
    errors = volts - 3.685, Z - CIRCUIT(HERTZ, TRUTH)
    apart = log_likelihood(series_of(noise, pulse, time, volts), errors[0])
    apart += log_likelihood(series_of(noise, CIRCUIT, HERTZ, Z), errors[1])
    together = log_likelihood(series_of(noise, joint, X, y), np.append(errors[0], errors[1].T))
    assert together == pytest.approx(apart, abs=1e-6)


def test_like_tests_share_independent_noise_but_no_correlation():
    joint, x = JointSimulator([("a", CIRCUIT), ("b", CIRCUIT)]), (HERTZ, Z)
    X, y = joint.stack({"a": x, "b": x})
    assert [len(one.entries) for one in series_of(None, joint, X, y)] == [50] * 2
    assert [len(one.entries) for one in series_of(Correlated(), joint, X, y)] == [25] * 4


def test_a_users_own_columns_are_never_labels():
    def line(X, params):
        return params["a"] * X[:, 0]

    x = np.linspace(0, 1, 60)
    X, y = np.column_stack([x, x > 0.5, np.arange(60) % 3]), x + 0.01 * np.sin(9 * x)
    fits = [
        DirectCalibrator(line, {"a": stats.norm(1, 1)}, ModelError(), random_state=0).fit(rows, y)
        for rows in (X, X[:, :1])
    ]
    assert fits[0].log_evidence_ == fits[1].log_evidence_ and len(fits[0].noise_params_) == 1
    assert np.array_equal(fits[0].predict(X, True), fits[1].predict(X[:, :1], True))


def pulse_test(starts, end, step=1.0):
    time = np.arange(0.0, end, step)
    amps = 2.0 * ((time[:, None] >= starts) & (time[:, None] < np.add(starts, 10))).any(axis=1)
    return TheveninCircuit(0).replay(CyclingData(time, amps, 3.7 - 0.02 * amps - 1e-6 * time))


def test_readings_follow_the_steps_of_a_pulse_test():
    starts = 50 + np.cumsum(np.resize([100, 300, 200], 30))
    simulator, X, y = pulse_test(starts, starts[-1] + 200)
    (series,) = series_of(ModelError(), simulator, X, y)
    firsts = np.unique(series.stretch, return_index=True)[1]
    assert series.position[firsts] == pytest.approx(starts, abs=1)
    for noise, test in [
        (ModelError(n_readings=20), (simulator, X, y)),
        (ModelError(), pulse_test(starts[:8], 2000)),
    ]:
        assert len(np.unique(series_of(noise, *test)[0].stretch)) == 20


def test_the_former_default_keeps_its_digest():
    """Stored fits hold digests of their settings, from which that default was left out."""
    assert fingerprint(ModelError(n_readings=20)) != fingerprint(ModelError())
    released = "eec4aa5c6ed7a66dd5d01c18d32cd72657ada3f2a9dcdf9e1373a374b49e0df4"
    assert fingerprint(ModelError(n_readings=20)) == released


@pytest.mark.parametrize(
    "described, message",
    [
        ("cold", "list of skbattery.models.ExperimentDescription"),
        ([ExperimentDescription(rows=[0, 1])], "every row of X to exactly one test"),
        ([ExperimentDescription(), ExperimentDescription()], "every row of X to exactly one"),
        ([ExperimentDescription(rows=[True, True, True])], "array of indices"),
        ([ExperimentDescription(rows=[0, 1, 2], outputs=[0])], "one index for each"),
        ([ExperimentDescription(current=([1, 0], [2, 2]))], "times that do not fall"),
        ([ExperimentDescription(current=2.0)], "current must be a pair"),
        ([ExperimentDescription(temperature=([0, 1], [25]))], "temperature must be a pair"),
        ([ExperimentDescription(temperature="cold")], "temperature must be a finite number"),
    ],
)
def test_a_bad_description_is_refused_before_any_run(described, message):
    def simulator(X, params):
        raise AssertionError

    simulator.describe_experiments = lambda X, params=None: described
    with pytest.raises((TypeError, ValueError), match=message):
        SoberCalibrator(simulator, {"a": stats.norm()}).fit([[0], [1], [2]], [0, 1, 2])
