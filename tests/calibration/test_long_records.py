"""A fit reads a long record at few rows, and all that builds on its runs still works."""

import pickle

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import loguniform
from sklearn.base import clone

from skbattery import SoberCalibrator
from skbattery._experiments import experiments_of
from skbattery._statistics.likelihood import ResidualLikelihood
from skbattery._statistics.noise_rules import split_into_series
from skbattery.models import ExperimentDescription
from skbattery.noise import ModelError

PRIOR = {"R": loguniform(0.01, 0.2)}
X = np.linspace(0, 3000, 20_000)[:, None]
n_rows_run = []


class Cell:
    def __call__(self, X, params):
        n_rows_run.append(len(X))
        time = X[:, 0]
        return 4 - params["R"] * (1 + time / 3000)

    def describe_experiments(self, X, params=None):
        return [ExperimentDescription(current=([0, 3000], [1, 1]))]


y = Cell()(X, {"R": 0.05}) + 0.003 * np.sin(X[:, 0] / 300)
y += np.random.default_rng(0).normal(0, 1e-3, len(X))


def calibrator(**settings):
    return SoberCalibrator(Cell(), PRIOR, ModelError(), random_state=0).set_params(**settings)


@pytest.fixture(scope="module")
def evidence():
    """From all rows, on a grid."""
    grid = np.geomspace(0.044, 0.056, 301)
    residuals = np.array([Cell()(X, {"R": ohms}) - y for ohms in grid])
    series = split_into_series(ModelError(), X, y[:, None], experiments=experiments_of(Cell(), X))
    likelihood = ResidualLikelihood(series)
    likelihood.adapt(residuals[::50])
    return logsumexp(likelihood(residuals), b=np.log(grid[1] / grid[0]) / np.log(20))


def test_few_rows_give_the_evidence_of_all(evidence):
    n_rows_run.clear()
    fit = calibrator().fit(X, y)
    assert fit.converged_
    assert fit.log_evidence_ == pytest.approx(evidence, abs=3 * fit.log_evidence_std_)
    assert n_rows_run.count(len(X)) == 1
    assert np.median(n_rows_run) < 400
    assert fit.residuals_ == pytest.approx(y - Cell()(X, fit.map_params_))
    # The data and a few columns like them, but no run at all rows.
    assert len(pickle.dumps(fit)) < 10 * y.nbytes


def test_a_warm_start_goes_on_from_compact_runs(evidence):
    fit = calibrator(warm_start=True).fit(X, y)
    n_first, fit = fit.n_evals_, pickle.loads(pickle.dumps(fit))
    n_rows_run.clear()
    fit.set_params(tol=0.03).fit(X, y)
    assert len(n_rows_run) == fit.n_evals_ - n_first < n_first
    assert fit.log_evidence_ == pytest.approx(evidence, abs=3 * fit.log_evidence_std_)


def test_a_checkpoint_is_compact_and_resumes(tmp_path):
    fit = calibrator(checkpoint=tmp_path / "runs").fit(X, y)
    assert (tmp_path / "runs").stat().st_size < fit.n_evals_ * y.nbytes / 10
    n_rows_run.clear()
    assert clone(fit).fit(X, y).log_evidence_ == fit.log_evidence_
    assert len(n_rows_run) <= 3


def test_compact_runs_only_guide_a_fit_that_needs_all_rows():
    fit = calibrator(warm_start=True).fit(X[::10], y[::10])
    with pytest.warns(UserWarning) as caught:
        fit.set_params(noise=0.0025).fit(X[::10], y[::10])
    assert any("only guide a new search" in str(one.message) for one in caught)
    shape = 1 + X[::10, 0] / 3000
    least_squares = shape @ (4 - y[::10]) / (shape @ shape)
    assert fit.map_params_["R"] == pytest.approx(least_squares, abs=2e-5)


def test_validation_works_on_compact_runs():
    table = calibrator().fit(X, y).validate()
    assert (table["rmse"] < 0.006).all()


def test_detail_that_the_rows_read_miss_widens_the_error_and_is_named():
    class Spiky(Cell):
        def __call__(self, X, params):
            return super().__call__(X, params) + 0.3 * (X[:, 0] % 50 < 1)

    with pytest.warns(UserWarning, match="read the simulator at"):
        fit = calibrator(simulator=Spiky()).fit(X, y)
    assert fit.log_evidence_std_ > 0.5
