"""Circuits in impedance.py's notation, against that package itself."""

from itertools import combinations, count

import numpy as np
import pytest
from impedance.models.circuits import CustomCircuit
from impedance.models.circuits.elements import circuit_elements
from numpy.testing import assert_allclose
from scipy.stats import uniform

from skbattery import BasqModelSelector, DirectCalibrator, datasets, noise
from skbattery.models import EquivalentCircuit, JointSimulator

KINDS = sorted(set(circuit_elements) - {"s", "p", "np", "__builtins__"})
EXPONENTS = {"CPE": 1, "La": 1, "Zarc": 2, "TLMQ": 2}
X = np.logspace(-3, 4, 15)[:, None]


def random_string(rng, kinds, depth, numbers):
    def part():
        if depth and rng.random() < 0.45:
            branches = [
                random_string(rng, kinds, depth - 1, numbers)
                for _ in range(2 + (rng.random() < 0.3))
            ]
            return f"p({','.join(branches)})"
        return f"{rng.choice(kinds)}{rng.choice(['', '_'])}{next(numbers)}"

    return "-".join(part() for _ in range(rng.integers(1, 4)))


def random_values(rng, names):
    values = {}
    for name in names:
        kind = name.rstrip("0123456789_")
        is_exponent = name.endswith(f"_{EXPONENTS.get(kind)}")
        values[name] = rng.uniform(0.3, 1) if is_exponent else 10 ** rng.uniform(-3, 1)
        # impedance.py cuts this element's sinh off at 1e10, which shows where B exceeds A.
        if kind == "T" and name.endswith("_1"):
            values[name] = rng.uniform(0, 0.5) * values[name[:-1] + "0"]
    return values


def test_random_strings_agree_with_impedance_py():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(300):
        string = random_string(rng, KINDS, rng.integers(4), count())
        circuit = EquivalentCircuit(string)
        values = random_values(rng, circuit.parameter_names)
        theirs = CustomCircuit(string, initial_guess=list(values.values()))
        assert theirs.get_param_names()[0] == circuit.parameter_names
        with pytest.warns(UserWarning, match="initial"):
            expected = theirs.predict(X[:, 0])
        assert_allclose(circuit(X, values) @ [1, 1j], expected, rtol=1e-10, err_msg=string)
        seen |= {name.rstrip("0123456789_") for name in values}
    assert seen == set(KINDS) and len(KINDS) == 14


def test_declared_blocks_can_be_swapped_and_have_equal_priors():
    rng, n_swaps = np.random.default_rng(1), 0
    for _ in range(200):
        circuit = EquivalentCircuit(random_string(rng, ["R", "CPE"], 2, count()))
        values = random_values(rng, circuit.parameter_names)
        names = [name for group in circuit.exchangeable for block in group for name in block]
        assert len(names) == len(set(names))
        for group in circuit.exchangeable:
            for first, second in combinations(group[:3], 2):
                swap = dict(zip(first + second, second + first, strict=True))
                swapped = {swap.get(name, name): value for name, value in values.items()}
                assert_allclose(circuit(X, swapped) @ [1, 1j], circuit(X, values) @ [1, 1j])
                n_swaps += 1
    assert n_swaps > 200


@pytest.mark.parametrize(
    "string, groups",
    [
        ("R0-p(R1,C1)-p(C2,R2)", [[("C1", "R1"), ("C2", "R2")]]),
        ("R0-p(R1,C1)-p(R2-Wo1,C2)", []),
        ("p(p(R1,C1),R2)-Wo1-Wo2", [[("R1",), ("R2",)], [("Wo1_1", "Wo1_0"), ("Wo2_1", "Wo2_0")]]),
    ],
)
def test_like_branches_are_found_however_they_are_written(string, groups):
    assert EquivalentCircuit(string).exchangeable == groups


@pytest.mark.parametrize(
    "string, place, problem",
    [
        ("R0-p(R1,C1", 4, "never closed"),
        ("R0-p(R1,C1))", 12, "Expected '-' or the end"),
        ("R0--R1", 4, "Expected an element"),
        ("R0-", 4, "the string ends"),
        ("R0-p(R1)", 4, "two or more branches"),
        ("R0-p(R1,)", 9, "Expected an element"),
        ("R0-p(R1 C1)", 9, "Expected '-', ',' or"),
        ("R0-(R1-C1)", 4, "Expected an element"),
        ("R0-p(R1,CPF1)", 9, "Did you mean 'CPE'"),
        ("R0-p(R,C1)", 6, "needs a number"),
        ("R0-p(R0,C1)", 6, "occurs twice"),
        ("R-Zarc", 3, "number every element"),
        ("", 1, "Unknown circuit element"),
        ("R0\N{EN DASH}R1", 3, "Expected '-'"),
        pytest.param("p(" * 100_000, 65, "32 deep", id="deep"),
        pytest.param("-".join(f"R{i}" for i in range(100_000)), 2391, "500 elements", id="long"),
    ],
)
def test_a_malformed_string_is_refused_at_its_place(string, place, problem):
    with pytest.raises(ValueError, match=f"{problem}.* character {place} of") as caught:
        EquivalentCircuit(string).check_parameters(X, [])
    *_, shown, caret = str(caught.value).split("\n")
    assert shown[len(caret) - 1 :][:1] == string[place - 1 : place]
    assert len(str(caught.value)) < 400


def test_spaces_columns_and_zeros():
    circuit = EquivalentCircuit(" R0 - p( R1 , C1 ) ")
    values = {"R0": 1.0, "R1": np.array([[2.0], [3.0]]), "C1": 0.0}
    assert_allclose(circuit(X, values)[..., 0].T, np.tile([3, 4], (15, 1)))
    assert_allclose(circuit(X, {"R0": 1, "R1": 0, "C1": 1})[:, 0], 1)


@pytest.mark.parametrize("ohms, hertz", [(1e-3, 1e-2), (1e6, 1e3)])
def test_the_default_prior_follows_the_units_of_the_spectrum(ohms, hertz):
    circuit = EquivalentCircuit("L0-R0-p(R1,C1)-W1-Wo1")
    values = {"L0": 1e-5, "R0": 1, "R1": 2, "C1": 0.01, "W1": 0.1, "Wo1_0": 1, "Wo1_1": 30}
    y = circuit(X, values)
    before, after = circuit.default_prior(X, y), circuit.default_prior(X * hertz, y * ohms)
    units = [ohms / hertz, ohms, ohms, 1 / (ohms * hertz), ohms * hertz**0.5, ohms, 1 / hertz]
    for (name, value), unit in zip(values.items(), units, strict=True):
        assert 0.02 < before[name].cdf(value) < 0.98
        assert_allclose(after[name].support(), unit * np.array(before[name].support()))


@pytest.mark.parametrize(
    "y, problem",
    [(np.ones(15, complex), "complex"), (np.ones(15), "shape"), (np.zeros((15, 2)), "zero")],
)
def test_a_default_prior_needs_a_spectrum(y, problem):
    with pytest.raises(ValueError, match=problem):
        EquivalentCircuit().default_prior(X, y)


def test_joint_spectra_share_a_default_prior_that_covers_both():
    circuit, data = EquivalentCircuit("R0-p(R1,C1)"), datasets.make_impedance(random_state=0)
    joint = JointSimulator([("a", circuit), ("b", circuit)])
    prior = joint.default_prior(*joint.stack({"a": (data.X, data.y), "b": (data.X, 5 * data.y)}))
    each = [circuit.default_prior(data.X, factor * data.y) for factor in (1, 5)]
    for name, shared in prior.items():
        ends = np.array([own[name].support() for own in each])
        assert shared.support() == pytest.approx((ends.min(), ends.max()))


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.NoiseModelWarning")
def test_default_priors_find_the_number_of_arcs():
    truth = {"R0": 0.015, "R1": 0.008, "C1": 0.25, "R2": 0.02, "C2": 15.0}
    strings = ["R0-p(R1,C1)", "R0-p(R1,C1)-p(R2,C2)", "R0-p(R1,CPE1)-p(R2,CPE2)"]
    data = datasets.make_impedance(circuit=strings[1], params=truth, random_state=0)
    fits = [
        (one.circuit, DirectCalibrator(one, one.default_prior(data.X, data.y), random_state=0))
        for one in map(EquivalentCircuit, strings)
    ]
    ranking = BasqModelSelector(fits).fit(data.X, data.y)
    assert ranking.decided_ and ranking.best_name_ == strings[1]
    low, high = ranking.best_estimator_.posterior_.interval(0.99).T
    assert (low < [*truth.values()]).all() and ([*truth.values()] < high).all()
    assert (high / low < 1.3).all()


def test_a_measured_spectrum_is_fitted_as_closely_as_by_impedance_py(data_dir):
    data, string = datasets.fetch_panasonic_spectrum(0), "L0-R0-p(R1,CPE1)-p(R2,CPE2)-W1"
    circuit, errors = EquivalentCircuit(string), noise.Relative(0.01, modulus=True)
    fit = DirectCalibrator(circuit, circuit.default_prior(data.X, data.y), errors, random_state=0)
    with pytest.warns(UserWarning, match="correlated"):
        fit.fit(data.X, data.y)
    theirs = CustomCircuit(string, initial_guess=list(fit.map_params_.values()))
    theirs.fit(data.frequency, data.impedance, weight_by_modulus=True)
    least = np.linalg.norm(theirs.predict(data.frequency) / data.impedance - 1)
    assert fit.converged_
    assert np.linalg.norm(fit.residuals_ @ [1, 1j] / data.impedance) < 1.002 * least


@pytest.mark.filterwarnings("ignore::skbattery.exceptions.NoiseModelWarning")
def test_similar_branches_are_tried_in_each_others_roles(data_dir):
    """With this seed, no random start reaches the better way round, which holds 7 nats more."""
    data = datasets.fetch_panasonic_spectrum(-20)
    circuit = EquivalentCircuit("L0-R0-p(R1,CPE1)-p(R2-Wo1,CPE2)")
    prior, errors = circuit.default_prior(data.X, data.y), noise.Relative(0.01, modulus=True)
    whole, part = (
        DirectCalibrator(circuit, one, errors, random_state=1).fit(data.X, data.y)
        for one in (prior, prior | {"CPE1_1": uniform(0.8, 0.2)})
    )
    assert whole.log_evidence_ == pytest.approx(part.log_evidence_ + np.log(0.2 / 0.8), abs=0.1)


@pytest.mark.parametrize(
    ("text", "params"),
    [
        ("p(R1,C1)-p(R2,C2)", {"R1": 5.0, "C1": 1e-3, "R2": 500.0, "C2": 2e-4}),
        ("p(R1,C1)-p(C2,R2)", {"R1": 5.0, "C1": 1e-3, "R2": 500.0, "C2": 1e-3}),
        (
            "p(R1,CPE1)-p(R2,CPE2)",
            {"R1": 5.0, "CPE1_0": 1e-3, "CPE1_1": 0.8, "R2": 500.0, "CPE2_0": 3e-4, "CPE2_1": 0.9},
        ),
    ],
)
def test_like_arcs_are_named_in_the_order_of_their_time_constants(text, params):
    circuit, X = EquivalentCircuit(text), np.logspace(5, -2, 30)[:, None]
    y = circuit(X, params) * (1 + np.random.default_rng(0).normal(0, 0.003, (30, 2)))
    fit = DirectCalibrator(
        circuit, circuit.default_prior(X, y), noise.Relative(modulus=True), tol=0.2
    )
    fit.set_params(random_state=0).fit(X, y)
    assert fit.map_params_ == pytest.approx(params, rel=0.05) and len(fit.posterior_.modes) == 1
    draws, truth = fit.sample_posterior(200, 0), [params[name] for name in fit.posterior_.names]
    assert_allclose(draws, np.tile(truth, (200, 1)), rtol=0.15)
    assert (fit.posterior_.logpdf(draws) > fit.posterior_.prior.logpdf(draws)).all()


@pytest.mark.parametrize("element", ["R", "R{}"])
def test_the_limit_on_elements_holds_in_both_notations(element):
    def circuit(n):
        return EquivalentCircuit("-".join(element.format(i) for i in range(n)))

    assert len(circuit(500).parameter_names) == 500
    with pytest.raises(ValueError, match="500 elements at most"):
        circuit(501)([[1.0]], {})
