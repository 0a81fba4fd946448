"""The evidence under a changed prior, against closed forms and quadrature."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from skbattery import BasqModelSelector, DirectCalibrator, SoberCalibrator
from skbattery.priors import correlated_normal, truncate

X = np.linspace(0, 1, 12)[:, None]
NOISE = 0.3
y = 0.5 + X[:, 0] + np.random.default_rng(0).normal(0, NOISE, 12)
BASIS = np.c_[np.ones(12), X]
WIDE = {"a": stats.norm(0, 3), "b": stats.norm(0, 3)}
ROUTES = pytest.mark.parametrize("route", [SoberCalibrator, DirectCalibrator])


def line(X, params):
    return params["a"] + params["b"] * X[:, 0]


def flat(X, params):
    return params["a"] + 0 * X[:, 0]


def exact(mean, covariance, basis=BASIS):
    total = basis @ np.array(covariance) @ basis.T + NOISE**2 * np.eye(12)
    return stats.multivariate_normal(basis @ mean, total).logpdf(y)


def on_a_grid(simulator, prior, data):
    levels = (np.arange(600) + 0.5) / 600
    grids = np.meshgrid(*(one.ppf(levels) for one in prior.values()))
    params = {name: grid.reshape(-1, 1) for name, grid in zip(prior, grids, strict=True)}
    return logsumexp(stats.norm(simulator(X, params), NOISE).logpdf(data).sum(1)) - np.log(600**2)


def assert_agrees(found, expected):
    log_evidence, std = found
    assert abs(log_evidence - expected) < min(3 * std + 0.005, 0.1)


@pytest.fixture(scope="module", params=[SoberCalibrator, DirectCalibrator])
def fit(request):
    fitted = request.param(line, WIDE | {"unused": 1.0}, NOISE, random_state=0).fit(X, y)
    return pickle.loads(pickle.dumps(fitted)).set_params(simulator=None)  # Nothing may simulate.


def test_the_same_prior_changes_nothing(fit):
    assert fit.evidence_under(fit.prior) == pytest.approx(
        (fit.log_evidence_, fit.log_evidence_std_)
    )


def test_narrower_and_correlated_priors(fit):
    assert_agrees(fit.evidence_under({"b": stats.norm(1, 0.5)}), exact([0, 1], np.diag([9, 0.25])))
    covariance = [[0.2, -0.1], [-0.1, 0.5]]
    joint = correlated_normal({"b": 1.2, "a": 0.3}, np.flip(covariance))
    assert_agrees(fit.evidence_under(joint), exact([0.3, 1.2], covariance))


def test_a_prior_that_cuts_the_posterior(fit):
    cut = WIDE | {"a": stats.uniform(0.4, 1)}
    assert_agrees(fit.evidence_under(cut), on_a_grid(line, cut, y))
    assert fit.evidence_under(cut)[1] > fit.log_evidence_std_


@pytest.mark.parametrize(
    "change, problem",
    [
        ({"a": stats.uniform(2, 1)}, "too little of the posterior"),
        ({"a": stats.norm(0, 100)}, "favours places"),
        ({"a": 0.5}, "another model"),
        ({"unused": 2.0}, "another model"),
        ({"unused": stats.norm()}, "another model"),
        ({"c": stats.norm()}, r"names \['c'\]"),
    ],
)
def test_refusals(fit, change, problem):
    with pytest.raises(ValueError, match=problem):
        fit.evidence_under(change)


@ROUTES
def test_beyond_the_fitted_bounds(route):
    """A tail beyond a bound does no harm, unless the posterior reaches that bound."""
    boxed = {"a": stats.uniform(-3, 6), "b": stats.uniform(-3, 3.6)}
    fit = route(line, boxed, NOISE, random_state=0).fit(X, y)
    harmless = boxed | {"a": stats.norm(0, 1.3)}
    assert_agrees(fit.evidence_under(harmless), on_a_grid(line, harmless, y))
    with pytest.raises(ValueError, match=r"50% of its mass beyond .* \['a'\]"):
        fit.evidence_under({"a": stats.uniform(-6, 12)})
    with pytest.raises(ValueError, match="reaches a bound"):
        fit.evidence_under({"b": stats.uniform(-3, 3.76)})


@ROUTES
def test_a_prior_that_breaks_a_symmetry_counts_both_orders(route):
    def decays(X, params):
        return 3 * (np.exp(-X[:, 0] / params["fast"]) + np.exp(-X[:, 0] / params["slow"]))

    data = decays(X, {"fast": 0.08, "slow": 1.5}) + y - line(X, {"a": 0.5, "b": 1})
    prior = dict.fromkeys(["fast", "slow"], stats.loguniform(0.01, 10))
    order = {"exchangeable": [("fast",), ("slow",)], "random_state": 0}
    fit = route(decays, prior, NOISE, **order).fit(X, data)
    reverse = {"fast": stats.loguniform(0.5, 10), "slow": stats.loguniform(0.01, 1)}
    assert_agrees(fit.evidence_under(reverse), on_a_grid(decays, reverse, data))


def test_part_of_a_correlated_prior_cannot_be_replaced():
    prior = correlated_normal({"a": 0, "b": 0}, [[4, 1], [1, 4]])
    fit = DirectCalibrator(line, prior, NOISE, random_state=0).fit(X, y)
    with pytest.raises(ValueError, match="for them all"):
        fit.evidence_under({"a": stats.norm()})
    expected = exact([0, 0], [[4, 1], [1, 4]]) - np.log(stats.norm(0, 2).sf(-1))
    assert_agrees(fit.evidence_under(truncate(prior, {"b": (-1, np.inf)})), expected)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_only_a_converged_true_evidence_answers():
    for settings, problem in [
        ({"noise": NOISE}, "not converged"),
        ({"discrepancy": lambda a, b: np.linalg.norm(a - b)}, "likelihood-free"),
    ]:
        fit = SoberCalibrator(line, WIDE, max_evals=12, random_state=0, **settings).fit(X, y)
        with pytest.raises(ValueError, match=problem):
            fit.evidence_under(WIDE)


def test_a_ranking_under_shared_and_own_priors():
    fits = [
        ("flat", DirectCalibrator(flat, {"a": WIDE["a"]}, NOISE, random_state=0)),
        ("line", DirectCalibrator(line, WIDE, NOISE, random_state=0)),
    ]
    ranking = BasqModelSelector(fits, model_prior=[3, 1]).fit(X, y)
    a, b = stats.norm(0.7, 0.5), stats.norm(0.5, 1)
    for change, of_flat in [({"a": a, "b": b}, (0.7, 0.25)), ({"line": {"a": a, "b": b}}, (0, 9))]:
        table = ranking.evidence_under(change)
        expected = np.array(
            [exact(of_flat[:1], [of_flat[1:]], BASIS[:, :1]), exact([0.7, 0.5], np.diag([0.25, 1]))]
        )
        odds = np.exp(expected) * [3, 1]
        assert table["log_evidence"].to_numpy() == pytest.approx(expected, abs=0.05)
        assert table["probability"].to_numpy() == pytest.approx(odds / odds.sum(), abs=0.02)
    for change, problem in [({"c": a}, "no candidate has"), ({"Line": {"a": a}}, "no candidate")]:
        with pytest.raises(ValueError, match=problem):
            ranking.evidence_under(change)
    with pytest.raises(ValueError, match="too little") as caught:
        ranking.evidence_under({"b": stats.uniform(5, 1)})
    assert "'line'" in caught.value.__notes__[0]
