import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from sklearn.base import clone

from skbattery import datasets
from skbattery._fingerprint import fingerprint
from skbattery.io import CyclingData, read_cycling
from skbattery.models import JointSimulator, PybammSimulator, TheveninCircuit

OCV = {"x": [0, 0.5, 1], "y": [3.0, 3.7, 4.2]}
CIRCUIT = TheveninCircuit(1, ocv=OCV, capacity=2.0)
RC = {"R0": 0.02, "R1": 0.03, "tau1": 40.0}
KELVIN = "Volume-averaged cell temperature [K]"


def pulse(period=1.0, start=1000.0, rest_voltage=3.95):
    """In closed form: 300 s of rest, 600 s at 1 A and a rest, logged at the end of each period."""
    time = np.arange(0, 1800 + period / 2, period)
    loaded, rested = (time - 300).clip(0, 600), (time - 900).clip(0)
    current = 1.0 * ((time > 300) & (time <= 900))
    lag = -0.03 * np.expm1(-loaded / 40) * np.exp(-rested / 40)
    return CyclingData(time + start, current, rest_voltage - loaded / 7200 - 0.02 * current - lag)


def logged(steps, time, **settings):
    """A run of PyBaMM's own experiment, which knows when its steps end."""
    outputs = ["Current [A]", "Voltage [V]", "Volume-averaged cell temperature [C]"]
    cell = PybammSimulator("SPM", "Chen2020", protocol=steps, output=outputs, **settings)
    current, voltage, celsius = cell(time[:, None], {}).T
    return CyclingData(time, current, voltage, temperature=celsius)


@pytest.mark.parametrize("period", [5.0, 60.0])
def test_a_sparse_log_is_repeated_exactly(period):
    data = pulse(period)
    circuit, X, y = CIRCUIT.replay(data)
    assert circuit.initial_soc == pytest.approx(0.75)
    assert X[:, 0].tolist() == data.time[data.time > 1300].tolist()
    assert circuit(X, RC) == pytest.approx(y, abs=1e-7)
    assert CIRCUIT.protocol is None


def test_step_labels_and_a_charge_counter_place_a_switch():
    data = pulse(1.0)
    circuit, X, y = CIRCUIT.replay(replace(data, step=np.digitize(data.time, [1300.5, 1900.5])))
    assert circuit(X, RC) == pytest.approx(y, abs=1e-7)
    # Here both switches fall between rows.
    counted = replace(data, charge=(data.time - 1300).clip(0, 600) / 3600)
    sparse = CyclingData(**{k: v if v is None else v[::70] for k, v in vars(counted).items()})
    circuit, X, y = CIRCUIT.replay(sparse)
    assert circuit(X, RC) == pytest.approx(y, abs=1e-7)


def test_rows_that_the_reader_inserted_are_not_fitted():
    data = pulse(1.0)
    columns = [data.time, data.current, data.voltage, (data.time - 1300).clip(0, 600) / 3600]
    names = ["Time [s]", "Current [A]", "Voltage [V]", "Discharge capacity [A.h]"]
    with pytest.warns(UserWarning, match="inserted"):
        read = read_cycling(pd.DataFrame(dict(zip(names, columns, strict=True)))[::70])
    circuit, X, y = CIRCUIT.replay(read)
    assert set(X[:, 0]) <= set(data.time[::70])
    assert circuit(X, RC) == pytest.approx(y, abs=1e-5)


def test_a_counter_that_shows_omitted_steps_warns():
    data = pulse(5.0)
    charge = (data.time - 1300).clip(0, 600) / 3600 + 0.3 * (data.time > 2500)
    with pytest.warns(UserWarning, match=r"by 0\.3 A·h.*omits"):
        CIRCUIT.replay(replace(data, charge=charge))


def test_steps_in_a_gap_of_the_log_are_taken_from_the_counter():
    time = np.arange(0, 6000.0)
    current = 2.0 * (time % 2000 // 100 == 1) + 0.9 * (time % 2000 // 400 == 2)
    source = TheveninCircuit(1, protocol=(time, current), ocv=OCV, capacity=2.0, initial_soc=0.9)
    charge = np.append(0, np.cumsum(current[1:] + current[:-1])) / 7200
    logged = time % 2000 < 790
    columns = (column[logged] for column in (time, current, source(time[:, None], RC)))
    with pytest.warns(UserWarning, match=r"omits 2 step\(s\) with 0.2 A·h") as caught:
        circuit, X, y = CIRCUIT.replay(CyclingData(*columns, charge=charge[logged]))
    assert caught[0].filename == __file__
    assert circuit(X, RC) == pytest.approx(y, abs=1e-5)


def test_rows_logged_during_a_switch_are_left_out():
    time = np.array([0, 0.002, 1, 2, 3, 3.2, 4, 5, 6])
    current = np.array([0.003, 0.7, 1, 1, 1, 0, 0, 0, 0])
    voltage = np.array([3.9, 3.89, 3.87, 3.86, 3.855, 3.855, 3.88, 3.885, 3.887])
    circuit, X, _ = CIRCUIT.replay(CyclingData(time, current, voltage))
    assert X[:, 0].tolist() == [1, 2, 3, 4, 5, 6]
    assert circuit.protocol.rest_voltage == 3.9


def test_a_slow_first_step_is_no_rest():
    time = np.arange(0, 4000.0, 10)
    current = np.where(time < 3900, 0.05, 2.0)
    with pytest.raises(ValueError, match="does not begin at rest.*initial_soc"):
        CIRCUIT.replay(CyclingData(time, current, 3.7 - time / 1e5 - 0.05 * current))


def test_a_discharge_from_near_the_top_is_taken_as_full_with_a_warning():
    data = pulse(5.0, rest_voltage=4.2).select(time=(1305, 2000))
    with pytest.warns(UserWarning, match="taken to be full"):
        assert CIRCUIT.replay(data)[0].initial_soc == 1


@pytest.mark.parametrize("soc", [1.0, 0.3, "soc"])
def test_a_circuits_own_state_wins(soc):
    assert clone(CIRCUIT).set_params(initial_soc=soc).replay(pulse())[0].initial_soc == soc


def test_the_default_state_survives_copies_and_has_the_digest_of_its_number():
    for circuit in (clone(CIRCUIT), pickle.loads(pickle.dumps(CIRCUIT))):
        assert circuit.replay(pulse())[0].initial_soc == pytest.approx(0.75)
    assert fingerprint(CIRCUIT) == fingerprint(clone(CIRCUIT).set_params(initial_soc=1.0))


def test_a_constant_source_is_the_rest_voltage_unless_it_is_fitted():
    circuit, X, _ = TheveninCircuit(0).replay(pulse())
    for copied in (clone(circuit), pickle.loads(pickle.dumps(circuit))):
        assert copied(X[-1:], {"R0": 0.02}) == pytest.approx(3.95)
        assert copied(X[-1:], {"R0": 0.02, "ocv": 3.0}) == pytest.approx(3.0)


def test_jitter_goes_but_the_charge_and_weak_or_short_pulses_stay():
    time = np.arange(100_000.0)
    clean = np.where((time > 0) & (time < 60_007), 2.0, 0.0)
    clean[80_123], clean[90_000:90_010], clean[30_000] = 5.0, 0.05, 2.1
    current = clean + np.random.default_rng(0).normal(0, 2e-3, len(time))
    protocol = TheveninCircuit(0).replay(CyclingData(time, current, 3.7 - clean / 50))[0].protocol
    assert len(protocol[0]) < 300
    np.testing.assert_allclose(np.interp(time, *protocol), clean, atol=1e-2)
    assert trapezoid(*protocol[::-1]) == pytest.approx(trapezoid(current, time), rel=1e-6)


def test_a_dict_gives_a_joint_simulator_with_each_tests_own_state():
    joint, X, y = CIRCUIT.replay({"high": pulse(5.0), "low": pulse(10.0, 0.0, 3.85)})
    assert isinstance(joint, JointSimulator) and set(X[:, -1]) == {0, 1}
    assert joint(X, RC) == pytest.approx(y, abs=1e-7)
    # The charge counts from the full cell, and the current settles within 100 s.
    points = joint.operating_point([[1900, 0, 0], [400, 0, 1]], RC)
    expected = [[0.5 + 600 / 3600, 1 - np.exp(-6), 0], [0.7 + 100 / 3600, 1 - np.exp(-1), 0]]
    assert points == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    "data, message",
    [
        (replace(pulse(), current=-pulse().current), "sign of the current contradicts"),
        (replace(pulse(), current=0 * pulse().current), "zero throughout"),
        (replace(pulse(), time=pulse().time[::-1]), "backwards"),
        (replace(pulse(), voltage=pulse().voltage[1:]), "equally long"),
        (replace(pulse(), voltage=np.nan * pulse().voltage), "not finite"),
        (replace(pulse(), temperature=np.full(1801, 298.15)), "°C"),
        (pulse(rest_voltage=12.0), "rests at 12 V"),
        (pulse().select(time=(1000, 1302)), "too few"),
        ("test.csv", "read_cycling"),
        ({}, "empty"),
        ({"good": pulse(), "bad": None}, "In measurement 'bad'"),
        ({"a__b": pulse()}, "Rename"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_measurements_are_refused_with_the_cause(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CIRCUIT.replay(data)


def test_a_replayed_simulator_does_not_lend_its_state_to_another_test():
    with pytest.raises(ValueError, match="that it was made from"):
        CIRCUIT.replay(pulse())[0].replay(pulse(rest_voltage=3.8))


def test_pybamm_repeats_a_cycle_with_both_cut_offs_and_a_constant_voltage_phase():
    steps = [
        *("Rest for 60 seconds", "Discharge at 1C until 2.5 V", "Rest for 10 minutes"),
        *("Charge at 1C until 4.2 V", "Hold at 4.2 V for 30 minutes"),
    ]
    data = logged(steps, np.arange(0.05, 6500, 0.1), initial_soc=0.5)
    simulator, X, y = PybammSimulator("SPM", "Chen2020").replay(data)
    X, y = X[::50], y[::50]
    assert np.abs(simulator(X, {}) - y).max() < 1e-3
    # A frozen cell would still seem to hold 4.2 V.
    holding = np.abs(y - 4.2) < 1e-4
    resistive = simulator(X, {"Contact resistance [Ohm]": 0.01})[holding]
    assert holding.sum() > 100
    assert resistive - 4.2 == pytest.approx(
        -0.01 * np.interp(X[holding, 0], data.time, data.current), abs=1e-3
    )


def test_pybamm_follows_the_logged_temperature_or_heats_itself():
    cold = {"Ambient temperature [K]": 283.15, "Initial temperature [K]": 283.15}
    lumped = {"options": {"thermal": "lumped"}}
    steps, time = ["Rest for 10 seconds", "Discharge at 2C for 15 minutes"], np.arange(0, 900.0, 5)
    data = logged(steps, time, initial_soc=0.9, overrides=cold, **lumped)
    data = replace(data, time=data.time + 5000)
    assert np.ptp(data.temperature) > 10
    for settings in ({}, lumped):
        cell = PybammSimulator("SPM", "Chen2020", output=["Voltage [V]", KELVIN], **settings)
        simulator, X, y = cell.replay(data)
        assert np.all(np.abs(simulator(X, {}) - y).max(axis=0) < [1e-3, 0.2])


def test_pybamms_own_settings_win():
    own = {"Ambient temperature [K]": 300.0, "Lower voltage cut-off [V]": 3.0}
    data = replace(pulse(60.0), temperature=np.full(31, 10.0))
    simulator, X, _ = PybammSimulator("SPM", initial_soc=0.4, overrides=own).replay(data)
    assert (simulator.initial_soc, simulator.initial_voltage) == (0.4, None)
    assert own.items() <= simulator.overrides.items()
    assert simulator.set_params(output=KELVIN)(X, {}) == pytest.approx(300)
    with pytest.raises(ValueError, match="no values for the output"):
        PybammSimulator("SPM", output="Power [W]").replay(data)


def test_pybamms_operating_point_is_shared_by_tests_from_different_states():
    start = [
        PybammSimulator("SPM", "Chen2020", protocol=5.0, initial_soc=soc) for soc in (1.0, 0.5)
    ]
    output = "Total lithium in positive electrode [mol]"
    for simulator in start:
        X = np.array([[0.0], [900.0]])
        moles = clone(simulator).set_params(output=output)(X, {})
        assert simulator.operating_point(X, {})[:, 0] == pytest.approx(
            moles * 96485.33 / 3600, 1e-4
        )
    cold = PybammSimulator("SPM", "Chen2020", initial_soc=0.5).replay(
        replace(pulse(), temperature=5)
    )
    assert cold[0].operating_point(cold[1], {})[:, 2] == pytest.approx(278.15)


def test_the_stale_row_of_a_measured_rest_is_left_out(data_dir):
    options = {"rest": True, "max_points": None, "data_home": data_dir}
    data = datasets.fetch_lgm50_discharge(1.0, download_if_missing=False, **options)
    simulator, X, _ = PybammSimulator("SPM", "Chen2020").replay(data)
    assert simulator.initial_voltage == data.voltage[0]
    assert set(X[:, 0]) <= set(data.X[:, 0]) and len(X) >= len(data.X) - 3


def test_one_override_leaves_the_other_logged_conditions():
    data = replace(pulse(60.0), temperature=np.full(31, 10.0))
    own = {
        "Ambient temperature [K]": 280.0,
        "Initial concentration in negative electrode [mol.m-3]": 28e3,
    }
    cell = PybammSimulator("SPM", "Chen2020", overrides=own, options={"thermal": "lumped"})
    simulator = cell.replay(data)[0].set_params(output=[KELVIN, "Bulk open-circuit voltage [V]"])
    assert simulator([[1300.0]], {})[0] == pytest.approx([283.15, 3.95], abs=1e-4)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "cell",
    [
        TheveninCircuit(0, ocv={"x": [0, 0.3, 0.6, 1], "y": [2.5, 3.26, 3.27, 3.5]}, capacity=2.3),
        PybammSimulator("SPM", "Prada2013"),
    ],
)
def test_a_start_on_a_flat_curve_is_called_uncertain(cell):
    with pytest.warns(UserWarning, match="flat at the rest voltage of 3.266 V.*initial_soc"):
        cell.replay(pulse(60.0, rest_voltage=3.266))
    cell.replay(pulse(60.0, rest_voltage=3.1))
    clone(cell).set_params(initial_soc=0.5).replay(pulse(60.0, rest_voltage=3.266))


def test_cells_in_series_are_each_at_their_share_of_the_voltage():
    data, cell = pulse(60.0), PybammSimulator("SPM", "Chen2020")
    overrides = {"Number of cells connected in series to make a battery": 4}
    pack = clone(cell).set_params(output="Battery voltage [V]", overrides=overrides)
    (one, X, _), (four, _, y) = (
        cell.replay(data),
        pack.replay(replace(data, voltage=4 * data.voltage)),
    )
    assert four(X, {}) == pytest.approx(4 * one(X, {}), abs=1e-5) and y.min() > 15


@pytest.mark.parametrize("last", [2.5, -2.5])
def test_hysteresis_follows_a_load_after_a_rest(last):
    options = {"particle phases": ("2", "1")}
    options["open-circuit potential"] = (("single", "current sigmoid"), "single")
    cell = PybammSimulator("SPM", "Chen2020_composite", initial_soc=0.6, options=options)
    steps = [
        "Discharge at 2.5 A for 600 seconds",
        "Rest for 600 seconds",
        f"Discharge at {last} A for 600 seconds",
    ]
    steps[2] = steps[2].replace("Discharge at -", "Charge at ")
    protocol, X = (
        ([0, 600, 600, 1200, 1200, 1800], [2.5, 2.5, 0, 0, last, last]),
        [[500], [1100], [1700]],
    )
    as_steps = cell.set_params(protocol=steps)(X, {})
    assert cell.set_params(protocol=protocol)(X, {}) == pytest.approx(as_steps, abs=1e-4)


def interrupted(amps):
    """A cell of 3 A·h from 4.2 to 3.0 V at rest, with a resistance of 10 mΩ."""
    amps = amps * 3 * 3600 / (20 * amps.sum())
    volts = 4.2 - 0.4 * np.cumsum(amps) * 20 / 3600 - 0.01 * amps
    return CyclingData(20.0 * np.arange(len(amps)), amps, volts)


ROWS = np.arange(3601)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("amps", "drop"),
    [
        (1.0 * (np.abs(ROWS - 2500) > 3), 0.0015),
        (np.where(np.abs(ROWS - 2500) > 3, 1.0, -1.0), 0.0015),
        (1.0 * (ROWS % 180 > 134), 0.0),
    ],
    ids=["pause", "charge pulse", "GITT"],
)
def test_a_slow_test_with_rests_gives_its_whole_curve(amps, drop):
    values = TheveninCircuit(0, ocv=interrupted(amps)).to_parameter_values({"R0": 0.01})
    table = TheveninCircuit(0, ocv=interrupted(amps)).to_table({"R0": 0.01})
    assert values["Cell capacity [A.h]"] == pytest.approx(3.0, rel=2e-3)
    expected = 3.0 + 1.2 * table["SoC"].to_numpy() - drop
    assert table["Open-circuit voltage [V]"].to_numpy() == pytest.approx(expected, abs=2e-3)


def test_a_curve_that_is_only_part_of_a_discharge_says_so():
    amps = np.select([ROWS < 300, ROWS < 320], [10.0, 0.0], 1.0)
    with pytest.warns(UserWarning, match=r"moves only 1.5\d of 3 A·h"):
        TheveninCircuit(0, ocv=interrupted(amps)).replay(pulse(60.0, rest_voltage=3.5))
