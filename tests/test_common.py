"""scikit-learn's checks and our own, on every public estimator."""

import inspect
import pickle
import re
from functools import cache, partial
from operator import itemgetter

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import estimator_checks_generator
from sklearn.utils.validation import check_is_fitted

import skbattery
from skbattery._fingerprint import fingerprint

# Budgets are tiny and the checks' data are arbitrary, so fits warn of both.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ESTIMATORS = [name for name in skbattery.__all__ if hasattr(getattr(skbattery, name), "fit")]
KEEPING_RUNS = [name for name in ESTIMATORS if name != "DirectCalibrator"]
SIMULATING = [name for name in KEEPING_RUNS if hasattr(getattr(skbattery, name), "ask")]
PRIOR = {"a": stats.norm(0, 3)}
X = np.linspace(0, 1, 12)[:, None]
y = 0.7 * X[:, 0] + np.random.default_rng(0).normal(0, 0.1, 12)


def slope(X, params):
    return params["a"] * X[:, 0]


def five_slopes(X, params):
    return np.asarray(params["a"])[..., None] * X[:, :5]


def build(name, simulator=slope, **settings):
    """An estimator of each kind, and the arguments of its fit."""
    budget = {"max_evals": 24, "batch_size": 8} if name in KEEPING_RUNS else {"max_evals": 20_000}
    settings = budget | {"random_state": 0} | settings
    kind = getattr(skbattery, name)
    if name == "BasqModelSelector":
        return kind([("only", build("SoberCalibrator", simulator, **settings)[0])]), (X, y)
    if name == "PopulationCalibrator":
        return kind(build("SoberCalibrator", simulator, **settings)[0]), (X, y, np.arange(12) % 2)
    if name == "SoberOptimizer":
        return kind(lambda p: -np.sum((simulator(X, p) - y) ** 2), PRIOR, **settings), ()
    if name == "ActiveInverseSurrogate":
        return kind(simulator, PRIOR, design=X, noise=0.1, **settings), ()
    if name == "EpCalibrator":
        settings |= {"n_passes": 1}
    return kind(simulator, PRIOR, 0.1, **settings), (X, y)


def for_sklearn(name, n_outputs=1):
    if name == "ActiveInverseSurrogate":
        # The checks bring their own curves, of any length, so no simulator would suit them.
        wide = {f"p{i}": stats.norm(0, 1000) for i in range(n_outputs)}
        return skbattery.ActiveInverseSurrogate(None, wide, noise=0.1, random_state=0)
    if name == "SoberOptimizer":
        return skbattery.SoberOptimizer(itemgetter("a"), PRIOR, max_evals=8, random_state=0)
    budget = {"max_evals": 8} if name in KEEPING_RUNS else {}
    return build(name, slope if n_outputs == 1 else five_slopes, **budget)[0]


EXPECTED_FAILURES = {
    "SoberOptimizer": dict.fromkeys(
        [
            "check_complex_data",
            "check_dtype_object",
            "check_estimator_sparse_tag",
            "check_estimators_empty_data_messages",
            "check_estimators_nan_inf",
            "check_fit1d",
            "check_n_features_in",
            "check_n_features_in_after_fitting",
        ],
        "An objective takes no data, so fit ignores X and has nothing to validate or count.",
    )
}


@pytest.mark.parametrize(
    "name, check",
    [
        pytest.param(name, check, id=f"{name}-{check.func.__name__}")
        for name in ESTIMATORS
        for _, check in estimator_checks_generator(for_sklearn(name))
    ],
)
def test_scikit_learn_checks(name, check, request):
    if reason := EXPECTED_FAILURES.get(name, {}).get(check.func.__name__):
        request.applymarker(pytest.mark.xfail(reason=reason))
    # The simulator or prior fixes the number of outputs, and this check has five.
    check(for_sklearn(name, 5 if check.func.__name__ == "check_regressor_multioutput" else 1))


def answer(estimator):
    """Numbers that depend on all of a fit."""
    if isinstance(estimator, skbattery.BasqModelSelector):
        return estimator.log_evidence_
    if isinstance(estimator, skbattery.PopulationCalibrator):
        return estimator.spread_
    if isinstance(estimator, skbattery.ActiveInverseSurrogate):
        return estimator.predict(y[None])
    return estimator.sample_posterior(20, random_state=0)


@pytest.fixture(scope="module")
def fitted():
    @cache
    def fit(name):
        estimator, data = build(name, lambda X, params: params["a"] * X[:, 0])
        return estimator.fit(*data)

    return fit


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_argument_is_documented(name):
    kind = getattr(skbattery, name)
    documented = " ".join(re.findall(r"^ *([\w, ]+?)(?: : |$)", kind.__doc__, re.M))
    assert set(inspect.signature(kind).parameters) <= set(re.findall(r"\w+", documented))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickle_holds_lambdas_and_neither_tensors_nor_tables(name, fitted):
    stored = pickle.dumps(fitted(name))
    assert b"torch" not in stored and b"pandas" not in stored
    assert np.array_equal(answer(pickle.loads(stored)), answer(fitted(name)))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_fit_depends_on_no_global_state_and_changes_none(name, fitted):
    def state():
        generators = pickle.dumps(stats.norm.random_state), torch.get_rng_state().tolist()
        return generators, fingerprint([estimator, data])

    estimator, data = build(name)
    before = state()
    with torch.device("meta"), torch.no_grad():
        result = answer(estimator.fit(*data))
    assert np.array_equal(result, answer(fitted(name))) and state() == before


@pytest.mark.parametrize("name", SIMULATING)
def test_ask_and_tell_equals_fit(name, fitted):
    estimator, data = build(name)
    simulate = estimator.objective if name == "SoberOptimizer" else partial(slope, X)
    while batch := estimator.ask(*data)[::-1]:
        assert len(batch) <= estimator.batch_size
        estimator = pickle.loads(pickle.dumps(estimator)).tell(batch, map(simulate, batch))
    assert answer(estimator) == pytest.approx(answer(fitted(name)), abs=1e-9)
    assert estimator.set_params(prior={"a": stats.norm()}).ask(*data)


@pytest.mark.parametrize("name", KEEPING_RUNS)
def test_an_interrupted_fit_resumes(name, fitted, tmp_path):
    calls = []

    def interrupted(X, params):
        calls.append(params)
        if len(calls) == 11:
            raise KeyboardInterrupt
        return slope(X, params)

    estimator, data = build(name, interrupted, checkpoint=tmp_path / "fit")
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(*data)
    with pytest.raises(NotFittedError):
        check_is_fitted(estimator)
    estimator.fit(*data)
    # One call was interrupted, and two repeated stored runs.
    n_fits = len(getattr(estimator, "estimators_", [estimator]))
    assert (
        len(calls) - 3 == getattr(estimator, "best_estimator_", estimator).n_evals_ <= 24 * n_fits
    )
    assert answer(estimator) == pytest.approx(answer(fitted(name)), abs=1e-9)


@pytest.mark.parametrize("name", SIMULATING)
def test_failures_are_listed_and_a_warm_start_pays_only_for_new_runs(name):
    calls = []

    def failing(X, params):
        calls.append(params["a"])
        return slope(X, params) if params["a"] > -1.5 else 1 / 0

    estimator, data = build(name, failing, warm_start=True)
    estimator.fit(*data).set_params(max_evals=40).fit(*data)
    assert estimator.n_evals_ == len(calls) <= 40
    distinct = list(dict.fromkeys(calls))
    assert len(calls) - len(distinct) == 2  # The best run and a failed one are repeated.
    assert estimator.failures_["a"].tolist() == [a for a in distinct if a <= -1.5] != []


@pytest.mark.parametrize("name", ESTIMATORS)
def test_errors_name_their_cause(name):
    for settings, message in [
        ({"simulator": lambda X, params: 1 / 0}, "simulations failed(?s:.*)Traceback"),
        ({"max_evals": 10**9}, "limit"),
        ({"device": "cuda:99"}, "not available"),
    ]:
        estimator, data = build(name, **settings)
        with pytest.raises(ValueError, match=message):
            estimator.fit(*data)
