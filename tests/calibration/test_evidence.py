"""The evidence against truths from closed forms, dense grids and brute-force sampling."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import logsumexp
from scipy.stats import cauchy, loguniform, norm, uniform
from sklearn.exceptions import ConvergenceWarning

from benchmarks import problems, random_problems
from skbattery import SoberCalibrator
from skbattery.noise import Correlated

pytestmark = [
    pytest.mark.filterwarnings("ignore::skbattery.exceptions.NoiseModelWarning"),
    pytest.mark.filterwarnings("ignore::skbattery.exceptions.FailedSimulationWarning"),
]

X = np.linspace(0, 1, 30)[:, None]
PAIRS = [("tau1", "R1"), ("tau2", "R2")]


def fit_case(name, **settings):
    try:
        problem = problems.load(name)
    except problems.MissingMeasurements as error:
        pytest.skip(str(error))
    settings = {"max_evals": 600, "random_state": 0} | settings
    calibrator = SoberCalibrator(problem.simulator, problem.prior, problem.noise, **settings)
    return calibrator.fit(problem.X, problem.y), problem.truth


@pytest.mark.parametrize(
    "name",
    [
        "linear",
        "relaxation",
        "knee1",
        "knee2",
        "rc1",
        "rc2",
        "rc2_uneven",
        "rc3",
        "spme",
        "thevenin10",
        "balance_1c",
        "randles",
        "rest3",
    ],
)
def test_reference_case(name):
    calibrator, truth = fit_case(name)
    assert calibrator.converged_
    assert calibrator.log_evidence_ == pytest.approx(truth["log_evidence"], abs=0.15)
    draws = calibrator.sample_posterior(4000, random_state=0)
    for column, quantiles in zip(
        draws.T, map(truth["quantiles"].get, calibrator.prior), strict=True
    ):
        np.testing.assert_allclose((column[:, None] < quantiles).mean(0), truth["levels"], atol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_ridge_is_followed_to_its_end(seed):
    calibrator, truth = fit_case("relaxation", random_state=seed + 1)
    assert calibrator.converged_
    assert calibrator.log_evidence_ == pytest.approx(truth["log_evidence"], abs=0.07)


@pytest.mark.parametrize("name", ["rc2", "zarc2"])
def test_mirrored_modes_are_found_without_using_the_symmetry(name):
    calibrator, truth = fit_case(name, exchangeable=None)
    assert calibrator.log_evidence_ == pytest.approx(truth["log_evidence"], abs=0.15)
    assert [mode.share for mode in calibrator.posterior_.modes] == pytest.approx(
        [0.5, 0.5], abs=0.1
    )
    assert "2 separate modes" in calibrator.summary()


def test_declared_blocks_give_an_ordered_posterior_and_the_same_evidence():
    calibrator, truth = fit_case("rc2", exchangeable=PAIRS)
    draws = calibrator.posterior_.to_dataframe(random_state=0)
    assert (draws["tau1"] < draws["tau2"]).all()
    assert len(calibrator.posterior_.modes) == 1
    assert calibrator.log_evidence_ == pytest.approx(truth["log_evidence"], abs=0.1)


def test_a_false_declaration_is_refused():
    with pytest.raises(ValueError, match="swapping them changes"):
        fit_case("rc2", exchangeable=[("R0",), ("R1",)])


def test_a_symmetry_that_holds_only_in_places_is_not_believed():
    def simulator(X, p):
        low, high = np.minimum(p["a"], p["b"]), np.maximum(p["a"], p["b"])
        return low + high * X[:, 0] + (p["a"] > 2.2)

    prior = {"a": norm(), "b": norm()}
    y = simulator(X, {"a": 0.0, "b": 2.6}) + np.random.default_rng(0).normal(0, 0.05, 30)
    calibrator = SoberCalibrator(simulator, prior, 0.05, max_evals=300, random_state=0).fit(X, y)
    truth = on_a_grid(simulator, prior, y, 0.05, [(-2, 3), (-2, 3)])
    assert calibrator.log_evidence_ == pytest.approx(truth, abs=0.15)
    # The mirror image of (0, 2.6) fits nothing; the step moves that mode to (2.6, -1).
    assert (abs(calibrator.sample_posterior(1000, random_state=0)[:, 1]) > 0.5).all()


@pytest.mark.parametrize("max_evals", [24, 48, 64])
def test_a_starved_fit_says_so_with_a_wide_error_bar(max_evals):
    with pytest.warns(ConvergenceWarning, match="max_evals"):
        calibrator, truth = fit_case("rc2", max_evals=max_evals, exchangeable=None)
    assert not calibrator.converged_
    assert calibrator.n_evals_ <= max_evals
    assert abs(calibrator.log_evidence_ - truth["log_evidence"]) < 3 * calibrator.log_evidence_std_


def on_a_grid(simulator, prior, y, noise, ranges, n=500):
    edges = [np.linspace(low, high, n + 1) for low, high in ranges]
    axes = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges))
    points = {name: axis.reshape(-1, 1) for name, axis in zip(prior, axes, strict=True)}
    log_joint = norm.logpdf(simulator(X, points) - y, scale=noise).sum(1)
    log_joint += sum(prior[name].logpdf(points[name][:, 0]) for name in prior)
    return logsumexp(log_joint[np.isfinite(log_joint)]) + sum(np.log(e[1] - e[0]) for e in edges)


BOX = {"a": uniform(0, 2), "b": uniform(0, 1)}
SHAPES = {
    "aliases": (lambda X, p: p["a"] * np.sin(40 * p["b"] * X[:, 0]), BOX, 0.1, [(0, 2), (0, 1)]),
    "needle": (
        lambda X, p: p["a"] * np.exp(-(((X[:, 0] - p["b"]) / 0.04) ** 2)),
        BOX,
        0.05,
        [(0, 2), (0.4, 0.6)],
    ),
    "ring": (
        lambda X, p: np.hypot(p["a"], p["b"]) * X[:, 0],
        {"a": norm(0.3), "b": norm()},
        0.05,
        [(-1.5, 1.5)] * 2,
    ),
    "diverging": (
        lambda X, p: p["a"] * np.exp(4 * p["b"] * X[:, 0]),
        {"a": uniform(0, 2), "b": norm(0, 4)},
        0.3,
        [(0, 2), (0, 1)],
    ),
    "cut by failures": (
        lambda X, p: np.where(p["a"] > 1, np.nan, p["a"] * X[:, 0] + p["b"]),
        BOX,
        0.05,
        [(0, 1), (0, 1)],
    ),
    "beyond the prior": (
        lambda X, p: p["a"] * X[:, 0] + p["b"],
        {"a": loguniform(0.01, 0.8), "b": cauchy()},
        0.05,
        [(0.7, 0.8), (0.4, 0.8)],
    ),
    "idle": (lambda X, p: 0 * p["a"] * X[:, 0], BOX, 0.05, [(0, 2), (0, 1)]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_posterior(shape):
    simulator, prior, noise, ranges = SHAPES[shape]
    y = simulator(X, {"a": 1.0, "b": 0.5}) + np.random.default_rng(0).normal(0, noise, 30)
    calibrator = SoberCalibrator(simulator, prior, noise, max_evals=600, random_state=0).fit(X, y)
    assert calibrator.converged_
    truth = on_a_grid(simulator, prior, y, noise, ranges)
    assert calibrator.log_evidence_ == pytest.approx(truth, abs=0.15)


def test_far_runs_do_not_teach_that_noise_can_be_fitted():
    # With many correlated rows, the noise is most of a good run's whitened residual.
    problem = problems.load("relaxation")
    times = np.linspace(problem.X.min(), problem.X.max(), 5000)[:, None]
    true = {"dU": 0.06, "slope": 0.02, "tau": 2e5}
    rng = np.random.default_rng(0)
    errors = lfilter([0.2], [1, -0.98], rng.standard_normal(5000)) + rng.normal(0, 0.3, 5000)
    noise = Correlated(5e-4, 50 * float(times[1, 0] - times[0, 0]), white=0.09)
    calibrator = SoberCalibrator(problem.simulator, problem.prior, noise, random_state=0)
    calibrator.fit(times, problem.simulator(times, true) + 5e-4 * errors)
    assert calibrator.converged_
    low, high = calibrator.posterior_.interval(0.999).T
    assert ((low < list(true.values())) & (list(true.values()) < high)).all()


def test_large_batches_need_few_rounds():
    # With hundreds of runs on one peak, the emulator must not paint it over the whole prior.
    calibrator, truth = fit_case("rc2", batch_size=128, max_evals=900)
    assert calibrator.converged_
    assert calibrator.log_evidence_ == pytest.approx(truth["log_evidence"], abs=0.1)


def test_well_resolved_modes_leave_the_error_bar_as_measured():
    def simulator(X, p):
        return p["a"] ** 2 * X[:, 0] + p["b"] ** 2

    prior = {"a": norm(0.2), "b": norm()}
    y = simulator(X, {"a": 1.0, "b": 0.7}) + np.random.default_rng(0).normal(0, 0.05, 30)
    calibrator = SoberCalibrator(simulator, prior, 0.05, random_state=0).fit(X, y)
    assert calibrator.converged_
    assert len(calibrator.posterior_.modes) == 4
    truth = on_a_grid(simulator, prior, y, 0.05, [(-1.5, 1.5)] * 2)
    assert calibrator.log_evidence_std_ < 0.02
    assert calibrator.log_evidence_ == pytest.approx(truth, abs=4 * calibrator.log_evidence_std_)


def test_21_equal_modes_are_all_found():
    def simulator(X, p):
        return np.sin(2 * np.pi * p["a"]) * X[:, 0] + p["b"]

    prior = {"a": uniform(0.25, 10.5), "b": norm()}
    y = simulator(X, {"a": 1.05, "b": 0.2}) + np.random.default_rng(0).normal(0, 0.05, 30)
    calibrator = SoberCalibrator(simulator, prior, 0.05, random_state=0).fit(X, y)
    assert calibrator.converged_
    assert len(calibrator.posterior_.modes) == 21
    # Each half of a period holds one mode, so one of them gives the mean over all.
    half = {"a": uniform(0.75, 0.5), "b": norm()}
    truth = on_a_grid(simulator, half, y, 0.05, [(0.75, 1.25), (0, 0.4)])
    assert calibrator.log_evidence_ == pytest.approx(truth, abs=4 * calibrator.log_evidence_std_)


def test_a_symmetry_under_unequal_priors_is_withdrawn_where_it_fails():
    def simulator(X, p):
        low, high = np.minimum(p["a1"], p["a2"]), np.maximum(p["a1"], p["a2"])
        return low + high * X[:, 0] + (p["a1"] > 2.6)

    prior = {"a1": norm(0.1), "a2": norm()}
    y = simulator(X, {"a1": 0.0, "a2": 2.9}) + np.random.default_rng(0).normal(0, 0.05, 30)
    calibrator = SoberCalibrator(simulator, prior, 0.05, random_state=0).fit(X, y)
    assert calibrator.converged_
    truth = on_a_grid(simulator, prior, y, 0.05, [(-2, 3.5), (-2, 3.5)], n=800)
    assert calibrator.log_evidence_ == pytest.approx(truth, abs=0.1)


@pytest.mark.parametrize("noise", [0.002, loguniform(1e-4, 1)], ids=["known", "inferred"])
def test_a_fit_that_has_missed_a_needle_says_how_much_it_may_lack(noise):
    def simulator(X, p):
        return np.sin(3 * X[:, 0]) * np.exp(-((p["a"] - 0.5) ** 2 + (p["b"] - 0.5) ** 2) / 1e-4)

    prior = {"a": uniform(0, 1), "b": uniform(0, 1)}
    y = np.sin(3 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.002, 30)
    with pytest.warns(ConvergenceWarning, match="too little of the prior"):
        calibrator = SoberCalibrator(simulator, prior, noise, max_evals=20, random_state=0)
        calibrator.fit(X, y)
    # The needle fits down to the noise, and its volume costs at most 20 nats.
    needle = norm.logpdf(y - np.sin(3 * X[:, 0]), scale=0.002).sum() - 20
    assert 50 < needle - calibrator.log_evidence_ < 3 * calibrator.log_evidence_std_


def test_an_exact_fit_under_unknown_noise_is_a_spike_on_every_scale():
    rows, y, noise = np.array([[0.0], [1.0]]), np.array([0.3, -0.5]), loguniform(1e-4, 1)
    prior = {"a": norm(), "b": norm(), "idle": norm(1)}
    calibrator = SoberCalibrator(
        lambda X, p: np.where(X[:, 0], p["a"], p["b"]), prior, noise, random_state=0
    ).fit(rows, y)
    scales = noise.ppf((np.arange(2000) + 0.5) / 2000)
    truth = logsumexp(norm.logpdf(y[:, None], 0, np.hypot(1, scales)).sum(0), b=1 / 2000)
    assert calibrator.converged_
    assert calibrator.log_evidence_ == pytest.approx(truth, abs=0.06)


def test_the_error_bar_holds_on_random_problems():
    outcomes = [random_problems.fit(random_problems.generate(seed), seed) for seed in range(10)]
    found = random_problems.summarise(outcomes)
    # With a true coverage of 93 %, three misses in ten have a chance of 3 %.
    assert found["converged"] >= 0.8 and found["within two deviations"] >= 0.8
    assert found["worst error"] < 0.5
    assert found["median bar"] <= 3 * found["RMS error"]
