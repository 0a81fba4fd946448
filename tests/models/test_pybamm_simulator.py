import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.stats import loguniform

from benchmarks.plain_pybamm import simulation
from skbattery import SoberCalibrator
from skbattery.models import Pulse, PybammSimulator
from skbattery.models._protocols import plan_steps
from skbattery.models._pybamm.library import pybamm

DN = "Negative particle diffusivity [m2.s-1]"
DP = "Positive particle diffusivity [m2.s-1]"
CONTACT = "Contact resistance [Ohm]"
ACTIVE = "Negative electrode active material volume fraction"
PARAMS = {DN: 1e-14, ACTIVE: 0.68, CONTACT: 0.01}
# A tenth of the promised millivolt.
CLOSE = {"rtol": 0, "atol": 1e-4}


def plain(steps, time, params, model="SPMe", values="Chen2020", soc=0.8, options=None):
    """Voltage from PyBaMM used the ordinary way, with every value fixed before the build."""
    values = pybamm.ParameterValues(values)
    values.update(params)
    options = {**(options or {}), **({"contact resistance": "true"} if CONTACT in params else {})}
    reference = simulation(model, values, steps, options)
    return reference.solve(initial_soc=soc, calc_esoh=False)["Voltage [V]"](time)


def pulse_steps(current, duration, rest):
    return [pybamm.step.current(current, duration=duration), pybamm.step.rest(rest)]


TIME = np.linspace(1, 899, 40)
X = TIME[:, None]


@pytest.fixture(scope="module")
def pulse_voltage():
    return plain(pulse_steps(5, 600, 300), TIME, PARAMS)


@pytest.mark.parametrize(
    "protocol, extra",
    [
        (Pulse(5.0, 600, 300), {}),
        (Pulse("I", "T", 300), {"I": 5, "T": 600}),
        (([0, 600, 600, 900], [5, 5, 0, 0]), {}),
        (["Discharge at 5 A for 600 seconds", "Rest for 300 seconds"], {}),
        (pybamm.Experiment(pulse_steps(5, 600, 300)), {}),
    ],
    ids=["pulse", "fitted pulse", "measured", "steps", "experiment"],
)
def test_protocols_match_plain_pybamm_in_any_order(protocol, extra, pulse_voltage):
    simulator = PybammSimulator("SPMe", "Chen2020", protocol=protocol, initial_soc=0.8)
    earlier = {name: 1.2 * value for name, value in extra.items()}
    simulator(X, {**earlier, DN: 5e-14, ACTIVE: 0.79, CONTACT: 0.0})
    params = PARAMS | extra
    voltage = simulator(X, params)
    assert_allclose(voltage, pulse_voltage, **CLOSE)
    for rows in (np.random.default_rng(0).integers(0, 40, 60), [3], [39, 30], []):
        assert_allclose(simulator(X[rows], dict(reversed(params.items()))), voltage[rows], 1e-12)


@pytest.mark.parametrize("model", ["SPM", "DFN"])
def test_constant_current_matches_plain_pybamm(model):
    simulator = PybammSimulator(model, "Chen2020", protocol=5.0, initial_soc=0.8)
    expected = plain(["Discharge at 5 A for 900 seconds"], TIME, PARAMS, model)
    assert_allclose(simulator(X, PARAMS), expected, **CLOSE)


def test_drive_cycle_on_a_clock_that_does_not_start_at_zero():
    time = np.arange(0.0, 901, 10)
    current = np.random.default_rng(0).uniform(-4, 8, time.size)
    values = pybamm.ParameterValues("Chen2020")
    values["Current function [A]"] = pybamm.Interpolant(time, current, pybamm.t)
    expected = simulation("SPM", values).solve(time, initial_soc=0.6)["Voltage [V]"](TIME)
    simulator = PybammSimulator("SPM", "Chen2020", protocol=(time + 1e6, current), initial_soc=0.6)
    assert_allclose(simulator(X + 1e6, {}), expected, **CLOSE)


def test_current_sampled_at_a_hundred_kilohertz_is_not_taken_for_a_stall():
    time = np.arange(2000) * 1e-5
    current = np.random.default_rng(0).uniform(0, 5, time.size)
    simulator = PybammSimulator("SPM", "Chen2020", protocol=(time, current), output="Current [A]")
    assert_allclose(simulator(time[:, None], {}), current, atol=1e-6)


def test_fitted_initial_concentration_sets_the_cyclable_lithium():
    params = {"Initial concentration in negative electrode [mol.m-3]": 25000.0}
    simulator = PybammSimulator("SPM", "Chen2020", protocol=Pulse(5, 600, 300), initial_soc=0.8)
    expected = plain(pulse_steps(5, 600, 300), TIME, params, "SPM")
    assert_allclose(simulator(X, params), expected, **CLOSE)


def test_short_pulse_in_a_long_rest_is_not_stepped_over():
    protocol = ([0, 5e4, 5e4 + 1, 5e4 + 2, 1e5], [0, 0, 18, 0, 0])
    outputs = ["Discharge capacity [A.h]", "Current [A]"]
    simulator = PybammSimulator("SPM", "Chen2020", protocol=protocol, output=outputs)
    assert_allclose(simulator([[5e4 + 1], [1e5]], {}), [[0.0025, 18], [0.005, 0]], atol=1e-5)


@pytest.mark.parametrize("width", [1e-3, 0.3, 0.8, 1.0, 3.0])
def test_short_pulse_in_a_drive_cycle_is_not_stepped_over(width):
    busy = np.arange(400.0)
    time = np.append(busy, [400, 700.3, 700.3 + width, 700.3 + 2 * width, 900])
    current = np.append(np.random.default_rng(0).uniform(0, 5, busy.size), [0, 0, 20, 0, 0])
    assert plan_steps(time)[0] > 0
    outputs = "Discharge capacity [A.h]"
    charge = PybammSimulator("SPM", "Chen2020", protocol=(time, current), output=outputs)
    assert_allclose(np.diff(charge([[600], [900]], {})), 20 * width / 3600, rtol=0.02, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_every_piece_of_a_current_has_stops_or_is_long_for_a_step(seed):
    rng = np.random.default_rng(seed)
    pieces = rng.choice([1e-6, 0.2, 1, 2, 300], 500, p=rng.dirichlet([1, 1, 20, 5, 0.2]))
    corners = np.cumsum(pieces)
    step, stops = plan_steps(corners)
    has_stops = np.isin(corners[:-1], stops) & np.isin(corners[1:], stops)
    assert (has_stops | (np.diff(corners) >= 0.75 * (step or np.inf))).all()


def test_time_since_the_end_of_a_fitted_pulse():
    simulator = PybammSimulator("SPM", "Marquis2019", protocol=Pulse("I", "T", 30, origin="end"))
    time = np.array([-5.0, 0, 1, 30])
    for current, duration in [(0.04, 80), (0.6, 500)]:
        steps = pulse_steps(current, duration, 31)
        expected = plain(steps, duration + time + 1e-9, {}, "SPM", "Marquis2019", None)
        assert_allclose(simulator(time[:, None], {"I": current, "T": duration}), expected, **CLOSE)
    with pytest.raises(ValueError, match="protocol only from -2 to 30"):
        simulator(time[:, None], {"I": 0.1, "T": 2})


def test_function_with_fitted_coefficients_and_computed_output():
    def diffusivity(c_e, T, *, magnitude, scaling=0.7):
        return magnitude * np.exp(-scaling * (c_e / 1000 - 1))

    def overpotential(variables):
        return variables["Voltage [V]"] - variables["Bulk open-circuit voltage [V]"]

    name, time = "Electrolyte diffusivity [m2.s-1]", np.logspace(-3, 2, 8)
    simulator = PybammSimulator(
        "DFN",
        "Ramadass2004",
        protocol=Pulse(5.0, 100),
        output=overpotential,
        overrides={name: diffusivity},
    )
    values = pybamm.ParameterValues("Ramadass2004")
    values[name] = lambda c_e, T: 4e-10 * np.exp(-1.5 * (c_e / 1000 - 1))
    values["Current function [A]"] = 5.0
    solution = simulation("DFN", values).solve([0, 100])
    expected = solution["Voltage [V]"](time) - solution["Bulk open-circuit voltage [V]"](time)
    result = simulator(time[:, None], {"magnitude": 4e-10, "scaling": 1.5})
    assert_allclose(result, expected, **CLOSE)
    with pytest.raises(ValueError, match=r"No value for \['magnitude'\]"):
        simulator.check_parameters(time[:, None], ["scaling"])


def test_tied_values_tables_and_export():
    porosity = "Negative electrode porosity"
    overrides = {
        porosity: lambda *, solid: 1 - solid,
        ACTIVE: lambda *, solid: solid,
        DN: {"x": [1, 0], "y": [3e-14, 1e-14]},
    }
    simulator = PybammSimulator(
        "SPMe", "Chen2020", protocol=Pulse("I", 600, 300), initial_soc="soc", overrides=overrides
    )
    params = {"solid": 0.7, "soc": 0.6, "I": 5}
    fixed = {porosity: 0.3, ACTIVE: 0.7, DN: lambda x, T: 1e-14 + 2e-14 * x}
    expected = plain(pulse_steps(5, 600, 300), TIME, fixed, soc=0.6)
    assert_allclose(simulator(X, params), expected, **CLOSE)
    exported = simulator.to_parameter_values(params)
    assert isinstance(exported, pybamm.ParameterValues)
    assert exported[porosity] == pytest.approx(0.3) and "soc" not in exported
    again = plain(pulse_steps(5, 600, 300), TIME, {}, values=exported, soc=None)
    assert_allclose(again, expected, **CLOSE)


@pytest.mark.parametrize("model", ["SPMe", "DFN"])
def test_geometric_parameters(model):
    params = {"Positive electrode thickness [m]": 9e-5, "Negative particle radius [m]": 8e-6}
    simulator = PybammSimulator(model, "Chen2020", protocol=Pulse(5, 600, 300), initial_soc=0.8)
    simulator(X, {name: 0.9 * value for name, value in params.items()})
    expected = plain(pulse_steps(5, 600, 300), TIME, params, model)
    assert_allclose(simulator(X, params), expected, **CLOSE)


def test_rest_voltage_holds_whatever_the_capacity():
    simulator = PybammSimulator("SPM", "Chen2020", protocol=Pulse(0, 10), initial_voltage=3.9)
    for active in (0.65, 0.8):
        assert_allclose(simulator([[0], [10]], {ACTIVE: active}), 3.9, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The parameter 'Q_:DeprecationWarning")
@pytest.mark.parametrize(
    "values, options, current, params",
    [
        ("Xu2019", {"working electrode": "positive"}, 2e-3, {"Positive particle radius [m]": 4e-6}),
        ("Chen2020_composite", {"particle phases": ("2", "1")}, 2, {f"Primary: {ACTIVE}": 0.7}),
    ],
    ids=["half cell", "composite"],
)
def test_initial_state_of_other_cells(values, options, current, params):
    simulator = PybammSimulator(
        "SPM", values, protocol=Pulse(current, 600, 300), initial_soc=0.8, options=options
    )
    expected = plain(pulse_steps(current, 600, 300), TIME, params, "SPM", values, options=options)
    assert_allclose(simulator(X, params), expected, **CLOSE)


@pytest.mark.filterwarnings("ignore")  # PyBaMM lists the defaults that it fills in.
def test_bpx_file(bpx_path):
    simulator = PybammSimulator("SPM", bpx_path, protocol=Pulse(1, 600, 300), initial_soc=0.8)
    values = pybamm.ParameterValues.create_from_bpx(bpx_path)
    expected = plain(pulse_steps(1, 600, 300), TIME, {DN: 2e-14}, "SPM", values)
    assert_allclose(simulator(X, {DN: 2e-14}), expected, **CLOSE)


class TestCutOff:
    fitted = PybammSimulator("SPM", "Chen2020", protocol=Pulse("I", "T", 600), initial_soc=0.3)

    def test_holds_and_then_rests_as_a_cycler_would(self):
        steps = ["Discharge at 5 A until 2.5 V", "Rest for 600 seconds"]
        reference = simulation("SPM", pybamm.ParameterValues("Chen2020"), steps)
        solution = reference.solve(initial_soc=0.3, calc_esoh=False)
        event, rest = solution.cycles[0].t[-1], np.array([1.0, 60, 599])
        time = np.array([event + 5, 2000, *(2000 + rest)])
        expected = [2.5, 2.5, *solution["Voltage [V]"](event + rest)]
        assert_allclose(self.fitted(time[:, None], {"I": 5, "T": 2000}), expected, atol=5e-4)
        measured = ([0, 2000, 2000, 2600], [5, 5, 0, 0])
        simulator = PybammSimulator("SPM", "Chen2020", protocol=measured, initial_soc=0.3)
        assert_allclose(simulator(time[:, None], {}), expected, atol=5e-4)

    def test_is_continuous_where_the_cut_off_is_just_reached(self):
        protocol = ([0, 900, 960, 1500], [5, 5, 0, 0])
        simulator = PybammSimulator("SPM", "Chen2020", protocol=protocol, initial_soc="soc")
        time, low, high = np.array([[900], [930], [1000], [1500]]), 0.2, 0.4
        while high - low > 1e-7:
            middle = (low + high) / 2
            is_cut = simulator(time[:1], {"soc": middle})[0] < 2.5 + 1e-6
            low, high = (middle, high) if is_cut else (low, middle)
        assert 0.2 < low < high < 0.4
        assert_allclose(simulator(time, {"soc": low}), simulator(time, {"soc": high}), atol=0.01)

    def test_earlier_is_worse(self):
        simulator = PybammSimulator("SPM", "Chen2020", protocol=5.0, initial_soc="soc")
        time = np.linspace(0, 3000, 200)[:, None]
        data = simulator(time, {"soc": 1})
        misfit = [np.linalg.norm(simulator(time, {"soc": soc}) - data) for soc in (0.7, 0.5, 0.2)]
        assert misfit[0] < misfit[1] < misfit[2]

    @pytest.mark.parametrize("current, limit", [(-1e4, 4.2), (1e9, 2.5)])
    def test_current_that_is_beyond_it_at_once(self, current, limit):
        rest_voltage = self.fitted([[0]], {"I": 0, "T": 10})[0]
        voltage = self.fitted([[1], [10], [600]], {"I": current, "T": 10})
        assert_allclose(voltage, [limit, limit, rest_voltage], atol=1e-3)

    def test_cell_may_rest_above_the_upper_one_and_discharge_from_there(self):
        protocol = ([0, 10, 10, 100], [0, 0, 0.01, 0.01])
        simulator = PybammSimulator("SPM", "Chen2020", protocol=protocol, initial_voltage=4.22)
        voltage = simulator([[0], [10], [50], [100]], {})
        assert_allclose(voltage[:2], 4.22, atol=1e-6)
        assert 4.2 < voltage[3] < voltage[2] < 4.22

    def test_experiment_keeps_its_last_value(self, capfd):
        steps = ["Discharge at 5 A until 3.3 V"]
        simulator = PybammSimulator("SPM", "Chen2020", protocol=steps, initial_soc=0.5)
        assert_allclose(simulator([[3000], [4000]], {}), 3.3, atol=1e-5)
        assert capfd.readouterr() == ("", "")


def test_failed_run_is_quiet_and_leaves_the_simulator_usable(capfd):
    overrides = {DN: lambda x, T, *, floor: 1e-14 * np.sqrt(x - floor)}
    simulator = PybammSimulator("SPM", "Chen2020", protocol=Pulse(5, 900), overrides=overrides)
    before = simulator(X, {"floor": 0, DP: 1e-14})
    with pytest.raises(pybamm.SolverError):
        simulator(X, {"floor": 0.8, DP: 1e-14})
    with pytest.raises(ValueError, match="cannot be negative"):
        simulator(X, {"floor": 0, DP: -1e-14})
    assert_array_equal(simulator(X, {"floor": 0, DP: 1e-14}), before)
    assert capfd.readouterr() == ("", "")


def test_numerical_noise_is_far_below_a_tenth_of_a_millivolt():
    time = np.linspace(0, 3000, 300)
    current = 5 + 3e-4 * np.random.default_rng(0).standard_normal(300)
    simulator = PybammSimulator("SPMe", "Chen2020", protocol=(time, current), initial_soc=1.0)
    steps = np.linspace(0, 0.01, 12)
    curves = np.array([simulator(time[:, None], {DN: 3e-14 * (1 + step)}) for step in steps])
    smooth = np.vander(steps, 3) @ np.polyfit(steps, curves, 2)
    assert np.abs(curves - smooth).max() < 2e-5


def test_unused_parameter_warns():
    names = [DN, "Electrolyte diffusivity [m2.s-1]"]
    simulator = PybammSimulator("SPM", "Chen2020", protocol=4.5)
    with pytest.warns(UserWarning, match=r"^\['Electrolyte diffusivity \[m2.s-1\]'\] cannot"):
        simulator(X, dict(zip(names, [1e-14, 1e-10], strict=True)))
    with pytest.warns(UserWarning, match="Electrolyte diffusivity"):
        simulator.check_parameters(X, names)


@pytest.mark.filterwarnings("error")
def test_used_parameters_do_not_warn():
    lithium = "Initial concentration in negative electrode [mol.m-3]"
    names = [*PARAMS, lithium, "Electrolyte diffusivity [m2.s-1]", "Separator thickness [m]"]
    PybammSimulator("SPMe", "Chen2020", protocol=5.0, initial_soc=1.0).check_parameters(X, names)


@pytest.mark.parametrize(
    "settings, name, message",
    [
        ({}, "Negative particle difusivity", r"Did you mean 'Negative particle diffusivity \["),
        ({}, "Current function [A]", "name it in the protocol"),
        ({"overrides": {"Separator porosty": 0.4}}, DN, "Did you mean 'Separator porosity'"),
        ({"overrides": {DP: {"x": [0, 0], "y": [1, 2]}}}, DN, "no repeated x"),
        ({"model": "spme"}, DN, "Did you mean 'SPMe'"),
        ({"model": 3}, DN, "model must be"),
        ({"model": pybamm.lithium_ion.SPM()}, CONTACT, "Create it with the option"),
        ({"options": {"thermal": "hot"}}, DN, "refuses these options"),
        ({"parameter_values": "Chen2002"}, DN, "Did you mean 'Chen2020'"),
        ({"parameter_values": "absent.json"}, DN, "no BPX file"),
        ({"parameter_values": {DN: 1e-14}}, DN, "lacks an entry"),
        ({"output": "Voltage"}, DN, r"Did you mean 'Voltage \[V\]'"),
        ({"output": "Electrolyte concentration [mol.m-3]"}, DN, "varies over"),
        ({"mesh": {"r_neg": 30}}, DN, "Did you mean 'r_n'"),
        ({"initial_soc": 80}, DN, "between 0 and 1"),
        ({"initial_soc": "4.1 V"}, DN, "initial_voltage=4.1"),
        ({"initial_soc": 1, "initial_voltage": 4}, DN, "not both"),
        ({"initial_voltage": 4100}, DN, "cannot rest at 4100 V"),
        ({"protocol": None}, DN, "protocol must be"),
        ({"protocol": Pulse(1, 100)}, DN, "protocol only from 0 to 100"),
        ({"protocol": ["Rest for 1 minute"]}, DN, "protocol only from 0 to 60"),
        ({"protocol": Pulse("I", 900)}, DN, r"No value for \['I'\]"),
        ({"protocol": Pulse(1, -5)}, DN, "positive duration"),
        ({"protocol": ([0, 900, 800], [1, 1, 1])}, DN, r"backwards in rows \[2\]"),
        ({"protocol": ([0, 900], [1, np.nan])}, DN, r"not finite in rows \[1\]"),
    ],
)
def test_bad_settings_are_refused_by_check_and_call(settings, name, message):
    simulator = PybammSimulator("SPM", "Chen2020", protocol=5.0).set_params(**settings)
    with pytest.raises(ValueError, match=message):
        simulator.check_parameters(X, [name])
    with pytest.raises(ValueError, match=message):
        simulator(X, {name: 1e-14})


def test_least_squares_on_the_lg_m50_discharge(data_dir):
    path = data_dir / "lgm50" / "discharge_1c_25degc.csv"
    time, current, voltage = np.loadtxt(path, delimiter=",", skiprows=1).T
    simulator = PybammSimulator("SPMe", "Chen2020", protocol=(time, current), initial_soc=1.0)
    rows = time <= 3200

    def residual(u):
        params = {DN: 10 ** u[0], DP: 10 ** u[1], CONTACT: u[2] / 100, ACTIVE: u[3] / 10}
        return simulator(time[rows, None], params) - voltage[rows]

    bounds = np.array([(-14.5, -12.5), (-15.5, -13.5), (0, 3), (6.5, 8)]).T
    fit = least_squares(residual, bounds.mean(0), bounds=bounds, diff_step=1e-3, ftol=1e-4)
    assert np.sqrt(np.mean(fit.fun**2)) < 0.025


def test_a_worker_does_not_repeat_a_warning_of_the_settings():
    cell = PybammSimulator("SPM", "Chen2020", protocol=5.0)
    prior = {"EC diffusivity [m2.s-1]": loguniform(1e-19, 1e-17)}
    fit = SoberCalibrator(cell, prior, 0.01, max_evals=8, timeout=60, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.fit([[10.0], [20.0]], [4.02, 4.0])
    assert sum("cannot change the output" in str(one.message) for one in caught) == 1
