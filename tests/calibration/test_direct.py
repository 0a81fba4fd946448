"""The direct route: against known answers, and as a stand-in for SoberCalibrator."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from benchmarks import problems, random_problems
from skbattery import BasqModelSelector, DirectCalibrator, SoberCalibrator, models, noise
from skbattery.exceptions import FailedSimulationWarning

pytestmark = pytest.mark.filterwarnings("ignore::skbattery.exceptions.NoiseModelWarning")

X = np.linspace(0, 1, 30)[:, None]
y = 0.8 * X[:, 0] + 0.3 + np.random.default_rng(0).normal(0, 0.05, 30)
PRIOR = {"a": stats.norm(), "b": stats.norm(0, 2)}


def line(X, params):
    return params["a"] * X[:, 0] + params["b"]


def exact(rows=slice(None)):
    covariance = X[rows] @ X[rows].T + 4 + 0.05**2 * np.eye(len(y[rows]))
    return stats.multivariate_normal(cov=covariance).logpdf(y[rows])


def calibrator(simulator=line, prior=PRIOR, noise=0.05, **settings):
    return DirectCalibrator(simulator, prior, noise, random_state=0, **settings)


def assert_near(fit, truth, std=0.0):
    assert fit.converged_
    assert fit.log_evidence_ == pytest.approx(truth, abs=4 * np.hypot(fit.log_evidence_std_, std))


@pytest.mark.parametrize("name", ["relaxation", "knee2", "rc2_uneven", "rc3", "balance", "rest3"])
def test_reference_case(name):
    try:
        problem = problems.load(name)
    except problems.MissingMeasurements as error:
        pytest.skip(str(error))
    fit = calibrator(problem.simulator, problem.prior, problem.noise).fit(problem.X, problem.y)
    truth = problem.truth
    assert_near(fit, truth.log_evidence, truth.log_evidence_std)
    draws = fit.sample_posterior(4000, random_state=0)
    levels = (draws[:, :, None] < np.array(list(truth.quantiles.values()))).mean(0)
    np.testing.assert_allclose(levels, np.tile(truth.levels, (len(levels), 1)), atol=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_random_problem(seed):
    outcome = random_problems.fit(random_problems.generate(seed), seed, direct=True)
    assert outcome.converged and abs(outcome.error) < 4 * outcome.std


def test_predictions_and_scores_are_the_closed_forms():
    fit = calibrator().fit(X[:20], y[:20])
    design, new = (np.column_stack([rows, 2 + 0 * rows]) for rows in (X[:20], X[20:]))
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / 0.05**2)
    mean, std = fit.predict(X[20:], return_std=True, include_noise=False)
    expected = np.sqrt(np.diag(new @ covariance @ new.T))
    np.testing.assert_allclose(std, expected, rtol=0.06)
    assert (abs(mean - new @ covariance @ design.T @ y[:20] / 0.05**2) < 0.1 * expected).all()
    assert fit.score(X[20:], y[20:]) == pytest.approx(exact() - exact(slice(20)), abs=0.05)
    assert fit.residuals_ == pytest.approx(y[:20] - line(X[:20], fit.map_params_))


@pytest.mark.parametrize("errors", [None, noise.Correlated(), noise.ModelError()])
def test_both_routes_agree_under_any_noise(errors):
    bent = y + 0.1 * np.sin(9 * X[:, 0])
    emulated = SoberCalibrator(line, PRIOR, errors, random_state=0).fit(X, bent)
    fit = calibrator(noise=errors).fit(X, bent)
    assert_near(fit, emulated.log_evidence_, emulated.log_evidence_std_)
    assert fit.evidence_kind_ == emulated.evidence_kind_
    assert fit.noise_params_[0] == pytest.approx(emulated.noise_params_[0], rel=0.1)


def test_own_log_likelihood():
    def laplace(simulated, observed):
        return (-abs(observed - simulated) / 0.05 - np.log(2 * 0.05)).sum(-1)

    prior = {"a": stats.uniform(0, 2), "b": 0.3}
    fit = calibrator(prior=prior, noise=None, log_likelihood=laplace).fit(X, y)
    grid = (np.arange(20_000)[:, None] + 0.5) / 10_000
    assert_near(fit, logsumexp(laplace(line(X, {"a": grid, "b": 0.3}), y), b=1 / len(grid)))


def test_arrays_change_neither_the_result_nor_the_count():
    sizes = []

    def counted(X, params):
        sizes.append(np.size(params["a"]))
        return line(X, params)

    together = calibrator(counted).fit(X, y)
    assert together.n_evals_ == sum(sizes) == together.history_[-1]["n_evals"] > 50 * len(sizes)
    sizes.clear()
    singly = calibrator(counted, vectorized=False).fit(X, y)
    assert singly.n_evals_ == sum(sizes) == len(sizes)
    assert singly.log_evidence_ == pytest.approx(together.log_evidence_, abs=1e-9)
    assert_near(singly, exact())


@pytest.mark.parametrize(
    ("simulator", "reason"),
    [
        (lambda X, p: float(p["a"]) * X[:, 0] + p["b"], "TypeError"),
        (lambda X, p: np.max(p["a"]) * X[:, 0] + p["b"], "differ from those of single calls"),
        (lambda X, p: np.ravel(line(X, p)), r"shape \(210,\)"),
    ],
)
def test_a_simulator_that_mistakes_columns_is_called_singly_or_refused(simulator, reason):
    assert_near(calibrator(simulator).fit(X, y), exact())
    with pytest.raises(ValueError, match=f"vectorized=True.*{reason}"):
        calibrator(simulator, vectorized=True).fit(X, y)


@pytest.mark.parametrize("raises", [False, True])
def test_failed_runs_are_impossible_and_listed(raises):
    def failing(X, params):
        if raises and np.any(params["a"] > 0.8):
            raise RuntimeError("too steep")
        return np.where(params["a"] > 0.8, np.nan, line(X, params))

    with pytest.warns(FailedSimulationWarning, match="border of the posterior"):
        fit = calibrator(failing).fit(X, y)
    design = np.column_stack([X, 2 + 0 * X])
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / 0.05**2)
    slope = stats.norm((covariance @ design.T @ y)[0] / 0.05**2, covariance[0, 0] ** 0.5)
    assert_near(fit, exact() + slope.logcdf(0.8))
    assert 1000 <= len(fit.failures_) < fit.n_failed_ and (fit.failures_["a"] > 0.8).all()
    assert set(fit.failures_["kind"]) == {"error" if raises else "non-finite"}


@pytest.mark.parametrize("max_evals", [20_000, 45_000])
def test_a_starved_fit_keeps_to_its_budget_and_says_so(max_evals):
    problem = problems.load("rc3")
    fit = calibrator(problem.simulator, problem.prior, problem.noise, max_evals=max_evals)
    with pytest.warns(ConvergenceWarning, match="Raise max_evals, or"):
        fit.fit(problem.X, problem.y)
    assert not fit.converged_ and fit.n_evals_ <= max_evals
    assert abs(fit.log_evidence_ - problem.truth.log_evidence) < 3 * fit.log_evidence_std_


def test_a_symmetry_that_holds_only_in_places_is_not_believed():
    def simulator(X, p):
        low, high = np.minimum(p["a"], p["b"]), np.maximum(p["a"], p["b"])
        return low + high * X[:, 0] + 9 * (p["a"] > 2.2)

    prior, steep = {"a": stats.norm(), "b": stats.norm()}, y + 2 * X[:, 0]
    unaware = calibrator(simulator, prior, exchangeable=None).fit(X, steep)
    fit = calibrator(simulator, prior).fit(X, steep)
    assert_near(fit, unaware.log_evidence_, unaware.log_evidence_std_)


def test_a_selector_ranks_both_routes_and_keeps_finished_fits():
    flat = SoberCalibrator(line, PRIOR | {"a": 0.0}, 0.05, random_state=0)
    selector = BasqModelSelector([("line", calibrator()), ("flat", flat)], warm_start=True)
    first = selector.fit(X, y).estimators_[0]
    assert selector.log_evidence_[0] == pytest.approx(exact(), abs=0.05)
    assert selector.best_estimator_ is first is selector.fit(X, y).estimators_[0]


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"max_evals": 1000}, ValueError, "between 20000"),
        ({"vectorized": "yes"}, ValueError, "True, False or 'auto'"),
        ({"vectorized": True, "timeout": 1}, ValueError, "Give up one"),
        ({"simulator": None}, TypeError, "use SoberCalibrator"),
    ],
)
def test_bad_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        calibrator(**settings).fit(X, y)


TABLE = {"x": [0, 0.5, 1], "y": [3.0, 3.7, 4.2]}
DRIVE = (np.arange(0, 40.0), np.sin(np.arange(40.0)))
JOINT = models.JointSimulator(
    [("spectrum", models.EquivalentCircuit("R-RC")), ("fade", models.KneeModel(0))]
)
JOINT_NAMES = ["spectrum__R0", "spectrum__R1", "spectrum__tau1", "fade__rate0"]
ROWS = np.arange(1.0, 31.0, 3)[:, None]


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (models.EquivalentCircuit("R-L-C-RC-CPE-RQ-W-Ws-Wo"), ROWS),
        (models.KneeModel(2), ROWS),
        (models.SiliconRelaxation(), ROWS),
        (models.TheveninCircuit(2, protocol=models.Pulse(2.0, 10, rest=30)), ROWS),
        (models.TheveninCircuit(1, protocol=DRIVE, ocv=TABLE, capacity="Q", initial_soc="s"), ROWS),
        (JOINT, JOINT.stack({"spectrum": (ROWS, ROWS * [1, 1]), "fade": (ROWS, ROWS[:, 0])})[0]),
    ],
)
def test_built_in_models_take_columns_for_any_of_their_parameters(model, rows, monkeypatch):
    monkeypatch.setattr("skbattery.models._thevenin.model._MAX_ENTRIES", 100)
    names = JOINT_NAMES if model is JOINT else model.parameter_names
    rng = np.random.default_rng(0)
    for varied in [names, *([name] for name in names)]:
        params = {n: rng.uniform(0.2, 0.9, (5, 1) if n in varied else None) for n in names}
        runs = [{n: np.broadcast_to(v, (5, 1))[i, 0] for n, v in params.items()} for i in range(5)]
        np.testing.assert_allclose(model(rows, params), [model(rows, run) for run in runs])
