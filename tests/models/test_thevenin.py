"""Thevenin circuits whose elements vary with the state of charge."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from sklearn.base import clone

from benchmarks.jobs.pulses import in_plain_pybamm
from skbattery import BasqModelSelector, SoberCalibrator, datasets, noise
from skbattery.io import CyclingData
from skbattery.models import Pulse, TheveninCircuit

KNOTS = [0.1, 0.4, 0.9]
VALUES = {
    "R0": [0.05, 0.02, 0.03],
    "tau1": [1, 4, 2],
    "R1": [0.06, 0.01, 0.01],
    "tau2": [30, 90, 200],
    "R2": [0.01, 0.03, 0.02],
}
PARAMS = {name: row[1] for name, row in VALUES.items()} | {
    f"{name} (factor at {KNOTS[i]})": row[i] / row[1]
    for name, row in VALUES.items()
    for i in (0, 2)
}
MEASURED = (np.array([0, 400, 400, 700, 700, 1500, 3000.0]), np.array([3, 3, 0, 0, -1, 2, 2.0]))


def ocv(soc):
    return 3.3 + 0.9 * soc - 0.4 * np.exp(-15 * soc)


def circuit(protocol=None, **settings):
    shared = {"ocv": ocv, "capacity": 1.4, "initial_soc": 0.97, "soc_knots": KNOTS}
    return TheveninCircuit(2, protocol=protocol, **shared | settings)


def solved(current, time):
    def element(name, soc):
        return np.exp(np.interp(soc, KNOTS, np.log(VALUES[name])))

    def slopes(t, state):
        soc, i = state[0], current(t)
        lags = [(element(f"R{k}", soc) * i - state[k]) / element(f"tau{k}", soc) for k in (1, 2)]
        return [-i / (3600 * 1.4), *lags]

    options = {"rtol": 1e-9, "atol": 1e-11, "max_step": 5.0}
    soc, *lags = solve_ivp(slopes, (0, time[-1]), [0.97, 0, 0], "LSODA", time, **options).y
    return ocv(soc) - element("R0", soc) * current(time) - sum(lags)


@pytest.mark.parametrize(
    "protocol, current",
    [
        (1.6, lambda t: 1.6 + 0 * t),
        (Pulse(2.0, 2200, rest=800), lambda t: 2.0 * (t <= 2200)),
        (MEASURED, lambda t: np.interp(t, *MEASURED)),
    ],
    ids=["constant", "pulse", "measured"],
)
def test_against_an_ode_solver_at_any_rows(protocol, current):
    time = np.sort(np.random.default_rng(0).uniform(0, 2990, 200))
    voltage = circuit(protocol)(time[:, None], PARAMS)
    error = np.abs(voltage - solved(current, time))
    assert np.quantile(error, 0.98) < 1e-5 and error.max() < 1e-4  # Most where a step spans a knot.
    for rows in ([150, 3, 3], [20], []):
        assert_allclose(circuit(protocol)(time[rows, None], PARAMS), voltage[rows], rtol=1e-12)


def test_without_factors_the_elements_are_constant():
    X, plain = np.linspace(0, 3000, 50)[:, None], {name: PARAMS[name] for name in VALUES}
    expected = circuit(MEASURED, soc_knots=None)(X, plain)
    assert_allclose(circuit(MEASURED)(X, plain), expected, rtol=1e-12)


def test_columns_and_swapped_pairs_give_the_same():
    X, model = np.linspace(0, 3000, 50)[:, None], circuit(MEASURED)
    expected = model(X, PARAMS)
    for name in PARAMS:
        together = model(X, PARAMS | {name: PARAMS[name] * np.array([[1.0], [2.0]])})
        assert_allclose(together, [expected, model(X, PARAMS | {name: 2 * PARAMS[name]})])
    ((first, second),) = model.exchangeable
    swap = dict(zip(first + second, second + first, strict=True))
    assert_allclose(model(X, {swap.get(k, k): value for k, value in PARAMS.items()}), expected)


@pytest.mark.parametrize("knots", [KNOTS, None])
def test_the_exported_tables_give_the_same_voltage_in_pybamm(knots):
    model, time = circuit(MEASURED, soc_knots=knots), np.linspace(1, 2999, 300)
    params = PARAMS if knots else {name: PARAMS[name] for name in VALUES}
    assert_allclose(in_plain_pybamm(model, params, time), model(time[:, None], params), atol=1e-4)


def test_the_table_needs_no_protocol():
    table = circuit().to_table(PARAMS).set_index("SoC")
    assert_allclose(table.loc[KNOTS, "R1 [Ohm]"], VALUES["R1"])
    assert_allclose(table.loc[KNOTS, "C2 [F]"], np.divide(VALUES["tau2"], VALUES["R2"]))
    assert_allclose(table["Open-circuit voltage [V]"], ocv(table.index))


def slow_test():
    """A rest, 1.4 A·h out at C/20 with a sensor's scatter, and a faster charge of less."""
    time = np.arange(0, 110_000.0, 30)
    current = np.select([time < 600, time < 72_600, time < 80_000], [0, 0.07, 0], -0.1)
    soc = 1 - np.append(0, current[:-1].cumsum()) * 30 / 3600 / 1.4
    return CyclingData(
        time, current, ocv(soc) + np.random.default_rng(0).normal(0, 3e-4, len(time))
    )


def test_a_slow_discharge_gives_the_curve_and_the_capacity():
    model = TheveninCircuit(0, protocol=1.4, ocv=slow_test())
    soc = np.linspace(0.01, 0.99, 99)
    for one in (model, pickle.loads(pickle.dumps(clone(model)))):
        assert_allclose(one(3600 * (1 - soc)[:, None], {"R0": 0}), ocv(soc), atol=2e-3)


def test_the_evidence_finds_a_resistance_that_varies():
    truth = {"R0": 0.02, "R1": 0.015, "tau1": 20.0, "R0 (factor at 1)": 0.4}
    time = np.arange(0, 6000.0)
    current = 4.0 * (time % 300 >= 250)
    source = TheveninCircuit(1, protocol=(time, current), ocv=ocv, capacity=1.4, soc_knots=2)
    voltage = source(time[:, None], truth) + np.random.default_rng(0).normal(0, 1e-3, 6000)
    fits = []
    for knots in (None, 2):
        cell = TheveninCircuit(1, ocv=slow_test(), initial_soc=1.0, soc_knots=knots)
        model, X, y = cell.replay(CyclingData(time, current, voltage), max_rows=600)
        settings = {"noise": noise.ModelError(), "tol": 0.1, "random_state": 0}
        fits.append((str(knots), SoberCalibrator(model, model.default_prior(X, y), **settings)))
    ranking = BasqModelSelector(fits).fit(X, y)
    assert ranking.decided_ and ranking.log_bayes_factors_[0] < -5
    found = ranking.best_estimator_.map_params_
    assert {name: found[name] for name in truth} == pytest.approx(truth, rel=0.15)
    assert np.array_equal(pickle.loads(pickle.dumps(model))(X, truth), model(X, truth))


def test_thinned_rows_keep_both_sides_of_every_switch():
    time = np.arange(0, 20_000.0)
    current = 2.0 * (time % 2000 >= 1990)
    data = CyclingData(time, current, 3.9 - 0.05 * current)
    _, X, y = TheveninCircuit(0).replay(data, max_rows=200)
    switches = np.flatnonzero(np.diff(current))[1:]
    assert len(X) <= 200 and {*switches, *(switches + 1)} <= set(X[:, 0])
    assert np.diff(X[:, 0]).max() < 250 and np.array_equal(y, data.voltage[X[:, 0].astype(int)])


@pytest.mark.parametrize("knots", [0, True, 2.5, [], [0.5, 0.2], [0, 50], "many", [0.3, np.nan]])
def test_bad_knots(knots):
    with pytest.raises(ValueError, match="soc_knots must be"):
        circuit(1.0, soc_knots=knots).check_parameters([[1.0]], VALUES)


def test_any_number_of_knots_works_up_to_a_limit_that_is_named():
    params = dict.fromkeys(VALUES, 0.02)
    constant = circuit(1.0)([[10.0]], params)
    for knots in (75, 300):
        assert circuit(1.0, soc_knots=knots)([[10.0]], params) == pytest.approx(constant)
    for knots in (1002, np.linspace(0, 1, 1002)):
        with pytest.raises(ValueError, match="1001 knots at most"):
            circuit(1.0, soc_knots=knots)([[10.0]], params)


def test_errors_name_the_remedy():
    slow = slow_test()
    charge_only = CyclingData(slow.time, -np.abs(slow.current), slow.voltage)
    for call, problem in [
        (lambda: TheveninCircuit(protocol=1.0, soc_knots=3)([[1]], {}), "needs an ocv"),
        (lambda: circuit(1.0)([[1]], PARAMS | {"R0 (factor at 0.1)": 0}), "must be a positive"),
        (lambda: circuit(1.0)([[1]], PARAMS | {"R0 (factor at 0.2)": 1}), "Did you mean"),
        (lambda: circuit().default_prior([[1]], [3]), "that replay returns"),
        (lambda: TheveninCircuit(0).to_table({"R0": 1, "ocv": 3}), "needs an ocv"),
        (lambda: TheveninCircuit(ocv=charge_only).replay(slow), "no slow discharge"),
        (lambda: TheveninCircuit().replay(slow, max_rows=3), "max_rows"),
    ]:
        with pytest.raises(ValueError, match=problem):
            call()


def test_a_real_pulse_test_is_replayed_to_the_charge_that_its_counter_shows(data_dir):
    pulses, slow = map(datasets.fetch_panasonic_test, ["pulses", "C/20"])
    with pytest.warns(UserWarning, match="omits 13 step"):
        model, X, _ = TheveninCircuit(0, ocv=slow).replay(pulses, max_rows=2000)
    drawn = model.operating_point(X, {"R0": 0.0})[:, 0]
    assert_allclose(drawn, np.interp(X[:, 0], pulses.time, pulses.charge), atol=0.03)
    assert model.ocv.capacity == pytest.approx(np.ptp(slow.charge), rel=0.005)


def test_a_rest_above_a_steep_top_is_a_full_cell():
    cell = TheveninCircuit(0, ocv={"x": [0, 0.99, 1], "y": [3.2, 3.33, 3.46]}, capacity=2.0)
    time, current = np.arange(5.0), np.array([0, 0, 1, 1, 1.0])
    assert cell.replay(CyclingData(time, current, 3.6 - 0.3 * current))[0].initial_soc == 1
    with pytest.raises(ValueError, match="rests at 4.1 V"):
        cell.replay(CyclingData(time, current, 4.1 - 0.3 * current))
