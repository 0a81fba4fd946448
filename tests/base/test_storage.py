import inspect
import lzma
import pickle
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import joblib
import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import skbattery
from skbattery import SoberCalibrator, _stored
from skbattery._base import storage
from skbattery._fingerprint import fingerprint
from skbattery._storable import Storable
from skbattery.features import DistributionOfRelaxationTimes
from skbattery.io import CyclingData, read_cycling
from skbattery.models import KneeModel, PybammSimulator, TheveninCircuit
from skbattery.noise import Correlated, ModelError

FIXTURES = Path(__file__).parent / "fixtures"
FADE = SimpleNamespace(**runpy.run_path(str(FIXTURES / "make_fixtures.py")))
CELLS = SimpleNamespace(**runpy.run_path(str(FIXTURES / "make_cell_fixtures.py")))
PUBLIC = ("datasets", "features", "io", "models", "noise", "priors")
STABLE_MODULES = {"skbattery", "skbattery._stored", *(f"skbattery.{name}" for name in PUBLIC)}
X, y = FADE.X, FADE.y
# The fade is linear in its rate, whose prior is normal but for a cut far from the posterior.
EVIDENCE = stats.multivariate_normal(
    1 - FADE.RATE * X[:, 0], FADE.SPREAD**2 * X @ X.T + FADE.NOISE**2 * np.eye(10)
).logpdf(y) - stats.norm.logcdf(FADE.RATE / FADE.SPREAD)
RATE = (1 - y) @ X[:, 0] / np.sum(X**2)
# The cells' data are only rounded, so they lie closer to the fit than the stated noise.
NOISE_FREE = pytest.mark.filterwarnings("ignore::skbattery.exceptions.NoiseModelWarning")


def stored(*names):
    paths = [path for name in names for path in sorted(FIXTURES.glob(f"format_*/{name}.pickle.*"))]
    return pytest.mark.parametrize(
        "model", paths, indirect=True, ids=lambda p: f"{p.parent.name}/{p.name}"
    )


@pytest.fixture
def model(request):
    return pickle.loads(lzma.decompress(request.param.read_bytes()))


def test_every_format_has_fixtures_and_the_current_one_all():
    names = {n for n in skbattery.__all__ if hasattr(getattr(skbattery, n), "fit")}
    for version in range(1, storage.FORMAT_VERSION + 1):
        found = {path.name.split(".")[0] for path in FIXTURES.glob(f"format_{version}/*")}
        assert found
    assert found == names | {
        "asking",
        "likelihood_free",
        "balance",
        "steered",
        *CELLS.FITS,
        *CELLS.PROBLEMS,
    }


@stored("likelihood_free")
def test_stored_likelihood_free_fit(model):
    # The distance stays below epsilon on an interval of rates around the best one.
    least = np.linalg.norm(1 - RATE * X[:, 0] - y)
    reach = np.sqrt(FADE.EPSILON**2 - least**2) / np.linalg.norm(X)
    prior = stats.norm(FADE.RATE, FADE.SPREAD)
    accepted = (prior.cdf(RATE + reach) - prior.cdf(RATE - reach)) / prior.sf(0)
    assert model.score(X, y) == pytest.approx(np.log(accepted), abs=0.15)
    assert model.predict(X) == pytest.approx(1 - RATE * X[:, 0], abs=1e-3)
    assert "pseudo-evidence" in model.summary()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@stored("SoberCalibrator", "EpCalibrator", "BasqModelSelector")
def test_stored_calibration(model, request):
    cal = model.estimators_[0] if hasattr(model, "estimators_") else model
    mean, std = model.predict(X, return_std=True)
    assert mean == pytest.approx(1 - RATE * X[:, 0], abs=5e-4)
    assert std == pytest.approx(FADE.NOISE, rel=0.25)
    assert cal.score(X, y) == pytest.approx(EVIDENCE, abs=0.15)
    assert cal.score([[1100]], [0.78]) == pytest.approx(
        stats.norm(1 - 1100 * RATE, FADE.NOISE * np.sqrt(1 + 1100**2 / np.sum(X**2))).logpdf(0.78),
        abs=0.2,
    )
    assert "rate0" in cal.summary() and model.summary()._repr_html_()
    assert np.isfinite(cal.posterior_.logpdf(cal.sample_posterior(5))).all()
    if hasattr(cal, "evidence_under") and "format_3" not in request.node.name:
        with pytest.raises(ValueError, match="earlier release"):
            cal.evidence_under(cal.prior)
    used = cal.n_evals_
    assert cal.set_params(warm_start=True, max_evals=used + 100).fit(X, y).n_evals_ > used
    assert cal.map_params_["rate0"] == pytest.approx(RATE, rel=0.005)


@stored("DirectCalibrator")
def test_stored_direct_calibration(model):
    assert model.predict(X) == pytest.approx(1 - RATE * X[:, 0], abs=5e-4)
    assert model.score(X, y) == pytest.approx(EVIDENCE, abs=0.05)
    assert "rate0" in model.summary() and model.n_evals_ > 10_000
    assert clone(model).fit(X, y).map_params_["rate0"] == pytest.approx(RATE, rel=0.005)


@stored("balance")
def test_stored_electrode_balance_answers_for_another_prior(model):
    assert model.predict([[1.0]]) == pytest.approx(FADE.balance(1.0), abs=2e-3)
    narrower = {"Lithium inventory [A.h]": stats.uniform(4.25, 0.5)}
    gain = model.evidence_under(narrower)[0] - model.log_evidence_
    assert gain == pytest.approx(np.log(2) + 0.5 * np.log(2 * np.pi), abs=0.01)


@stored("BasqModelSelector")
def test_stored_selection_keeps_its_candidates(model):
    before = model.results_
    assert model.set_params(warm_start=True).fit(X, y).results_.equals(before)
    assert model.score(X, y) == pytest.approx(np.log(np.exp(before["log_evidence"]).mean()))


@stored("ActiveInverseSurrogate")
def test_stored_inverse_surrogate(model):
    assert model.predict(y[None]) == pytest.approx(RATE, rel=0.02)
    assert model.score(y[None], [[RATE]]) > model.score(y[None], [[1.05 * RATE]])
    assert model.set_params(warm_start=True, max_evals=40).fit().n_evals_ == 40
    assert model.sample_posterior(y[None], 200, random_state=0).mean() == pytest.approx(
        RATE, rel=0.02
    )


@stored("steered")
def test_stored_steered_surrogate(model):
    assert model.predict([np.where(X[:, 0] > 300, y, np.nan)]) == pytest.approx(RATE, rel=0.03)
    assert "for 2 measured curves" in model.summary()


@stored("inverse_kinds")
def test_surrogates_of_an_earlier_format_answer_as_they_did(model):
    """Release cd8f271 wrote a list of (surrogate, its mean, its deviation, its score) for y."""
    for surrogate, mean, std, score in model:
        again = surrogate.predict(y[None], return_std=True)
        assert again[0] == pytest.approx(mean, abs=0.1 * std.item())
        assert again[1] == pytest.approx(std, rel=0.1)
        assert surrogate.score(y[None]) == pytest.approx(score, abs=0.1)
        assert "was not measured" in surrogate.summary()
        with pytest.raises(ValueError, match="must be fitted again"):
            surrogate.predict([np.where(X[:, 0] > 300, y, np.nan)])


@stored("PopulationCalibrator")
def test_stored_population(model):
    rates = [model.posteriors_[name].mean[0] for name in "abc"]
    assert rates == pytest.approx(RATE * np.array(FADE.FADE_FACTORS), rel=0.025)
    assert model.predict(X) == pytest.approx(1 - RATE * X[:, 0], abs=0.01)
    assert "The cells differ" in model.summary()


@stored("SoberOptimizer")
def test_stored_optimizer(model):
    before = model.evaluations_
    assert model.best_value_ == pytest.approx(1 - 1000 * before["rate0"].min())
    assert "rate0" in model.summary() and model.sample_posterior(5).shape == (5, 1)
    model.set_params(warm_start=True, max_evals=24).fit()
    assert model.evaluations_[:16].equals(before) and model.n_evals_ > 16


@stored("asking")
def test_stored_ask_and_tell(model):
    told = 0
    while batch := model.ask():
        model.tell(batch, [model.simulator(X, point) for point in batch])
        told += len(batch)
    assert model.n_evals_ > told + 16 and model.n_failed_ == 1
    assert model.log_evidence_ == pytest.approx(EVIDENCE, abs=0.15)


def simulated(cal):
    return [run["params"].tolist() for run in cal._runs]


def assert_finds_the_truth(cal):
    assert cal.converged_
    assert cal.map_params_ == pytest.approx({n: CELLS.TRUTH[n] for n in cal.map_params_}, rel=0.03)


@NOISE_FREE
@stored("pybamm_cell", "joint_fit")
def test_stored_cell_predicts_clones_and_warm_starts(model, request):
    X, y, before = model._X, model._y, simulated(model)
    mean, std = model.predict(X, return_std=True)
    assert (np.abs(mean - y) < std).all() and (std < 0.005).all()
    assert repr(clone(model)) == repr(model) and model.summary()
    # The joint fit of format 3 has so few runs that the search for modes takes 115 more.
    n_more = 200 if "format_3/joint_fit" in request.node.name else 100
    model.set_params(warm_start=True, max_evals=len(before) + n_more).fit(X, y)
    assert simulated(model)[: len(before)] == before
    assert_finds_the_truth(model)


@stored("long_record")
def test_stored_compact_runs_predict_and_warm_start(model, monkeypatch):
    X, y, before = model._X, model._y, simulated(model)
    assert len(model._runs[0]["output"]) < len(y) / 4
    with monkeypatch.context() as patched:
        patched.setattr(TheveninCircuit, "_evaluate", None)  # The training rows take no run.
        assert model.predict(X) == pytest.approx(y, abs=4e-4)
    model.set_params(warm_start=True).fit(X, y)
    assert simulated(model)[: len(before)] == before
    assert_finds_the_truth(model)


@NOISE_FREE
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format_*/*.ckpt")), ids=lambda p: p.name)
def test_stored_checkpoint_resumes_with_no_run_lost(path, tmp_path, monkeypatch):
    cal, X, y = CELLS.PROBLEMS[path.stem]()
    if isinstance(cal.simulator, PybammSimulator):
        cal.set_params(simulator__legacy=True)
    calls, simulate = [], type(cal.simulator).__call__
    monkeypatch.setattr(
        type(cal.simulator), "__call__", lambda *given: calls.append(0) or simulate(*given)
    )
    cal.set_params(checkpoint=shutil.copy(path, tmp_path)).fit(X, y)
    assert cal.n_evals_ - (len(calls) - 2) == CELLS.N_BEFORE_INTERRUPT  # Two are repeated.
    assert_finds_the_truth(cal)


@stored("model_error")
def test_stored_fit_with_model_error_predicts_another_test(model, request):
    other, X, y = TheveninCircuit(1).replay(CELLS.replayed(2.0))
    mean, std = model.predict(X, True, simulator=other)
    plain = model.predict(X, simulator=other, corrected=False)
    assert plain == pytest.approx(y, abs=0.004) and np.abs(mean - plain).max() < 0.004
    # A fit to two tests has its correction by default only if an earlier release made it.
    assert np.any(mean != plain) == ("format_2" in request.node.name)
    assert np.mean(np.abs(y - mean) < 2 * std) > 0.85
    assert "Held fixed: tau1 = 5" in model.summary() and "'high'" in model.summary()
    assert model.set_params(warm_start=True).fit(model._X, model._y).converged_


@stored("held_out_errors")
def test_stored_fit_keeps_what_it_learnt_from_left_out_tests(model):
    cell = clone(model.simulator.experiments[0][1]).set_params(protocol=None)
    other, X, y = cell.replay(CELLS.whole_discharge(2.0))
    mean, std = model.predict(X, True, simulator=other)
    plain = model.predict(X, simulator=other, corrected=False)
    assert np.std(mean - y) < 0.2 * np.std(plain - y) and (np.abs(mean - y) < 2 * std).all()
    assert "down to 3.2" in model.summary()
    assert list(model.validate().index) == ["0.5 A", "1.0 A", "3.0 A"]


@stored("stacked_by_guess")
def test_a_fit_whose_release_guessed_the_tests_keeps_them(model):
    described = CELLS.fit_with_model_error()
    X, y, expected = model._X, model._y, pytest.approx(described.log_evidence_, abs=0.1)
    assert model.score(X, y) == expected and len(model.validate()) == 2
    for _ in range(2):
        model.set_params(warm_start=True, max_evals=model.max_evals + 1).fit(X, y)
        assert model.log_evidence_ == expected and len(model.noise_params_) == 2
    assert len(model.set_params(warm_start=False).fit(X, y).noise_params_) == 1


def add_argument(monkeypatch, cls, name, default):
    """Change a class as a later release might."""
    construct, signature = cls.__init__, inspect.signature(cls.__init__)

    def __init__(self, *arguments, **keywords):
        setattr(self, name, keywords.pop(name, default))
        construct(self, *arguments, **keywords)

    added = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
    __init__.__signature__ = signature.replace(parameters=[*signature.parameters.values(), added])
    monkeypatch.setattr(cls, "__init__", __init__)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format_*/BasqModelSelector.*")))
def test_a_new_argument_of_an_estimator_gets_its_default(path, monkeypatch):
    add_argument(monkeypatch, SoberCalibrator, "patience", 2.5)
    selector = pickle.loads(lzma.decompress(path.read_bytes()))
    cal, before = selector.estimators_[0], simulated(selector.estimators_[0])
    assert selector.get_params()["independent__patience"] == clone(cal).patience == 2.5
    # The settings still count as the same, so the finished candidate is kept.
    assert selector.set_params(warm_start=True).fit(X, y).estimators_[0] is cal
    cal.set_params(warm_start=True, max_evals=len(before) + 200).fit(X, y)
    assert simulated(cal)[: len(before)] == before


def test_a_new_argument_changes_a_digest_only_when_it_is_used(monkeypatch):
    before = fingerprint(KneeModel(0))
    add_argument(monkeypatch, KneeModel, "smoothing", 0.5)
    assert fingerprint(KneeModel(0)) == before != fingerprint(KneeModel(0, smoothing=0.6))


def modules_named(value):
    data = cloudpickle.dumps(value)
    return {found.decode() for found in re.findall(rb"skbattery(?:\.[a-z_]+)*(?=\x94)", data)}


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format_*/*.pickle.*")), ids=lambda p: p.name)
def test_a_pickle_does_not_depend_on_the_layout(path):
    model = pickle.loads(lzma.decompress(path.read_bytes()))
    models = [one[0] for one in model] if isinstance(model, list) else [model]
    for one in [*models, *(fit for fit in getattr(model, "_finished", {}).values())]:
        one.get_params()  # Opens the sealed arguments, so that they are stored anew.
    assert {"skbattery"} <= modules_named(model) <= STABLE_MODULES


def test_nor_does_that_of_anything_else_which_users_hold():
    time = np.arange(0.0, 400, 10)
    data = CyclingData(time, 1.0 * (time > 50), 3.9 - 0.02 * (time > 50) - 1e-5 * time)
    circuit, X, y = TheveninCircuit(0).replay(data)
    prior = {"R0": stats.rv_histogram(([1], [0, 0.1]))(), "unused": 1.0}
    cal = SoberCalibrator(lambda X, p: circuit(X, {"R0": p["R0"]}), prior, ModelError()).fit(X, y)
    table = {"Electrolyte conductivity [S.m-1]": {"x": [0, 3000], "y": [1, 2]}}
    cell = PybammSimulator("SPM", "Chen2020", overrides=table).replay(data)[0]
    values = cell.to_parameter_values({"Electrolyte diffusivity [m2.s-1] (factor)": 2.0})
    drt = DistributionOfRelaxationTimes(np.logspace(-2, 2, 9)).fit(np.ones((1, 18)))
    held = [cal, cal.summary(), data, cell, values, drt, TheveninCircuit(), read_cycling]
    assert modules_named(held) <= STABLE_MODULES
    assert pickle.loads(cloudpickle.dumps(held))[0].summary() == cal.summary()


@pytest.mark.parametrize("name", _stored.HOMES)
def test_every_stored_name_is_found(name):
    assert pickle.dumps(getattr(_stored, name))


def test_a_released_pickle_loads_in_a_process_that_has_imported_nothing():
    script = "import lzma, pickle, sys; print(pickle.load(lzma.open(sys.argv[1])).best_name_)"
    path = FIXTURES / "format_1" / "BasqModelSelector.pickle.xz"
    printed = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert printed.strip() in ("independent", "correlated")


@stored("SoberCalibrator")
def test_a_stored_fit_asks_for_more_only_under_new_settings(model):
    assert model.ask(X, y) == []
    assert model.set_params(warm_start=True, max_evals=300).ask(X, y)


def test_the_defaults_of_a_users_class_still_count():
    def digest(default):
        class Own(KneeModel):
            def __init__(self, n_knees=1, offset=default):
                self.n_knees, self.offset = n_knees, offset

        return fingerprint(Own())

    assert digest(0.0) == digest(0.0) != digest(0.1)


class Heater(Storable):
    def __init__(self, power=1.0):
        self.power = power


class OwnHeater(Heater):
    def __init__(self, voltage=2.0):
        super().__init__(voltage**2)
        self.voltage = voltage


def test_an_object_stored_alone_or_within_an_estimator_gets_new_defaults(monkeypatch):
    data = pickle.dumps((Heater(3.0), OwnHeater(), SoberCalibrator(Heater(5.0), {})))
    add_argument(monkeypatch, Heater, "loss", 0.1)
    alone, derived, cal = pickle.loads(data)
    assert alone.get_params() == {"power": 3.0, "loss": 0.1}
    assert vars(derived) == {"voltage": 2.0, "power": 4.0, "loss": 0.1}
    assert clone(cal).simulator.get_params() == {"power": 5.0, "loss": 0.1}


def test_migrations_run_in_order_from_the_stored_format(monkeypatch):
    def step(factor):
        return lambda cls, state: state | {"max_evals": factor * state["max_evals"] + 1}

    first, data = storage.FORMAT_VERSION, []
    monkeypatch.setattr(storage, "MIGRATIONS", {first: step(2), first + 1: step(3)})
    for version in range(first, first + 3):
        monkeypatch.setattr(storage, "FORMAT_VERSION", version)
        data.append(pickle.dumps(SoberCalibrator(None, {}, max_evals=10)))
    assert [pickle.loads(one).max_evals for one in data] == [64, 31, 10]


def test_every_older_format_has_a_migration():
    assert list(storage.MIGRATIONS) == list(range(1, storage.FORMAT_VERSION))


def test_lambdas_and_own_distributions_reach_a_fresh_process(tmp_path):
    class Flat(stats.rv_continuous):
        _pdf, _cdf, _ppf = (lambda _, x: 1 + 0 * x), (lambda _, x: x), (lambda _, q: q)

    cal = SoberCalibrator(
        lambda X, params: 1 - params["rate"] * X[:, 0],
        {"rate": Flat(a=0, b=1)(scale=1e-3)},
        Correlated(lambda X: 0.003 + 0 * X[:, 0], 10, white=0.5),
        warm_start=True,
        random_state=0,
    ).fit(X, y)
    joblib.dump((cal, X, y), tmp_path / "model")
    script = (
        "import sys, joblib; cal, X, y = joblib.load(sys.argv[1]); "
        "print(cal.predict(X, True)[1][0], cal.fit(X, y).n_evals_)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "model"], text=True)
    std, n_evals = map(float, printed.split())
    assert std == pytest.approx(cal.predict(X, True)[1][0]) and n_evals > cal.n_evals_


def test_results_load_where_the_simulator_does_not(tmp_path, monkeypatch):
    (tmp_path / "in_house.py").write_text("def fade(X, p):\n    return 1 - p['rate'] * X[:, 0]\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        simulator = __import__("in_house").fade
        cal = SoberCalibrator(simulator, {"rate": stats.uniform(0, 1e-3)}, 0.003, random_state=0)
        data = pickle.dumps(cal.fit(X, y))
    del sys.modules["in_house"]
    loaded = pickle.loads(pickle.dumps(pickle.loads(data)))
    assert loaded.summary() == cal.summary()
    with pytest.raises(RuntimeError, match="results are intact.*estimator.simulator ="):
        loaded.predict(X)
    loaded.simulator = simulator
    assert np.array_equal(loaded.predict(X), cal.predict(X))


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        data = pickle.dumps(SoberCalibrator(None, {}))
    with pytest.raises(ValueError, match="format 99.*Upgrade skbattery"):
        pickle.loads(data)
