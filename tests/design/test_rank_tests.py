"""The expected information of tests that have not been run."""

import pickle
import time

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import loguniform, norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from benchmarks.next_test import exact
from benchmarks.next_test.exact import linear
from benchmarks.trust import Counted
from skbattery import BasqModelSelector, DirectCalibrator, SoberCalibrator
from skbattery.exceptions import FailedSimulationWarning, SimulationError
from skbattery.inspection import rank_tests
from skbattery.models import EquivalentCircuit, Pulse, PybammSimulator, TheveninCircuit
from skbattery.noise import Correlated, ModelError, PerExperiment, Relative
from skbattery.plots import InformationDisplay
from skbattery.priors import correlated_normal, truncate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NORMAL = {"a0": norm(), "a1": norm()}
ROWS = np.column_stack([np.linspace(1, 2, 12), np.sin(np.arange(12))])


def information(precision, covariance=None):
    covariance = np.eye(len(precision)) if covariance is None else covariance
    return np.linalg.slogdet(np.eye(len(precision)) + covariance @ precision)[1] / 2


def of_rows(calibrator, *own, **settings):
    return rank_tests(calibrator, {"a": (linear, ROWS, *own)}, random_state=0, **settings).iloc[0]


@pytest.mark.parametrize(
    "dim, is_fitted, n_wanted", [(1, True, 1), (5, True, 2), (10, False, 10), (10, True, 10)]
)
def test_linear_models_against_the_closed_form(dim, is_fitted, n_wanted):
    table, truths = exact.linear_errors(dim, is_fitted, n_wanted, seed=0)
    assert_allclose(table["information"], truths, atol=0.1)
    assert (np.abs(table["information"] - truths) < 3 * table["information_std"] + 0.01).all()


@pytest.mark.parametrize(
    "problem",
    [
        lambda: exact.nonlinear(exact.decay, None, 0),
        lambda: exact.nonlinear(exact.decay, ["tau"], 0),
        lambda: exact.nonlinear(exact.wave, None, 0),
        lambda: exact.two_models(0),
    ],
    ids=["decay", "one parameter", "two peaks", "two models"],
)
def test_against_brute_force(problem):
    table, truths = problem()
    # The brute force has an error of about 0.03 itself.
    assert (
        np.abs(table["information"] - truths) < 3 * np.hypot(table["information_std"], 0.03)
    ).all()
    assert (table["information_std"] < 0.15).all()


@pytest.mark.parametrize("dim, share", [(2, 0.03), (2, 0.25), (5, 0.25)])
def test_a_cliff_widens_the_error_bar_and_reveals_no_idle_parameter(dim, share):
    table, truths = exact.cliff_errors(dim, share, seed=0)
    # No run need fall into a small share of the prior, which hides up to 0.15 nat.
    assert (np.abs(table["information"] - truths) < 3 * table["information_std"] + 0.15).all()
    assert (table["idle (width)"] > 0.8).all()


def test_the_widths_and_a_parameter_that_no_test_sees():
    row = of_rows(SoberCalibrator(linear, NORMAL | {"idle": loguniform(1, 10)}, 0.5))
    widths = np.sqrt(np.diag(np.linalg.inv(np.eye(2) + ROWS.T @ ROWS / 0.25)))
    assert_allclose(row.filter(like="(width)").astype(float), [*widths, 1], rtol=0.06)


def test_each_kind_of_noise():
    gaps = np.abs(ROWS[:, :1] - ROWS[:, 0])
    correlation, stated = 0.9 * np.exp(-gaps / 0.5) + 0.1 * np.eye(12), np.linspace(0.1, 1, 12)
    for noise, own, settings, covariance in [
        (Correlated(0.3, length=0.5, white=0.1), (), {}, 0.09 * correlation),
        (lambda X: 0.1 * X[:, 0], (), {}, np.diag(0.01 * ROWS[:, 0] ** 2)),
        (loguniform(0.02, 2), (), {}, 0.04 * np.eye(12)),
        (None, (), {"scale": 0.3}, 0.09 * np.eye(12)),
        (ModelError(), (stated,), {}, np.diag(stated**2)),
    ]:
        row = of_rows(SoberCalibrator(linear, NORMAL, noise), *own, **settings)
        expected = information(ROWS.T @ np.linalg.solve(covariance, ROWS))
        assert row["information"] == pytest.approx(expected, abs=0.05)


def test_a_fit_passes_on_the_noise_that_it_inferred():
    X = np.random.default_rng(0).normal(size=(200, 2))
    y = X @ [1, -1] + np.random.default_rng(1).normal(0, 0.2, 200)
    row = of_rows(fit := DirectCalibrator(linear, NORMAL, random_state=0).fit(X, y))
    assert row["noise"] == pytest.approx(fit.noise_params_[0]["scale"])
    assert row["information"] == pytest.approx(
        information(ROWS.T @ ROWS, np.linalg.inv(X.T @ X)), abs=0.03
    )


def test_a_joint_prior():
    covariance = np.array([[1, 0.9], [0.9, 1]])
    prior = correlated_normal({"a0": 0, "a1": 0}, covariance)
    for one in (prior, truncate(prior, {"a0": (-4.5, 4.5)})):
        found = of_rows(SoberCalibrator(linear, one, 1.0))["information"]
        assert found == pytest.approx(information(ROWS.T @ ROWS, covariance), abs=0.06)


def test_picked_tests_complement_each_other():
    rows = {"first": [[30, 0]], "nearly the first": [[25, 0]], "second": [[0, 5]]}
    calibrator, tests = (
        SoberCalibrator(linear, NORMAL, 1.0),
        {k: (linear, X) for k, X in rows.items()},
    )
    assert list(rank_tests(calibrator, tests, random_state=0).index) == list(rows)
    table = rank_tests(calibrator, tests, n_tests=3, random_state=0)
    assert list(table.index) == ["first", "second", "nearly the first"]
    assert_allclose(table["information"], np.log([901, 26, 1526 / 901]) / 2, atol=0.05)
    assert_allclose(table["a1 (width)"], [1, 26**-0.5, 26**-0.5], rtol=0.05)
    assert rank_tests(calibrator, tests, params="a1", random_state=0).index[0] == "second"


def pulse(amperes=1.0, load=60, n_rows=120, n_rc=1):
    circuit = TheveninCircuit(n_rc, protocol=Pulse(amperes, load, rest=load), ocv=3.7)
    return circuit, (np.arange(n_rows)[:, None] + 0.5) * 2 * load / n_rows


CIRCUIT = {"R0": loguniform(0.01, 0.1), "R1": loguniform(0.005, 0.05), "tau1": loguniform(3, 300)}


@pytest.fixture(scope="module")
def with_model_error():
    circuit, X = pulse()
    y = circuit(X, {"R0": 0.03, "R1": 0.02, "tau1": 20}) + 0.001 * np.sin(X[:, 0] / 7)
    return SoberCalibrator(circuit, CIRCUIT, ModelError(), random_state=0).fit(X, y)


def test_under_model_error_faster_logs_earn_nothing_and_repeats_little(with_model_error):
    tests = {"again": pulse(n_rows=1000), "other": pulse(1.2), "fast log": pulse(1.2, n_rows=5000)}
    table = rank_tests(with_model_error, tests | {"5 A": pulse(5.0)}, random_state=0)
    assert table.loc["fast log", "information"] == pytest.approx(
        table.loc["other", "information"], abs=0.05
    )
    assert table.loc["again", "information"] < 0.15 and table.loc["other", "information"] > 0.8
    assert table.index[table["repeats"]].tolist() == ["again"]
    assert table["cause"][table["beyond"]].to_dict() == {"5 A": "state of charge, current"}
    assert table.loc["5 A", "noise"] > table.loc["other", "noise"] and not table["cut_off"].any()
    assert_allclose(table["information_per_hour"], 30 * table["information"], rtol=0.01)

    picked = rank_tests(with_model_error, tests, n_tests=3, random_state=0)
    assert (
        picked["repeats"].tolist() == [False, True, True] and picked["information"].iloc[1] < 0.15
    )


def test_the_result_depends_on_no_route_and_leaves_the_fit_alone(with_model_error):
    tests, before = {"a": pulse(1.2), ("b", 2): pulse(load=300)}, pickle.dumps(with_model_error)
    table = rank_tests(with_model_error, tests, random_state=0)
    other = pickle.loads(before).set_params(n_jobs=2)
    assert_frame_equal(rank_tests(other, dict(reversed(tests.items())), random_state=0), table)
    assert with_model_error.summary() == other.summary()


def test_each_candidate_costs_at_most_max_evals(with_model_error):
    counted, X = Counted(pulse()[0]), pulse()[1]
    rank_tests(with_model_error, {"a": (counted, X)}, random_state=0)
    assert counted.n_calls == 128


def test_a_spectrum_after_a_test_over_time_takes_a_noise_of_its_own(with_model_error):
    class Spectrum:
        describe_experiments = EquivalentCircuit("R0").describe_experiments

        def __call__(self, X, params):
            z = params["R0"] + params["R1"] / (1 + 2j * np.pi * X[:, 0] * params["tau1"])
            return np.column_stack([z.real, z.imag])

    test = Spectrum(), np.geomspace(1e-3, 1e2, 30)[:, None]
    row = rank_tests(with_model_error, {"EIS": test}, random_state=0).iloc[0]
    assert row["noise"] == 0.02 and row["information"] > 1 and np.isnan(row["hours"])
    in_volts = SoberCalibrator(pulse()[0], CIRCUIT, 1e-3)
    with pytest.raises(ValueError, match="its own noise"):
        rank_tests(in_volts, {"pulse": pulse(), "EIS": test})
    table = rank_tests(in_volts, {"pulse": pulse(), "EIS": (*test, Relative(0.01, modulus=True))})
    assert table["noise"].to_dict() == {"pulse": 1e-3, "EIS": 0.01}


def test_exchangeable_pairs_count_as_determined_whatever_their_labels():
    circuit, X = pulse(load=600, n_rows=1200, n_rc=2)
    prior = CIRCUIT | {"R2": CIRCUIT["R1"], "tau2": CIRCUIT["tau1"]}
    row = rank_tests(
        SoberCalibrator(circuit, prior, 1e-5), {"a": (circuit, X)}, random_state=0
    ).iloc[0]
    assert row["tau1 (width)"] < 0.3 and row["tau2 (width)"] < 0.3


def test_a_cut_off_is_marked():
    cell, tests = PybammSimulator("SPM", "Chen2020", protocol=5.0), {}
    for name, seconds in [("short", 1000), ("too long", 5000)]:
        tests[name] = cell, np.linspace(0, seconds, 50)[:, None]
    prior = {"Positive particle diffusivity [m2.s-1] (factor)": loguniform(0.5, 2)}
    table = rank_tests(
        SoberCalibrator(cell, prior, ModelError()), tests, max_evals=16, random_state=0
    )
    assert table["cut_off"].to_dict() == {"short": False, "too long": True}
    assert (table["noise"] == 0.01).all()


@pytest.fixture(scope="module")
def undecided():
    def curved(X, params):
        return params["a"] * X[:, 0] + 0.2 * X[:, 0] ** 2

    def straight(X, params):
        return params["a"] * X[:, 0]

    models = {"straight": straight, "curved": curved}
    fits = [
        (name, DirectCalibrator(one, {"a": norm()}, 0.1, random_state=0))
        for name, one in models.items()
    ]
    return BasqModelSelector(fits).fit([[0.1], [0.2]], [0.1, 0.2]), models


def test_tests_that_are_sure_to_decide_are_ranked_by_their_margin(undecided):
    selector, models = undecided
    tests = {str(x): (models, [[-x], [x]]) for x in (0.1, 3, 10)}
    table = rank_tests(selector, tests, random_state=0)
    assert list(table.index) == ["10", "3", "0.1"]
    assert_allclose(table["information"], [np.log(2), np.log(2), 0], atol=0.01)
    assert table.loc["3", "log_bayes_factor"] == pytest.approx(
        2 * (0.2 * 9 / 0.1) ** 2 / 2, rel=0.05
    )
    assert len(InformationDisplay(table).plot().ax_) == 1
    plt.close("all")


def test_a_fit_that_has_not_converged_is_warned_of():
    fit = SoberCalibrator(linear, NORMAL, 0.1, max_evals=8, random_state=0)
    with pytest.warns(UserWarning):
        fit.fit(ROWS, ROWS[:, 0])
    with pytest.warns(ConvergenceWarning, match="rough posterior"):
        of_rows(fit)


def fragile(X, params):
    if params["a0"] > 1:
        raise RuntimeError("too steep")
    if params["a1"] > 2.4:
        time.sleep(60)
    return linear(X, params)


def test_faults_and_time_outs_cost_only_their_own_runs():
    calibrator = SoberCalibrator(linear, NORMAL, 1.0, timeout=2)
    with pytest.warns(
        FailedSimulationWarning, match=r"of 128 simulations of the test 'a'"
    ) as caught:
        table = rank_tests(calibrator, {"a": (fragile, ROWS)}, random_state=0)
    assert caught[0].filename == __file__
    assert table["information"].iloc[0] == pytest.approx(information(ROWS.T @ ROWS), abs=0.05)


def test_errors_name_the_cause(undecided):
    plain, tests = SoberCalibrator(linear, NORMAL, 1.0), {"a": (linear, ROWS)}
    selector, models = undecided
    for error, words, estimator, given, settings in [
        (TypeError, "last step", make_pipeline(plain), tests, {}),
        (TypeError, "must be a dict", plain, [tests["a"]], {}),
        (TypeError, r"must be \(simulator, X\)", plain, {"a": linear}, {}),
        (TypeError, "callable simulator", plain, {"a": (ROWS, linear)}, {}),
        (TypeError, "for .'curved'", selector, {"a": ({"straight": linear}, ROWS)}, {}),
        (ValueError, "params must be some of", plain, tests, {"params": ["b"]}),
        (ValueError, "best_estimator_", selector, {"a": (models, ROWS)}, {"params": ["a"]}),
        (ValueError, "n_tests", plain, tests, {"n_tests": 2}),
        (ValueError, "max_evals", plain, tests, {"max_evals": 3}),
        (ValueError, "scale", plain, tests, {"scale": -1}),
        (ValueError, "NaN(?s:.*)the test 'a'", plain, {"a": (linear, [[np.nan, 1]])}, {}),
        (ValueError, "gives shape", plain, {"a": (lambda X, params: 1.0, ROWS)}, {}),
        (ValueError, "R0", plain, {"a": pulse()}, {}),
        (SimulationError, "All 128", plain, {"a": (lambda X, params: 1 / 0, ROWS)}, {}),
        (
            ValueError,
            "needs a noise model",
            SoberCalibrator(linear, NORMAL, discrepancy=max),
            tests,
            {},
        ),
        (
            ValueError,
            "different noise",
            SoberCalibrator(linear, NORMAL, PerExperiment([1, 2])),
            tests,
            {},
        ),
    ]:
        with pytest.raises(error, match=words):
            rank_tests(estimator, given, **settings)


def test_the_display(with_model_error):
    table = rank_tests(with_model_error, {"$1$": pulse(1.2), "5 A": pulse(5.0)}, random_state=0)
    bars, widths = InformationDisplay(table).plot(labels={"R0": "Ohmic"}).ax_
    assert_allclose([bar.get_width() for bar in bars.patches], table["information"])
    assert [bool(bar.get_hatch()) for bar in bars.patches] == table["beyond"].tolist()
    assert [one.get_text() for one in widths.get_xticklabels()] == ["Ohmic", "R1", "tau1"]
    assert r"\$1\$" in [one.get_text() for one in bars.get_yticklabels()]
    plt.close("all")
    with pytest.raises(ValueError, match="must come from rank_tests"):
        InformationDisplay(table[["information"]]).plot()
