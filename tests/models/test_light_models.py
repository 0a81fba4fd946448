import pickle
from decimal import Decimal, localcontext
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from sklearn.base import clone

from skbattery.models import (
    EquivalentCircuit,
    KneeModel,
    Pulse,
    SeiGrowth,
    SiliconRelaxation,
    TheveninCircuit,
)

TWO_RC = {"R0": 0.01, "tau1": 3.0, "R1": 0.02, "tau2": 80.0, "R2": 0.05}
CASES = [
    (KneeModel(1), {"rate0": 1e-4, "knee1": 40, "rate1": 1e-3}),
    (EquivalentCircuit("R-RC-RC"), TWO_RC),
    (TheveninCircuit(2, protocol=Pulse("I", 50, 50)), {**TWO_RC, "ocv": 3.7, "I": 2}),
    (SiliconRelaxation(), {"dU": 0.1, "slope": 0.01, "tau": 1e4}),
    (SeiGrowth(), {"oversize": 1.1}),
]


@pytest.mark.parametrize("model, params", CASES, ids=[type(m).__name__ for m, _ in CASES])
class TestEveryModel:
    X = np.linspace(1, 100, 12)[:, None]

    def test_any_rows_of_any_copy(self, model, params):
        model.check_parameters(self.X, params)
        full = model(self.X, params)
        for rows in ([7, 2, 2, 11], [5], []):
            copy = pickle.loads(pickle.dumps(clone(model)))
            assert_allclose(copy(self.X[rows], params), full[rows], rtol=1e-12)

    def test_bad_input(self, model, params):
        name = next(iter(params))
        with pytest.raises(ValueError, match=f"Did you mean '{name}'"):
            model.check_parameters(self.X, [*params, name + "x"])
        with pytest.raises(ValueError, match="must be a finite number"):
            model(self.X, {**params, name: np.nan})
        for X, message in [([1.0], "2-D"), ([[np.nan]], "row 0"), ([[-1.0]], "-1")]:
            with pytest.raises(ValueError, match=message):
                model.check_parameters(X, params)

    def test_exchangeable_parameters_are(self, model, params):
        groups = getattr(model, "exchangeable", [])
        assert groups == ([[("tau1", "R1"), ("tau2", "R2")]] if "tau2" in params else [])
        for first, second in groups:
            swap = dict(zip(first + second, second + first, strict=True))
            swapped = {swap.get(name, name): value for name, value in params.items()}
            assert_allclose(model(self.X, swapped), model(self.X, params))


def test_knees():
    params = {"rate0": 1e-4, "knee1": 1000, "rate1": 1e-3, "knee2": 1500, "rate2": 2e-4}
    assert_allclose(KneeModel(2)([[0], [1000], [1500], [2000]], params), [1, 0.9, 0.4, 0.3])
    with pytest.raises(ValueError, match=r"No value for \['knee3', 'rate3'\]"):
        KneeModel(3)([[0]], params)
    with pytest.raises(ValueError, match="whole number"):
        KneeModel(-1)([[0]], params)


@pytest.mark.parametrize(
    "element, params, omega, expected",
    [
        ("R", {"R0": 2}, 5, 2),
        ("L", {"L0": 2}, 5, 10j),
        ("C", {"C0": 2}, 5, -0.1j),
        ("RC", {"R0": 2, "tau0": 0.2}, 5, 1 - 1j),
        ("CPE", {"Q0": 2, "alpha0": 2 / 3}, 8, np.exp(-1j * np.pi / 3) / 8),
        ("RQ", {"R0": 2, "tau0": 0.2, "alpha0": 0.5}, 5, 1 - 1j * np.tan(np.pi / 8)),
        ("W", {"sigma0": 2}, 4, 1 - 1j),
        ("Ws", {"R0": 2, "tau0": 1}, 1e-5, 2 - 2e-5j / 3),
        ("Ws", {"R0": 2, "tau0": 1}, 2e8, 1e-4 - 1e-4j),
        ("Wo", {"R0": 2, "tau0": 1}, 1e-3, 2 / 3 - 2000j),
        ("Wo", {"R0": 2, "tau0": 1}, 2e8, 1e-4 - 1e-4j),
    ],
)
def test_circuit_elements(element, params, omega, expected):
    result = EquivalentCircuit(element)([[omega / (2 * np.pi)]], params)
    assert_allclose(result @ [1, 1j], expected, rtol=1e-7)


def test_unknown_circuit_element():
    with pytest.raises(ValueError, match="Did you mean 'CPE'"):
        EquivalentCircuit("R-cpe").check_parameters([[1]], [])


def test_thevenin_pulse_in_closed_form():
    time = np.array([-50.0, -20, 0, 10, 100])
    circuit = TheveninCircuit(2, protocol=Pulse(2, "T", 100, origin="end"), ocv=3.7)
    expected = 3.7 - 2 * 0.01 * (time < 0)
    for tau, resistance in [(3, 0.02), (80, 0.05)]:
        expected -= 2 * resistance * (np.exp(-time.clip(0) / tau) - np.exp(-(time + 50) / tau))
    assert_allclose(circuit(time[:, None], {**TWO_RC, "T": 50}), expected, rtol=1e-12)


@pytest.mark.parametrize("ocv", [{"x": [0, 1], "y": [3, 4]}, lambda soc: 3 + soc])
def test_thevenin_against_an_ode_solver(ocv):
    knots, time = np.linspace(0, 100, 11), np.linspace(0, 100, 17)
    current = np.random.default_rng(0).uniform(-3, 6, 11)

    def slope(t, y):
        now = np.interp(t, knots, current)
        return [-now / 1800, (0.02 * now - y[1]) / 3, (0.05 * now - y[2]) / 80]

    soc, fast, slow = solve_ivp(slope, (0, 100), [0.7, 0, 0], t_eval=time, rtol=1e-10, atol=1e-12).y
    expected = 3 + soc - 0.01 * np.interp(time, knots, current) - fast - slow
    circuit = TheveninCircuit(2, protocol=(knots, current), ocv=ocv, capacity="Q", initial_soc=0.7)
    assert_allclose(circuit(time[:, None], {**TWO_RC, "Q": 0.5}), expected, atol=1e-7)
    with pytest.raises(ValueError, match="capacity must be a positive number"):
        circuit.set_params(capacity=None).check_parameters([[0]], TWO_RC)


def test_relaxation_against_exact_arithmetic_far_beyond_the_usual_prior():
    time = [1e-3, 10.0, 1e5, 1e9]
    for change, slope, tau in product([-0.2, 0.01, 0.5], [5e-4, 0.2], [1e3, 1e7]):
        params = {"dU": change, "slope": slope, "tau": tau}
        with localcontext(prec=60):
            growth = (2 * Decimal(change) / Decimal(slope)).exp()
            left = [(growth - 1) / (growth + 1) * Decimal(-t / tau).exp() for t in time]
            expected = [change - slope * float(((1 + z) / (1 - z)).ln()) / 2 for z in left]
        assert_allclose(SiliconRelaxation()(np.c_[time], params), expected, atol=1e-14)
        assert_array_equal(SiliconRelaxation()([[0]], params), 0)
