"""Diffusion, temperature and hysteresis in a Thevenin circuit."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import gas_constant
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.stats import norm

from benchmarks.jobs.any_cell import calibrator
from benchmarks.jobs.terms import SyntheticCell, ocv, ranked
from skbattery import BasqModelSelector
from skbattery.models import Pulse, TheveninCircuit
from skbattery.models._pybamm.library import pybamm

CURRENT = (
    np.array([0, 600, 601, 900, 901, 1500, 2400, 3000.0]),
    np.array([3, 3, 0, 0, -2, -2, 2, 1]),
)
CELSIUS = np.array([0, 1000, 3000.0]), np.array([-10, 20, 5.0])
TIME = np.sort(np.random.default_rng(0).uniform(0, 3000, 200))
BRANCHES = (lambda soc: ocv(soc) - 0.02, lambda soc: ocv(soc) + 0.03 * (1 + soc))
PLAIN = {"R0": 0.03, "tau1": 20.0, "R1": 0.02}
EVERY_TERM = {"diffusion": True, "arrhenius": True, "hysteresis": True}
ENERGIES = {
    "R0 (activation energy)": 3e4,
    "R1 (activation energy)": 5e4,
    "R0 (constant share)": 0.4,
}
ALL = PLAIN | ENERGIES | {"hysteresis_rate": 30.0, "tau_diffusion": 2000.0}
ALL["tau_diffusion (activation energy)"] = 2e4


def circuit(**settings):
    shared = {"protocol": CURRENT, "ocv": ocv, "capacity": 2.0, "initial_soc": 0.9}
    return TheveninCircuit(1, **shared | settings)


def complete(**settings):
    return circuit(ocv=BRANCHES, **EVERY_TERM | {"temperature": CELSIUS} | settings)


def integrated(slopes, start):
    options = {"rtol": 1e-9, "atol": 1e-11, "max_step": 0.5}
    return solve_ivp(slopes, (0, 3000), start, "LSODA", TIME, **options).y


def test_diffusion_against_the_whole_series():
    roots = [
        brentq(lambda x: np.tan(x) - x, k * np.pi, k * np.pi + 1.57079) for k in range(1, 2001)
    ]
    time, tau, squares = np.geomspace(0.1, 1500, 60), 4000.0, np.square(roots)[:, None]
    lead = tau / 15 * (1 - np.sum(10 / squares * np.exp(-squares * time / tau), axis=0))
    cell = circuit(protocol=2.0, diffusion=True)
    voltage = cell(time[:, None], {"R0": 0, "R1": 0, "tau1": 1, "tau_diffusion": tau})
    assert_allclose(voltage, ocv(0.9 - (time + lead) / 3600), atol=1e-4)


@pytest.mark.filterwarnings("ignore:The default particle")
def test_diffusion_against_pybamms_single_particle():
    values = pybamm.ParameterValues("Chen2020")
    values["Current function [A]"] = pybamm.Interpolant(CURRENT[0], 2.0 * CURRENT[1], pybamm.t)
    values["Upper voltage cut-off [V]"] = 4.6
    model = pybamm.lithium_ion.SPM()
    simulation = pybamm.Simulation(
        model,
        parameter_values=values,
        var_pts=model.default_var_pts | {"r_p": 300},
        solver=pybamm.IDAKLUSolver(rtol=1e-8, atol=1e-8),
    )
    solution = simulation.solve(CURRENT[0], t_interp=TIME)
    most = values["Maximum concentration in positive electrode [mol.m-3]"]
    cell = circuit(
        protocol=(CURRENT[0], 2.0 * CURRENT[1]),
        ocv=lambda soc: values["Positive electrode OCP [V]"](1 - soc),
        capacity=float(values.evaluate(model.param.p.Q_init)),
        initial_soc=1 - values["Initial concentration in positive electrode [mol.m-3]"] / most,
        diffusion=True,
    )
    radius = values["Positive particle radius [m]"]
    tau = radius**2 / values["Positive particle diffusivity [m2.s-1]"]
    assert_allclose(
        cell(TIME[:, None], {"R0": 0, "R1": 0, "tau1": 1, "tau_diffusion": tau}),
        solution["X-averaged positive electrode open-circuit potential [V]"](TIME),
        atol=2e-4,
    )


def test_temperature_against_an_ode_solver():
    def growth(energy, t):
        return np.exp(energy / gas_constant * (1 / (np.interp(t, *CELSIUS) + 273.15) - 1 / 298.15))

    def slopes(t, state):
        i = np.interp(t, *CURRENT)
        return [-i / 7200, (i - state[1] / (0.02 * growth(5e4, t))) / (20 / 0.02)]

    soc, lag = integrated(slopes, [0.9, 0])
    ohmic = 0.03 * (0.4 + 0.6 * growth(3e4, TIME)) * np.interp(TIME, *CURRENT)
    voltage = circuit(arrhenius=True, temperature=CELSIUS)(TIME[:, None], PLAIN | ENERGIES)
    assert_allclose(voltage, ocv(soc) - ohmic - lag, atol=2e-4)


def test_hysteresis_against_an_ode_solver():
    def slopes(t, state):
        i = np.interp(t, *CURRENT) / 7200
        return [-i, -30 * abs(i) * (state[1] + np.sign(i))]

    soc, state = integrated(slopes, [0.9, 0.5])
    low, high = (branch(soc) for branch in BRANCHES)
    cell = circuit(ocv=BRANCHES, hysteresis=True, initial_hysteresis=0.5)
    voltage = cell(TIME[:, None], {"R0": 0, "R1": 0, "tau1": 1, "hysteresis_rate": 30})
    assert_allclose(voltage, low + (high - low) * (1 + state) / 2, atol=1e-6)


def test_terms_that_vanish_leave_the_plain_circuit():
    nothing = dict.fromkeys(ALL.keys() - PLAIN.keys(), 0.0)
    params = PLAIN | nothing | {"tau_diffusion": 1e-6, "hysteresis_rate": 30.0}
    cell = circuit(ocv=(ocv, ocv), temperature=CELSIUS, **EVERY_TERM)
    assert_allclose(cell(TIME[:, None], params), circuit()(TIME[:, None], PLAIN), atol=1e-9)


@pytest.mark.parametrize("protocol", [CURRENT, Pulse(2.0, 1500, rest=1500)], ids=["log", "pulse"])
@pytest.mark.parametrize("knots", [None, [0.5, 0.9]])
def test_any_rows_and_columns_of_runs_give_the_same(protocol, knots):
    cell = pickle.loads(pickle.dumps(circuit(protocol=protocol))).set_params(
        ocv=BRANCHES, temperature=CELSIUS, soc_knots=knots, **EVERY_TERM
    )
    params = ALL | ({"tau_diffusion (factor at 0.9)": 3.0} if knots else {})
    runs = [params, {name: 1.1 * value for name, value in params.items()}]
    each = np.array([cell(TIME[:, None], run) for run in runs])
    columns = {name: np.array([[run[name]] for run in runs]) for name in params}
    assert_allclose(cell(TIME[:, None], columns), each, atol=1e-9)
    assert_allclose(cell(TIME[[150, 3], None], params), each[0, [150, 3]], atol=1e-9)


@pytest.mark.parametrize("knots", [None, [0.5, 0.9]])
def test_the_export_gives_the_same_voltage_in_pybamm(knots):
    cell = complete(soc_knots=knots)
    params = ALL | (
        {"tau_diffusion (factor at 0.9)": 3.0, "R1 (factor at 0.9)": 0.5} if knots else {}
    )
    simulation = cell.to_simulation(params, solver=pybamm.IDAKLUSolver(rtol=1e-7, atol=1e-8))
    simulation.parameter_values.update(
        {
            "Current function [A]": pybamm.Interpolant(*map(np.float64, CURRENT), pybamm.t),
            "Ambient temperature [K]": lambda t: 273.15 + pybamm.Interpolant(*CELSIUS, t),
            "Initial temperature [K]": 273.15 + CELSIUS[1][0],
        }
    )
    voltage = simulation.solve(CURRENT[0], t_interp=TIME)["Voltage [V]"](TIME)
    assert_allclose(voltage, cell(TIME[:, None], params), atol=2e-4)


def test_the_export_runs_experiments_at_the_stated_temperature():
    experiment = pybamm.Experiment(["Discharge at 2 A for 1500 seconds", "Rest for 1500 seconds"])
    settings = {"protocol": Pulse(2.0, 1500, rest=1500), "temperature": 5}
    cell, time = complete(**settings), np.array([700, 1440, 1560, 2940.0])
    solution = cell.to_simulation(ALL, experiment=experiment).solve()
    assert_allclose(solution["Voltage [V]"](time), cell(time[:, None], ALL), atol=1e-3)

    cell = circuit(arrhenius=True, **settings)
    values, model = cell.to_parameter_values(PLAIN | ENERGIES), pybamm.equivalent_circuit.Thevenin()
    solution = pybamm.Simulation(model, parameter_values=values, experiment=experiment).solve()
    assert_allclose(solution["Voltage [V]"](time), cell(time[:, None], PLAIN | ENERGIES), atol=1e-3)


def test_the_table_holds_each_term():
    row = complete(temperature=25).to_table(ALL).set_index("SoC").loc[0.5]
    assert row["Diffusion time [s]"] == pytest.approx(2000) and row["Hysteresis rate"] == 30
    assert row["Hysteresis voltage [V]"] == pytest.approx((0.045 + 0.02) / 2)
    assert row["R0 constant part [Ohm]"] == pytest.approx(0.012)
    assert 5e4 in row.filter(like="R1").to_numpy()


@pytest.fixture(scope="module")
def diffusing():
    cell = SyntheticCell("diffusion", np.random.default_rng(0))
    return cell, cell.slow(), cell.pulses()


def test_a_slow_test_loses_its_overpotential(diffusing):
    cell, slow, _ = diffusing
    errors = []
    for terms, names in [({"diffusion": True}, cell.params), ({}, PLAIN)]:
        params = {name: cell.params[name] for name in names}
        table = TheveninCircuit(1, ocv=slow, **terms).to_table(params).query("0.1 < SoC < 0.95")
        errors.append(np.mean(table["Open-circuit voltage [V]"] - ocv(table["SoC"])))
    assert abs(errors[0]) < 1e-4 and errors[1] < -3e-3


def test_a_slow_test_among_the_fitted_ones_does_not_narrow_the_posterior(diffusing):
    _, slow, pulses = diffusing
    cell, tests = TheveninCircuit(1, ocv=slow, diffusion=True), {"slow": slow, "pulses": pulses}
    fits = [calibrator(one, tests, 0) for one in (cell, TheveninCircuit(1, ocv=slow))]
    ranking = BasqModelSelector([("with", fits[0][0]), ("without", fits[1][0])]).fit(*fits[0][1:])
    assert not ranking.decided_ and "leave the slow test out" in ranking.summary()
    alone, X, y = calibrator(cell, pulses, 0)
    widths = [
        np.ptp(fit.posterior_.interval(0.9), axis=1)
        for fit in (ranking.estimators_[0], alone.fit(X, y))
    ]
    assert_allclose(*widths, rtol=0.25)


@pytest.mark.parametrize("term", ["diffusion", "arrhenius", "hysteresis"])
def test_the_evidence_finds_a_term_only_where_it_is(term):
    found = []
    for truth in (term, None):
        cell = SyntheticCell(truth, np.random.default_rng(0))
        curve = (cell.slow(), cell.slow(-1)) if term == "hysteresis" else ocv
        found.append(-np.diff(ranked(cell, term, curve, 0).log_evidence_)[0])
    assert found[0] > 5 and found[1] < 1


@pytest.mark.parametrize("truth", [None, "diffusion"])
def test_a_gain_from_the_slow_tests_overpotential_is_told_from_diffusion(truth):
    cell = SyntheticCell(truth, np.random.default_rng(1))
    ranking = ranked(cell, "diffusion", cell.slow(), 0)
    assert ranking.best_name_ == "with" and ranking.decided_ == bool(truth)
    assert ("the data do not ask for diffusion" in ranking.summary()) == (truth is None)


@pytest.mark.parametrize(
    "celsius, words",
    [
        ([25, 27], "cannot fix an activation energy"),
        ([25, 5], None),
        ([(25, 40)], "change of 15 K"),
    ],
)
def test_the_summary_says_when_the_temperatures_are_too_few(celsius, words):
    pulses = SyntheticCell(None, np.random.default_rng(0)).pulses()
    tests = {
        str(one): replace(pulses, temperature=np.linspace(*np.resize(one, 2), len(pulses.time)))
        for one in celsius
    }
    fit, X, y = calibrator(TheveninCircuit(0, ocv=ocv, capacity=2.0, arrhenius=True), tests, 0)
    summary = fit.fit(X, y).summary()
    assert ("one temperature" in summary) == bool(words) and (words or "") in summary


def test_pairs_swap_places_in_all_tests_unless_one_has_its_own():
    pulses = SyntheticCell(None, np.random.default_rng(0)).pulses()
    cell = TheveninCircuit(2, ocv=ocv, capacity=2.0, arrhenius=True)
    joint = cell.replay({"a": pulses, "b": pulses})[0]
    pairs = [(f"tau{i}", f"R{i}", f"R{i} (activation energy)") for i in (1, 2)]
    assert joint.exchangeable == [pairs]

    from skbattery._calibration import declared_groups
    from skbattery._statistics.prior import as_prior

    prior = {name: norm() for pair in pairs for name in pair}
    assert len(declared_groups("auto", joint, as_prior(prior))) == 1
    assert declared_groups("auto", joint, as_prior(prior | {"a__R1": norm()})) == []


def test_errors_name_the_cause(diffusing):
    _, slow, pulses = diffusing
    unlogged = replace(pulses, temperature=None)
    for words, call in {
        "needs the cell's temp": lambda: circuit(arrhenius=True).replay(unlogged),
        "must be in °C": lambda: complete(temperature=298.15)(TIME[:, None], ALL),
        "slow discharge, slow charge": lambda: circuit(hysteresis=True)(
            TIME[:, None], PLAIN | {"hysteresis_rate": 1}
        ),
        "diffusion=True needs an ocv": lambda: TheveninCircuit(diffusion=True).replay(pulses),
        "True or False": lambda: circuit(diffusion="yes").replay(pulses),
        "between -1 and 1": lambda: complete(initial_hysteresis=2)(TIME[:, None], ALL),
        "between 0 and 1": lambda: complete()(TIME[:, None], ALL | {"R0 (constant share)": 2}),
        "cannot hold diffusion or hysteresis": lambda: complete().to_parameter_values(ALL),
        "before you call replay": lambda: (
            TheveninCircuit(ocv=slow).replay(pulses)[0].set_params(diffusion=True)
        )([[100]], PLAIN | {"tau_diffusion": 1}),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_an_unknown_state_of_hysteresis_is_warned_of(diffusing):
    midway = replace(diffusing[2], voltage=diffusing[2].voltage - 0.4)
    with pytest.warns(UserWarning, match="Give initial_hysteresis"):
        TheveninCircuit(ocv=BRANCHES, capacity=2.0, hysteresis=True).replay(midway)
