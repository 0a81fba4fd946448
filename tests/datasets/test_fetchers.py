import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skbattery import datasets


@pytest.fixture
def local(data_dir):
    return {"data_home": data_dir, "download_if_missing": False}


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def assert_has_rows(data, rows):
    """The rows are among the data's, and both start and end together."""
    ours = np.column_stack([data.time, data.current, data.voltage])
    nearest = np.interp(rows[:, 0], data.time, np.arange(len(ours))).round().astype(int)
    assert_allclose(ours[nearest, 0], rows[:, 0], rtol=0, atol=6e-4)
    assert_allclose(ours[nearest, 1:], rows[:, 1:], rtol=0, atol=1e-5)
    assert (nearest[0], nearest[-1]) == (0, len(ours) - 1)


def test_baumhofer_cells(local):
    first = datasets.fetch_baumhofer2014(**local)
    assert (first.cell, len(first.cell_names), first.X.shape) == ("ep_sanyo_002", 48, (15, 1))
    assert_allclose(first.y * first.capacity[0], first.capacity[1:])
    assert first.cycle.dtype == float
    X, y = datasets.fetch_baumhofer2014("ep_sanyo_039", return_X_y=True, **local)
    assert X[0, 0] > 0 and 0.95 < y[0] < 1 and np.isfinite(y).all()
    with pytest.raises(ValueError, match="0 to 47"):
        datasets.fetch_baumhofer2014(48, **local)


@pytest.mark.parametrize(
    ("name", "c_rate", "rest"),
    [
        ("discharge_1c", 1, False),
        ("discharge_rest_1c", 1, True),
        ("discharge_rest_0p1c", 0.1, True),
    ],
)
def test_discharges_match_the_derived_tables(local, data_dir, name, c_rate, rest):
    data = datasets.fetch_lgm50_discharge(c_rate, rest=rest, max_points=None, **local)
    assert_has_rows(data, table(data_dir / f"lgm50/{name}_25degc.csv"))


@pytest.mark.parametrize(("c_rate", "temperature"), [(0.1, 25), (1, 25), (2, 0), (1.5, 45)])
def test_thinning_keeps_the_charge_and_fits_omit_the_switch(local, c_rate, temperature):
    options = {"temperature": temperature, "rest": True, **local}
    full = datasets.fetch_lgm50_discharge(c_rate, max_points=None, **options)
    thin = datasets.fetch_lgm50_discharge(c_rate, max_points=100, **options)
    assert 60 < len(thin.time) <= 100
    assert thin.current[0] == 0 and (np.diff(full.time) > 0).all()
    charge = np.trapezoid(thin.current, thin.time)
    assert charge == pytest.approx(np.trapezoid(full.current, full.time), rel=5e-3)
    assert len(thin.y) == len(thin.time) - 1
    assert thin.y[thin.X[:, 0] > thin.rest_start].min() > 2.55


def test_pulse_matches_the_derived_table(local, data_dir):
    pulse = datasets.fetch_lgm50_pulse(**local)
    assert_has_rows(pulse, table(data_dir / "lgm50/pulse_rest_25degc.csv"))
    assert len(pulse.time) == len(pulse.y) + 1 == 113


def test_relaxation_matches_the_derived_table(local, data_dir):
    data = datasets.fetch_lgm50_relaxation(max_points=None, **local)
    assert_has_rows(data, table(data_dir / "lgm50_relaxation/discharge_rest_6h.csv"))
    assert data.time[-1] - data.rest_start == pytest.approx(6 * 3600, abs=1)


def test_the_cell_warms_from_the_chambers_temperature(local):
    data = datasets.fetch_lgm50_discharge(1, temperature=10, **local)
    assert_array_equal(data.temperature, data.cell_temperature)
    assert data.temperature[0] == pytest.approx(10, abs=1) and data.temperature[-1] > 20


@pytest.mark.parametrize("test", ["C/20", "C/2", "1C", "2C", "drive cycle"])
@pytest.mark.parametrize(("cell", "capacity"), [("NMC", 12.5), ("LFP", 2.0)])
def test_about_energy_tests_empty_the_cell_of_their_parameter_set(local, cell, capacity, test):
    data = datasets.fetch_about_energy(cell, test, **local)
    described = json.loads(data.parameter_values.read_text())["Parameterisation"]["Cell"]
    assert described["Nominal cell capacity [A.h]"] == capacity
    assert np.trapezoid(data.current, data.time) / 3600 == pytest.approx(capacity, rel=0.12)
    if c_rate := {"C/20": 0.05, "C/2": 0.5, "1C": 1, "2C": 2}.get(test):
        assert np.median(data.current) == pytest.approx(c_rate * capacity, rel=0.01)
    assert data.time[0] == 0 and (np.diff(data.time) > 0).all()
    assert_array_equal(np.column_stack([data.X, data.y]).T, [data.time, data.voltage])
    assert data.temperature is None and "CC BY-SA 4.0" in data.credit


def test_ocv_rises_over_the_whole_range(local):
    ocv = datasets.fetch_lgm50_ocv(**local)
    assert_allclose(ocv.soc, np.linspace(0, 1, 101))
    assert (np.diff(ocv.voltage) > 0).all()


@pytest.mark.parametrize("position", range(6))
def test_gunther_spectra_match_the_derived_tables(local, data_dir, position):
    folder = data_dir / "gunther2025"
    entry = json.loads((folder / "index.json").read_text())[position]
    choice = round(entry["thickness_m"] * 1e6), entry["source_index"]
    for key, bins in [("file", None), ("binned_file", 10)]:
        data = datasets.fetch_gunther2025(*choice, bins_per_decade=bins, **local)
        assert_allclose(np.hstack([data.X, data.y]), table(folder / entry[key]), rtol=1e-6)
    assert (data.cell, data.direction) == (entry["cell"], entry["direction"])
    assert_allclose([data.stoichiometry, data.ocv], [entry["stoichiometry"], entry["ocv_v"]])
    assert_array_equal(data.fit_window, entry["source_fit_window_hz"])


def test_anode_spectrum_matches_the_derived_table(local, data_dir):
    data = datasets.fetch_kuhn2026(**local)
    rows = table(data_dir / "kuhn2026/lg_mj1_anode_03.csv")
    assert_allclose(data.frequency, rows[:, 0], rtol=1e-6)
    assert_allclose(data.impedance, rows[:, 1:] @ [1, 1j], rtol=1e-6)
    for index in (3, 45, 100):
        lithiated = datasets.fetch_kuhn2026(index, **local).stoichiometry
        assert lithiated == pytest.approx(index / 100, rel=0.01)


@pytest.mark.parametrize(
    ("fetch", "option"),
    [
        (datasets.fetch_lgm50_discharge, {"c_rate": 1.5}),
        (datasets.fetch_lgm50_discharge, {"temperature": 298}),
        (datasets.fetch_lgm50_pulse, {"level": 0}),
        (datasets.fetch_about_energy, {"cell": "NCA"}),
        (datasets.fetch_about_energy, {"test": 1}),
        (datasets.fetch_gunther2025, {"thickness": 80e-6}),
        (datasets.fetch_gunther2025, {"bins_per_decade": 0}),
        (datasets.fetch_kuhn2026, {"index": 11}),
    ],
)
def test_wrong_choices_are_refused_before_any_download(fetch, option, tmp_path):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        fetch(**option, data_home=tmp_path, download_if_missing=False)


def test_pulse_with_a_stale_row_switches_off_once(local):
    pulse = datasets.fetch_lgm50_pulse(4, temperature=10, cell=2, **local)
    assert np.count_nonzero(np.diff(pulse.current > 0)) == 2
    assert np.diff(pulse.time)[np.flatnonzero(pulse.current)[-1]] < 0.1


def test_panasonic(data_dir):
    for test, amp_hours in [("pulses", 2.773), ("C/20", 2.997), ("US06", 2.586), ("HWFET", 2.708)]:
        data = datasets.fetch_panasonic_test(test)
        assert (np.diff(data.time) > 0).all() and np.diff(data.time).max() < 4000
        assert data.charge.max() == pytest.approx(amp_hours, abs=0.002)
        assert data.current[np.argmin(data.voltage)] > 0
    for celsius in (25, 10, 0, -10, -20):
        spectrum = datasets.fetch_panasonic_spectrum(celsius)
        assert spectrum.y.shape == (54, 2) and 0.02 < spectrum.impedance.real.min() < 0.04
        assert spectrum.impedance[0].imag > 0 > spectrum.impedance[-1].imag


def test_ageing_campaigns(data_dir):
    check_ups = datasets.fetch_p45b_ageing().check_ups.values()
    charged = [-np.trapezoid(one.current, one.time) / 3600 for one in check_ups]
    assert charged == pytest.approx([4.471, 4.049, 3.675], abs=0.002)
    chambers = [datasets.fetch_lgm50t_ageing(celsius) for celsius in (10, 25, 40)]
    assert [one.temperature for one in chambers] == pytest.approx([16.3, 28.2, 40.6], abs=0.1)
    assert chambers[0].y[chambers[0].X[:, 0] == 6204].mean() == pytest.approx(10.3, abs=0.05)


def test_the_a123_has_its_temperature_and_discharge_positive(data_dir):
    profile = datasets.fetch_a123("profile", -15)
    assert set(profile.temperature) == {-15} and profile.current.mean() > 0
    for test, sign in [("slow discharge", 1), ("slow charge", -1)]:
        assert np.median(datasets.fetch_a123(test).current) == pytest.approx(sign * 0.077, rel=0.02)
    with pytest.raises(ValueError, match="temperature"):
        datasets.fetch_a123("slow charge", 5)


def test_the_gitts_electrodes_make_up_its_cell(data_dir):
    cell, positive, negative = map(
        datasets.fetch_gitt_three_electrode, ["cell", "positive", "negative"]
    )
    assert np.abs(positive.voltage - negative.voltage - cell.voltage).max() < 0.01
    assert np.sum(np.diff(1 * (cell.current > 5e-4)) > 0) == 40 and (np.diff(cell.time) > 0).all()
