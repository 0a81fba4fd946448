"""The inverse surrogate among given data, pipelines, pickles, failures and mistakes."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skbattery import ActiveInverseSurrogate
from skbattery._statistics.prior import latent_map
from skbattery.exceptions import FailedSimulationWarning, NoiseModelWarning, SimulationError
from skbattery.noise import Correlated, ModelError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.linspace(0, 4, 10)[:, None]
PRIOR = {"size": stats.uniform(1, 1), "tau": stats.loguniform(1, 10)}


def decay(X, p):
    return p["size"] * np.exp(-X[:, 0] / p["tau"])


def make(simulator=decay, **settings):
    settings = {"design": TIMES, "noise": 0.01, "max_evals": 48, "random_state": 0} | settings
    return ActiveInverseSurrogate(simulator, PRIOR, **settings)


def examples(n, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    params = np.column_stack([one.rvs(n, random_state=rng) for one in PRIOR.values()])
    curves = params[:, :1] * np.exp(-TIMES[:, 0] / params[:, 1:])
    return curves + rng.normal(0, noise, curves.shape), params


CURVES, PARAMS = examples(6, seed=1, noise=0.01)


@pytest.fixture(scope="module")
def fitted():
    return make().fit()


def assert_recovers(model, curves=CURVES):
    mean, std = model.predict(curves, return_std=True)
    assert (np.abs(mean - PARAMS) < 4 * std).all() and (std < 0.06 * PARAMS).all()


def test_budget_and_training_set():
    calls = []
    surrogate = make(lambda X, p: calls.append(p) or decay(X, p), batch_size=12).fit()
    assert_recovers(surrogate)
    surrogate.identifiability()
    assert len(calls) == surrogate.n_evals_ == 48 and surrogate.n_iter_ == 3
    np.testing.assert_allclose(surrogate.training_params_, pd.DataFrame(calls))
    np.testing.assert_allclose(surrogate.training_curves_[7], decay(TIMES, calls[7]))


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_given_curves_are_continued(noise):
    curves, params = examples(30, noise=noise)
    surrogate = make(max_evals=24).fit(
        curves, pd.DataFrame(params[:, ::-1], columns=["tau", "size"])
    )
    np.testing.assert_array_equal(surrogate.training_params_[:30], params)
    assert surrogate.n_evals_ == 24 and len(surrogate.training_curves_) == 30 + 24 - 4
    assert_recovers(surrogate)


def test_noise_in_given_curves_is_not_counted_twice(fitted):
    surrogate = make(None, design=None).fit(*examples(300, noise=0.01))
    ratios = surrogate.predict(CURVES, True)[1] / fitted.predict(CURVES, True)[1]
    assert surrogate.n_evals_ == 0 and 0.95 < np.median(ratios) < 1.2


def test_last_step_of_a_pipeline():
    pipeline = make_pipeline(PCA(4), make(None, design=None))
    assert_recovers(pipeline.fit(*examples(60)))
    assert (cross_val_score(pipeline, *examples(80, noise=0.01), cv=2) > 3).all()
    assert_recovers(make_pipeline(FunctionTransformer(), make()).fit(*examples(10)))


@pytest.mark.parametrize(
    "step", [StandardScaler(), PCA(4), FunctionTransformer(lambda X: np.hstack([X, X]))]
)
def test_transformed_and_simulated_curves_are_never_mixed(step, tmp_path):
    for max_evals in (48, 56):  # The second fit finds the first one's runs.
        surrogate = make(max_evals=max_evals, checkpoint=tmp_path / "runs")
        with pytest.raises(ValueError, match="move those steps into features="):
            make_pipeline(step, surrogate).fit(*examples(20))


def test_several_outputs():
    def both(X, p):
        return np.column_stack([decay(X, p), 100 * decay(X, p)])

    assert make(both, noise=Correlated([0.01, 1.0], 1.0, white=0.5), max_evals=8).fit().n_evals_
    surrogate = make(both, noise=[0.01, 1.0]).fit()
    curves = np.stack([CURVES, 100 * examples(6, seed=1)[0]], axis=2)
    assert surrogate.training_curves_.shape == (48, 10, 2)
    assert_recovers(surrogate, curves)
    np.testing.assert_array_equal(
        surrogate.predict(curves.reshape(6, 20)), surrogate.predict(curves)
    )
    with pytest.raises(ValueError, match="those in training had"):
        surrogate.predict(curves.transpose(0, 2, 1))
    with pytest.raises(ValueError, match="one noise level per curve"):
        make(both, noise=None, features=PCA(4)).fit()


def test_predicts_in_a_fresh_process_without_pybamm(tmp_path):
    from skbattery.models import PybammSimulator

    cell = PybammSimulator("SPM", "Chen2020", protocol=5.0, initial_soc=0.8)
    surrogate = ActiveInverseSurrogate(
        lambda X, p: cell(X, p),
        {"Contact resistance [Ohm]": stats.loguniform(1e-3, 1e-2)},
        TIMES,
        make_pipeline(FunctionTransformer(lambda X: X[:, ::2]), PCA(1)),
        noise=1e-3,
        max_evals=12,
        random_state=0,
    ).fit()
    curves = surrogate.training_curves_[:3]
    (tmp_path / "stored").write_bytes(pickle.dumps((surrogate, curves, surrogate.predict(curves))))
    script = (
        "import pickle, sys; model, curves, expected = pickle.load(open('stored', 'rb'));"
        "assert abs(model.predict(curves) / expected - 1).max() < 1e-9;"
        "assert 'pybamm' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_warm_start_checkpoint_and_ask_and_tell(fitted, tmp_path):
    warm = make(warm_start=True).fit()
    warm.set_params(max_evals=60, noise=0.02, features=PCA(3)).fit()
    np.testing.assert_allclose(warm.training_params_[:48], fitted.training_params_)
    assert warm.n_evals_ == len(warm.training_params_) + 2 == 60  # Two repeat stored runs.
    for _ in range(2):
        resumed = make(checkpoint=tmp_path / "runs").fit()
        np.testing.assert_array_equal(resumed.predict(CURVES), fitted.predict(CURVES))
    told = make(None)
    while batch := told.ask():
        told.tell(batch, [decay(TIMES, p) for p in batch])
    np.testing.assert_array_equal(told.predict(CURVES), fitted.predict(CURVES))


@pytest.mark.parametrize("method", ["refined", "kronecker"])
def test_uses_its_own_device(method):
    with torch.device("meta"), torch.no_grad():
        surrogate = make(method=method, noise=stats.loguniform(5e-3, 0.02)).fit()
        assert np.abs(surrogate.predict(CURVES) / PARAMS - 1).max() < 0.3
        assert surrogate.identifiability(2).correlations.shape == (2, 2, 2)
        assert np.isfinite(surrogate.score(CURVES, PARAMS))


def test_scattered_failures_leave_no_holes():
    def flaky(X, p):
        return decay(X, p) if int(p["tau"] * 1e6) % 6 else np.full(len(X), np.nan)

    surrogate = make(flaky, max_evals=64).fit()
    assert surrogate.n_failed_ == len(surrogate.failures_) > 3
    lost = surrogate.failures_[list(PRIOR)]
    mean, std = surrogate.predict([decay(TIMES, p) for _, p in lost.iterrows()], return_std=True)
    assert (np.abs(mean - lost.to_numpy()) < 2 * std).all()


def test_a_failing_region_is_reported_and_avoided():
    def fragile(X, p):
        if p["tau"] > 5:
            raise RuntimeError("The solver gave up.")
        return decay(X, p)

    with pytest.warns(FailedSimulationWarning, match="part of the prior"):
        surrogate = make(fragile, max_evals=128, batch_size=32).fit()
    assert (surrogate.failures_.index >= 64).sum() < 0.15 * 64  # The region is 30 % of the prior.
    with pytest.warns(FailedSimulationWarning, match="leaves out"):
        result = surrogate.check_coverage(n_curves=150, random_state=0)
    assert np.abs(result.coverage - 0.9).max() < 3 * result.coverage_std
    with pytest.raises(SimulationError, match="gave up"):
        make(lambda X, p: fragile(X, {"tau": 6})).fit()


def test_features_that_are_not_always_finite():
    surrogate = make(features=lambda X: np.column_stack([np.log(X[:, 0] - 1.1), X[:, -1]]))
    with pytest.warns(FailedSimulationWarning, match="features is not finite"):
        surrogate.fit()
    curve = decay(TIMES, {"size": 1.5, "tau": 3})
    np.testing.assert_allclose(surrogate.predict([curve])[0], [1.5, 3], rtol=0.02)
    with pytest.raises(ValueError, match="rows 1 .* not finite"):
        surrogate.predict([curve, curve / 2])


def test_warns_if_the_emulator_is_worse_than_the_noise():
    with pytest.warns(ConvergenceWarning, match="times the noise"):
        surrogate = make(noise=1e-8).fit()
    curves, params = examples(200)
    inverter = surrogate._inverter()
    z = inverter.space.tensor(latent_map(surrogate.prior_).to_latent(params))
    emulated = inverter.forward.mean(z[None])[0]
    errors = emulated.numpy() - surrogate._model.summary.components(curves)
    assert 1 / 3 < surrogate.emulator_error_ / np.median(np.linalg.norm(errors, axis=1)) < 3


def test_warns_if_the_noise_cannot_be_learnt():
    with pytest.warns(NoiseModelWarning, match="Give noise"):
        make(features=PCA(2), noise=None).fit()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"design": None}, "design is needed"),
        ({"design": TIMES[:, 0]}, "2D array"),
        ({"method": "exact"}, "method must be"),
        ({"n_initial": 0}, "n_initial"),
        ({"features": PCA}, "instance"),
        ({"noise": -1.0}, "positive"),
        ({"noise": ModelError(), "features": PCA(2)}, "cannot pass through features"),
        ({"max_evals": "many"}, "max_evals"),
        ({"noise": Correlated(0.01)}, "numbers for the length"),
        ({"simulator": None}, "needs a simulator"),
    ],
)
def test_bad_settings_cost_no_simulation(settings, message):
    calls = []
    with pytest.raises((TypeError, ValueError), match=message):
        make(lambda X, p: calls.append(p)).set_params(**settings).fit()
    assert not calls


def test_bad_data_and_arguments(fitted):
    for call, message in [
        (lambda: make(None).fit(CURVES), "requires y"),
        (lambda: make(method="kronecker").fit(CURVES), "cannot steer"),
        (lambda: clone(fitted).fit(None, PARAMS), "X is None"),
        (lambda: clone(fitted).fit(np.hstack([CURVES, CURVES])), "gives 10 values"),
        (lambda: clone(fitted).fit(CURVES, PARAMS[:, ::-1]), "outside the prior"),
        (lambda: make(lambda X, p: decay(X, p)[1:]).fit(), "one row for each"),
        (lambda: make(features=lambda X: X["a"]).fit(), "features fails"),
        (lambda: fitted.predict(CURVES[:, 1:]), "expecting 10"),
        (lambda: fitted.predict(CURVES * np.nan), "NaN"),
        (lambda: fitted.predict(CURVES, True, True), "at most one"),
        (lambda: fitted.predict_interval(CURVES, 95), "between 0 and 1"),
        (lambda: fitted.score(CURVES, PARAMS[:, :1]), "one column for each"),
        (lambda: fitted.check_coverage(CURVES), "both"),
        (lambda: fitted.identifiability(0), "n_clusters"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert fitted.score(CURVES, 100 * PARAMS) == -np.inf
