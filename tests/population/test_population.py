"""Populations, against a conjugate normal model and against quadrature."""

import pickle

import joblib
import numpy as np
import pytest
from scipy import special, stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, cross_val_score

from skbattery import DirectCalibrator, PopulationCalibrator, SoberCalibrator
from skbattery._population.hierarchy import Covariances
from skbattery._population.inference import infer_population
from skbattery._population.report import doubts
from skbattery._statistics.tensors import CPU
from skbattery.exceptions import NoiseModelWarning
from skbattery.noise import ModelError
from skbattery.plots import PopulationDisplay
from skbattery.priors import correlated_normal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.linspace(-1, 2, 12)[:, None]
BASIS = np.c_[np.ones(12), TIMES]
PRIOR = {"a": stats.norm(0, 1), "b": stats.norm(0, 1)}
NOISE = 0.3


def line(X, p):
    return p["a"] + p["b"] * X[:, 0]


def rows(curves):
    n = len(curves)
    return np.tile(TIMES, (n, 1)), np.ravel(curves), np.repeat(np.arange(n), 12)


def lines(n, spread, noise=NOISE, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal([0.5, -0.3], spread, (n, 2)) @ BASIS.T + rng.normal(0, noise, (n, 12))


def make(simulator=line, prior=PRIOR, noise=NOISE, **settings):
    return PopulationCalibrator(
        DirectCalibrator(simulator, prior, noise), random_state=0, **settings
    )


class Conjugate:
    """Sums the normal density of all cells' least-squares estimates over a grid of covariances."""

    def __init__(self, curves):
        n, error = len(curves), NOISE**2 * np.linalg.inv(BASIS.T @ BASIS)
        estimates = curves @ np.linalg.pinv(BASIS).T
        rest = stats.norm.logpdf(curves - estimates @ BASIS.T, 0, NOISE).sum()
        rest -= n * stats.multivariate_normal(cov=error).logpdf([0, 0])
        shares = (np.arange(24) + 0.5) / 24
        spreads = stats.halfnorm(0, 0.5).ppf(shares)
        first, second, r = (v.ravel() for v in np.meshgrid(spreads, spreads, 2 * shares[1::3] - 1))
        between = np.array([[first**2, r * first * second], [r * first * second, second**2]]).T
        between = np.r_[between, np.zeros((1, 2, 2))]
        common, own = np.kron(np.ones((n, n)), np.eye(2)), np.kron(np.eye(n), between)
        total = common + own + np.kron(np.eye(n), error)
        pull = np.linalg.solve(total, estimates.ravel())
        logs = rest - (pull @ estimates.ravel() + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        self.log_evidence, self.identical = special.logsumexp(logs[:-1]) - np.log(len(r)), logs[-1]
        weights = np.append(special.softmax(logs[:-1]), 0)
        self.spread = weights[:-1] @ np.c_[first, second]

        def moments(prior, cross):
            means = (cross @ pull[..., None])[..., 0]
            left = prior - cross @ np.linalg.solve(total, cross.swapaxes(-1, -2))
            mean = weights @ means
            return mean, np.sqrt(weights @ (np.diagonal(left, 0, 1, 2) + (means - mean) ** 2))

        to_mean = np.broadcast_to(common[:2], (len(total), 2, 2 * n))
        self.mean, self.new = moments(np.eye(2), to_mean), moments(np.eye(2) + between, to_mean)
        self.first = moments(np.eye(2) + between, to_mean + own[:, :2])


@pytest.fixture(scope="module")
def fitted():
    return make().fit(*rows(lines(6, 0.3)))


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_equals_the_conjugate_model(spread):
    curves = lines(6, spread)
    pop, exact = make().fit(*rows(curves)), Conjugate(curves)
    assert pop.converged_ and pop.log_evidence_ == pytest.approx(exact.log_evidence, abs=0.15)
    assert pop.log_bayes_factor_ == pytest.approx(exact.log_evidence - exact.identical, abs=0.15)
    np.testing.assert_allclose(pop.spread_.mean(axis=0), exact.spread, rtol=0.08)
    pairs = [
        (pop.mean_, exact.mean),
        (pop.population_, exact.new),
        (pop.posteriors_[0], exact.first),
    ]
    for found, (mean, std) in pairs:
        assert np.abs((found.mean - mean) / std).max() < 0.1
        np.testing.assert_allclose(found.std, std, rtol=0.08)
    assert ("The cells differ" if spread else "do not settle") in pop.summary()


def test_fits_that_are_far_from_normal_are_reweighted():
    """The sign of a cell's parameter is all but open, so each likelihood has two peaks."""

    def folded(X, p):
        return (p["a"] ** 2 + 0.15 * p["a"]) * X[:, 0]

    rng = np.random.default_rng(0)
    curves = folded(TIMES, {"a": rng.normal(0.8, 0.2, (5, 1))}) + rng.normal(0, NOISE, (5, 12))
    pop = make(folded, {"a": stats.norm(1, 0.5)}).fit(*rows(curves))
    z, spreads = np.linspace(-6, 6, 1201), stats.halfnorm(0, 0.5).ppf((np.arange(60) + 0.5) / 60)
    outputs = folded(TIMES, {"a": 1 + 0.5 * z[:, None]})
    likelihoods = stats.norm.pdf(curves[:, None], outputs, NOISE).prod(axis=2)
    kernels = (special.softmax(-0.5 * ((z - z[:, None]) / s) ** 2, axis=0) for s in spreads)
    evidence = np.mean([(likelihoods @ k).prod(axis=0) @ stats.norm.pdf(z) for k in kernels]) * 0.01
    assert pop.log_evidence_ == pytest.approx(np.log(evidence), abs=0.15)


def test_all_correlations_are_equally_likely_whatever_the_order():
    prior = Covariances(4, CPU)
    roots = prior.roots(prior.space.sample(20_000, np.random.default_rng(0))).numpy()
    unit = roots / np.linalg.norm(roots, axis=2, keepdims=True)
    variances = (unit @ unit.swapaxes(1, 2)).var(axis=0)[np.triu_indices(4, 1)]
    np.testing.assert_allclose(variances, 1 / 5, rtol=0.04)


def test_a_shared_model_error_counts_once():
    """The error alone makes each fit far wider than the cells' spread."""
    curves = lines(12, 0.01, noise=0.004) + 0.1 * np.sin(3 * TIMES[:, 0] + 1)
    pop = make(noise=ModelError()).fit(*rows(curves))
    alone = np.median([fit.posterior_.std for fit in pop.estimators_.values()], axis=0)
    assert pop.shared_error_ > 0.95 and (alone > 0.025).all()
    assert (pop.mean_.std > 0.7 * alone).all() and (pop.population_.std > 0.7 * alone).all()
    low, high = np.quantile(pop.spread_, [0.025, 0.975], axis=0)
    assert (low < 0.01).all() and (high > 0.01).all() and (high < alone).all()
    assert np.isinf(pop.cells_to_halve_).all() and "counts once" in pop.summary()
    assert (pop.predict(TIMES, return_std=True)[1] < 0.04).all()
    with pytest.warns(NoiseModelWarning, match="counts once for each"):
        make(noise=0.07).fit(*rows(curves))


def test_four_times_the_cells_halve_an_interval():
    pop = make().fit(*rows(lines(16, 0.3)))
    assert pop.shared_error_ == 0
    np.testing.assert_allclose(pop.cells_to_halve_, 3 * 16, atol=2)


def test_a_cell_that_the_others_pull_beyond_its_fit_is_named():
    curves = lines(2, 0.0) + [[1.0], [0.0]]
    fits = [DirectCalibrator(line, PRIOR, NOISE, random_state=0).fit(TIMES, y) for y in curves]
    fits += fits[1:] * 199
    messages = doubts(infer_population(fits, CPU, 0), dict(enumerate(fits)))
    (message,) = [text for text, category in messages if category is ConvergenceWarning]
    assert message.startswith("1 of 201 cells (0) lie apart")


def test_score_is_the_conditional_evidence(fitted):
    curves = np.r_[lines(6, 0.3), lines(2, 0.3, seed=1)]
    X, y, groups = rows(curves)
    assert fitted.score(X[:72], y[:72]) == fitted.log_evidence_
    exact = [Conjugate(curves[:n]).log_evidence for n in (5, 6, 7, 8)]
    assert fitted.score(X[72:], y[72:], groups[72:]) == pytest.approx(exact[3] - exact[1], abs=0.2)
    assert fitted.score(X[72:84], y[72:84]) == pytest.approx(exact[2] - exact[1], abs=0.2)
    assert fitted.score(X[60:72], y[60:72]) == pytest.approx(exact[1] - exact[0], abs=0.2)
    with config_context(enable_metadata_routing=True):
        routed = make().set_fit_request(groups=True).set_score_request(groups=True)
        scores = cross_val_score(
            routed, X[:72], y[:72], params={"groups": groups[:72]}, cv=GroupKFold(2)
        )
    assert np.isfinite(scores).all()


def test_predicts_the_curve_of_one_more_cell(fitted):
    mean, std = fitted.predict(TIMES, return_std=True)
    np.testing.assert_allclose(mean, BASIS @ fitted.population_.mean, atol=0.02)
    variances = np.diag(BASIS @ fitted.population_.covariance @ BASIS.T)
    np.testing.assert_allclose(std, np.sqrt(variances), rtol=0.06)
    again = SoberCalibrator(line, fitted.population_, NOISE, random_state=0).fit(
        TIMES, lines(1, 0.3)[0]
    )
    assert again.converged_


def test_neither_workers_nor_the_order_of_the_cells_nor_a_pickle_matter(fitted):
    X, y, groups = rows(lines(6, 0.3)[::-1])
    with joblib.parallel_config("threading"):
        other = pickle.loads(pickle.dumps(make(n_jobs=2).fit(X, y, 5 - groups)))
    np.testing.assert_array_equal(other.spread_, fitted.spread_)
    assert other.summary() == fitted.summary()


def test_cells_are_fitted_on_a_dask_cluster(fitted):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options), joblib.parallel_config("dask"):
        other = clone(fitted).set_params(n_jobs=2).fit(*rows(lines(6, 0.3)))
    assert other.log_evidence_ == fitted.log_evidence_


def test_bad_input_costs_no_simulation():
    calls, (X, y, groups) = [], rows(lines(3, 0.3))
    counted = make(lambda X, p: calls.append(p))
    for pop, data, message in [
        (PopulationCalibrator("fit"), (X, y, groups), "must be a SoberCalibrator"),
        (make(prior=correlated_normal({"a": 0, "b": 0}, np.eye(2))), (X, y, groups), "independent"),
        (counted, (X, y, groups[1:]), "each of the 36 rows"),
        (counted, (X, y, np.where(groups, groups, np.nan)), "no cell for row 0"),
        (
            clone(counted).set_params(calibrator__noise=ModelError(log=True)),
            (X, y, groups),
            "cell 0",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pop.fit(*data)
    assert not calls
    with pytest.warns(UserWarning, match="Pass groups"):
        make().fit(X[:12], y[:12])


def test_the_display_shows_each_cell_twice(fitted):
    plt = pytest.importorskip("matplotlib.pyplot")
    display = PopulationDisplay.from_estimator(fitted, params="b", labels={"b": "Slope"})
    alone, together = (one.get_ydata() for one in display.ax_[0].lines)
    medians = sorted(one.quantile(0.5)[1] for one in fitted.posteriors_.values())
    np.testing.assert_allclose(together, medians)
    assert np.ptp(together) < np.ptp(alone) and display.ax_[0].get_ylabel() == "Slope"
    with pytest.raises(ValueError, match="params must be some of"):
        display.plot(params=["c"])
    plt.close(display.figure_)
