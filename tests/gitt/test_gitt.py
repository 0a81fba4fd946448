"""A GITT, pulse by pulse."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.jobs.gitt import DIFFUSIVITY, Titration, square_root_formula, synthetic
from skbattery import fit_gitt
from skbattery.datasets import fetch_gitt_three_electrode
from skbattery.io import CyclingData
from skbattery.models import TheveninCircuit
from skbattery.plots import GittDisplay

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PARAMS = {"R0": 0.02, "R1": 0.01, "tau1": 10.0, "tau_diffusion": 6000.0}


def ocv(soc):
    return 3.5 + 0.4 * soc + 0.3 * soc**2


def titration(amperes, curve=ocv):
    """Pulses of 10 minutes with rests of 15, which are too short to settle."""
    time = np.arange(0, 1500.0 * len(amperes) + 1, 1)
    current = np.append(amperes, 0)[(time // 1500).astype(int)] * (abs(time % 1500 - 331) < 300)
    cell = TheveninCircuit(1, protocol=(time, current), ocv=curve, capacity=1.0, diffusion=True)
    noise = np.random.default_rng(0).normal(0, 1e-4, len(time))
    return CyclingData(time, current, cell(time[:, None], PARAMS) + noise)


@pytest.fixture(scope="module")
def there_and_back():
    return fit_gitt(titration([0.2, 0.2, -0.2, -0.2]), capacity=1.0, radius=3e-6, random_state=0)


def test_it_finds_a_known_circuit_on_discharge_and_on_charge(there_and_back):
    table = there_and_back
    assert_allclose(table["SoC"], 1 - np.array([1, 2, 1, 0]) / 30, atol=1e-3)
    assert_allclose(table["Current [A]"], [0.2, 0.2, -0.2, -0.2], rtol=0.01)
    assert_allclose(table["Open-circuit voltage [V]"], ocv(table["SoC"]), atol=3e-4)
    assert_allclose(table["Resistance [Ohm]"], 0.03, rtol=0.05)
    assert_allclose(table["Diffusion time [s]"], 6000, rtol=0.1)
    assert_allclose(table[DIFFUSIVITY], 9e-12 / table["Diffusion time [s]"], rtol=1e-4)
    assert (table["RC pairs"] == 1).all() and table["determined"].all() and table["converged"].all()


def test_against_pybamm_where_the_square_root_formula_fails():
    data, radius, truth = synthetic(
        Titration("Positive", 0.1, 900, 1800, 8, 1e-4, (4e-15, 7e-15)), 0
    )
    table = fit_gitt(data, radius=radius, random_state=0)
    assert np.median(np.abs(table[DIFFUSIVITY] / truth - 1)) < 0.05
    assert (table["RC pairs"] == 0).all()
    assert np.median(np.abs(square_root_formula(data, radius) / truth - 1)) > 0.15
    assert (
        (table[f"{DIFFUSIVITY} low"] < truth) & (truth < table[f"{DIFFUSIVITY} high"])
    ).sum() > 6


def test_a_negative_electrode_is_the_mirror_of_a_cell():
    cell = titration([0.2])
    anode = replace(cell, voltage=4.5 - cell.voltage)
    first, second = (fit_gitt(one, random_state=0).iloc[0] for one in (cell, anode))
    assert first["Open-circuit voltage [V]"] + second["Open-circuit voltage [V]"] == pytest.approx(
        4.5, abs=1e-4
    )
    assert second["Diffusion time [s]"] == pytest.approx(first["Diffusion time [s]"], rel=0.03)


def test_a_flat_curve_determines_no_diffusion():
    table = fit_gitt(titration([0.2, 0.2], lambda soc: 3.3 + 0 * soc), random_state=0)
    assert not table["determined"].any()
    assert_allclose(table["Resistance [Ohm]"], 0.03, rtol=0.1)


def test_kinetics_that_drift_on_a_plateau_do_not_pass_for_diffusion():
    graphite = Titration("Negative", 0.1, 1200, 3600, 3, 5e-5, (1e-15, 1.3e-15))
    data, radius, truth = synthetic(graphite, 0)
    table = fit_gitt(data, radius=radius, n_rc=0, random_state=0)
    assert not table["determined"].any()
    assert ((table[f"{DIFFUSIVITY} low"] < truth) & (truth < table[f"{DIFFUSIVITY} high"])).all()


def test_a_real_electrode_calls_no_wide_interval_determined(data_dir):
    test = fetch_gitt_three_electrode("negative")
    number = np.cumsum(np.diff(1 * (test.current > 5e-4), prepend=0) > 0)
    rows = (number >= 7) & (number <= 14)
    part = CyclingData(test.time[rows], test.current[rows], test.voltage[rows])
    with pytest.warns(UserWarning, match="are left out"):
        table = fit_gitt(part, n_rc=1, random_state=0)
    spans = table["Diffusion time [s] high"] / table["Diffusion time [s] low"]
    assert (table["determined"] == (spans < 10)).all() and (spans < 1e7).all()


def test_a_pulse_without_its_rest_is_named_and_workers_change_nothing():
    data = titration([0.2, 0.2])
    cut = CyclingData(*(column[:2000] for column in (data.time, data.current, data.voltage)))
    with pytest.warns(UserWarning, match=r"Pulse\(s\) 2 are left out"):
        tables = [fit_gitt(cut, n_jobs=n_jobs, random_state=0) for n_jobs in (None, 2)]
    assert tables[0].index.tolist() == [1]
    assert_frame_equal(*tables)


def test_errors_name_the_cause():
    data = titration([0.2, 0.2])
    for words, measurement, settings in [
        ("radius must be in m", data, {"radius": 5}),
        ("level", data, {"level": 95}),
        ("capacity", data, {"capacity": -1}),
        ("n_rc", data, {"n_rc": 7}),
        ("Discharge must be positive", replace(data, current=-data.current), {}),
        ("no pulse to fit", CyclingData(data.time, 0 * data.time + 1, 4 - data.time / 1e4), {}),
        ("current", replace(data, current=0 * data.current), {}),
    ]:
        with pytest.raises(ValueError, match=words):
            fit_gitt(measurement, **settings)


def test_the_display_tells_directions_and_undetermined_pulses_apart(there_and_back):
    display = GittDisplay(there_and_back.assign(determined=[True, False, True, True])).plot()
    assert display.ax_[2].get_ylabel() == DIFFUSIVITY
    hollow = [one for one in display.ax_[2].lines if one.get_markerfacecolor() == "white"]
    assert_allclose(np.hstack([one.get_xdata() for one in hollow]), there_and_back["SoC"][[2]])
    legend = [text.get_text() for text in display.ax_[0].get_legend().get_texts()]
    assert legend == ["Discharge", "Charge"]
    plt.close(display.figure_)
    with pytest.raises(ValueError, match="must come from fit_gitt"):
        GittDisplay(there_and_back[["SoC"]]).plot()
