import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from benchmarks import problems

STORED = {
    name: json.loads((problems.CASES / f"{name}.json").read_text(encoding="utf-8"))
    for name in problems.names()
}
MEASURED = [name for name, case in STORED.items() if "measurements" in case]


@pytest.fixture(params=problems.names())
def problem(request):
    try:
        return problems.load(request.param)
    except problems.MissingMeasurements as error:
        pytest.skip(str(error))


def median(problem):
    return {name: prior.median() for name, prior in problem.prior.items()}


def test_truth_is_complete(problem):
    truth = problem.truth
    assert truth["log_evidence"] == pytest.approx(np.mean(truth.runs), abs=0.002)
    # The two runs behind randles differ by 0.07.
    assert 0 < truth.log_evidence_std < {"randles": 0.04}.get(problem.name, 0.03)
    assert list(truth.quantiles) == list(problem.prior)
    for name, quantiles in truth.quantiles.items():
        assert len(quantiles) == len(truth.levels)
        assert np.all(np.diff(quantiles) > 0)
        assert np.all(problem.prior[name].pdf(quantiles) > 0)


def test_likelihood_is_normalised_gaussian(problem):
    output = problem.simulator(problem.X, median(problem))
    assert output.shape == problem.y.shape
    scales = [problem.noise]
    if not problem.knows_noise:
        scales = problem.noise.ppf((np.arange(4000) + 0.5) / 4000)
        best = {name: quantiles[2] for name, quantiles in problem.truth.quantiles.items()}
        output = problem.simulator(problem.X, best)
    residuals = np.ravel(output - problem.y)
    terms = stats.norm.logpdf(residuals[:, None], scale=scales).sum(0)
    expected = special.logsumexp(terms, b=1 / len(terms))
    assert problem.log_likelihood_of(residuals @ residuals) == pytest.approx(expected)


def test_rows_can_be_chosen_and_reordered(problem):
    rows, params = [9, 2, 2, 5], median(problem)
    whole = problem.simulator(problem.X, params)
    assert_allclose(problem.simulator(problem.X[rows], params), whole[rows], rtol=1e-6)


def test_a_pickled_problem_is_the_same(problem):
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.truth.log_evidence == problem.truth.log_evidence
    assert copy.log_likelihood(median(copy)) == problem.log_likelihood(median(problem))


def test_coordinates_are_the_priors_quantile_functions(problem):
    levels = np.random.default_rng(0).random((5, len(problem.prior)))
    expected = np.transpose([p.ppf(levels[:, i]) for i, p in enumerate(problem.prior.values())])
    coordinates = problems.Coordinates(problem.prior)
    assert_allclose(coordinates.from_uniform(levels), expected)
    assert_allclose(coordinates.from_normal(stats.norm.ppf(levels)), expected)
    assert_allclose(coordinates.to_normal(expected), stats.norm.ppf(levels))


@pytest.mark.parametrize("prior", [stats.beta(2, 2), stats.lognorm(1, loc=1)])
def test_coordinates_refuse_priors_without_a_closed_form(prior):
    with pytest.raises(ValueError, match="lognorm"):
        problems.Coordinates({"a": prior})


@pytest.mark.parametrize(
    "name",
    [
        "linear",
        "relaxation",
        "rc3",
        "zarc2",
        "thevenin10",
        "ica15",
        "knee2",
        "balance",
        "randles",
        "rest3",
        "peaks3",
    ],
)
def test_vectorized_simulators_equal_a_loop(name):
    try:
        problem = problems.load(name)
    except problems.MissingMeasurements as error:
        pytest.skip(str(error))
    rng = np.random.default_rng(0)
    draws = {key: prior.rvs((3, 1), random_state=rng) for key, prior in problem.prior.items()}
    loop = [problem.simulator(problem.X, {k: v[i, 0] for k, v in draws.items()}) for i in range(3)]
    assert problem.vectorized
    assert_allclose(problem.simulator(problem.X, draws), loop)


@pytest.mark.parametrize("name", [name for name in STORED if "generated_from" in STORED[name]])
def test_synthetic_data_follow_from_their_recipe(name):
    problem, recipe = problems.load(name), STORED[name]["generated_from"]
    noise = np.random.default_rng(recipe["seed"]).normal(0, problem.noise, problem.y.shape)
    y = problem.simulator(problem.X, recipe["params"]) + noise
    assert_allclose(y, problem.y, rtol=0, atol=0.01 * problem.noise)


def test_relaxation_equals_its_textbook_form():
    problem = problems.load("relaxation")
    expected = 0.05 - 0.02 * np.arctanh(np.tanh(0.05 / 0.02) * np.exp(-problem.X[:, 0] / 1e4))
    assert_allclose(problem.simulator(problem.X, {"dU": 0.05, "slope": 0.02, "tau": 1e4}), expected)


def test_incremental_capacity_integrates_to_the_capacity():
    problem, voltage = problems.load("ica15"), np.linspace(2.5, 5, 2001)
    params = median(problem)
    area = integrate.trapezoid(problem.simulator(voltage[:, None], params), voltage)
    assert area == pytest.approx(sum(params[f"Q{i}"] for i in range(1, 6)))


def test_thevenin_solves_its_differential_equations():
    problem = problems.load("thevenin10")
    time, p = problem.X[:, 0], median(problem)
    edges = [0, 60, 240, 300, 600, 720, 1020, 1320]
    amperes = np.array([0, 2, 0, 10, 0, -5, 0, 5, 0])

    def current(t):
        return amperes[np.searchsorted(edges, t, side="right")]

    def rates(t, state):
        i, (_, h, v1, v2) = current(t), state
        return [
            i / 3600,
            (i - abs(i) * h) / (3600 * p["Qh"]),
            (i * p["R1"] - v1) / p["tau1"],
            (i * p["R2"] - v2) / p["tau2"],
        ]

    q, h, v1, v2 = integrate.solve_ivp(
        rates, (0, 1800), np.zeros(4), t_eval=time, max_step=10, rtol=1e-9, atol=1e-11
    ).y
    drop = p["R0"] * current(time) + 0.051386 * np.arcsinh(current(time) / (2 * p["I0"]))
    expected = p["U0"] - p["slope"] * q - p["Uh"] * h - v1 - v2 - drop
    assert_allclose(problem.simulator(problem.X, p), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", MEASURED)
def test_measurements_are_not_stored(name, tmp_path, monkeypatch):
    assert not {"X", "y"} & set(STORED[name])
    for variable in ("SKBATTERY_DATA", "HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path))
    with pytest.raises(problems.MissingMeasurements, match="are not available"):
        problems.load(name)


def test_unknown_name_lists_the_choices():
    with pytest.raises(ValueError, match="no problem 'rc9'.*rc2"):
        problems.load("rc9")
