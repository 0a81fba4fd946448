import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import R
from scipy.stats import loguniform
from sklearn.base import clone

from benchmarks import plain_pybamm
from benchmarks.jobs import ageing_cases
from skbattery import SoberCalibrator
from skbattery.models import PybammAgeing
from skbattery.models._pybamm.library import pybamm

LOSS, CAPACITY = "Loss of lithium inventory [%]", "Capacity [A.h]"
CYCLE = ["Discharge at 1C for 20 minutes", "Charge at 0.5C until 4.1 V", "Rest for 10 minutes"]
SOLVENT = "SEI solvent diffusivity [m2.s-1]"


def cell(sei="solvent-diffusion limited", **settings):
    shared = {"cycle": CYCLE, "n_cycles": 3000, "initial_soc": 0.8, "options": {"SEI": sei}}
    return PybammAgeing("SPM", "OKane2022", **shared | settings)


def test_every_cycle_gives_pybamms_summary_variables():
    factor, options = 300.0, {"SEI": "reaction limited"}
    rate = "SEI reaction exchange current density [A.m-2]"
    values = pybamm.ParameterValues("OKane2022")
    values[rate] *= factor
    plain = plain_pybamm.simulation("SPM", values, [tuple(CYCLE)] * 6, options)
    summary = plain.solve(initial_soc=0.8).summary_variables
    ours = cell("reaction limited", n_cycles=6, output=[LOSS, CAPACITY])
    found = ours(np.arange(1, 7)[:, None], {f"{rate} (factor)": factor})
    assert found[-1, 0] > 3
    assert_allclose(found, np.transpose([summary[LOSS], summary[CAPACITY]]), rtol=2e-3)


def test_thousands_of_cycles_follow_the_square_root_law():
    """Under solvent diffusion the squared thickness grows with time, whatever the current."""
    values, diffusivity, kelvin = pybamm.ParameterValues("OKane2022"), 4e-20, 313.15
    steps = ["Discharge at 1C for 10 minutes", "Hold at 4.05 V for 50 minutes"]
    model = cell(cycle=steps, temperature=40, output="X-averaged negative SEI thickness [m]")
    cycles = np.array([0, 100, 777, 3000.0])
    energy = values["SEI growth activation energy [J.mol-1]"]
    rate = diffusivity * values["Bulk solvent concentration [mol.m-3]"]
    rate *= values["SEI partial molar volume [m3.mol-1]"] * np.exp(
        energy / R * (1 / 298.15 - 1 / kelvin)
    )
    expected = np.sqrt(values["Initial SEI thickness [m]"] ** 2 + 2 * rate * 3600 * cycles)
    assert_allclose(model(cycles[:, None], {SOLVENT: diffusivity}), expected, rtol=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"SEI": "reaction limited"},
        {"SEI": "ec reaction limited"},
        {"SEI": "electron-migration limited"},
        {"SEI": "interstitial-diffusion limited"},
        {"SEI": "solvent-diffusion limited", "SEI on cracks": "true"},
        {"loss of active material": "stress-driven"},
    ],
    ids=lambda options: "/".join(options.values()),
)
def test_the_short_cut_follows_each_mechanism(options):
    output = "Loss of active material in negative electrode [%]" if "SEI" not in options else LOSS
    X = np.array([[20], [40]])
    exact, quick = (
        cell(options=options, n_cycles=40, n_simulated=n, output=output)(X, {}) for n in (None, 10)
    )
    assert exact[0] > 0
    assert_allclose(quick, exact, rtol=0.05)


def test_any_rows_of_any_copy():
    model, X = cell(n_simulated=6), np.array([[0], [5], [900], [3000.0]])
    full = model(X, {SOLVENT: 1e-20})
    assert full[0] == pytest.approx(0, abs=1e-9)
    for rows in ([2, 1, 1], [1], [0], []):
        copy = pickle.loads(pickle.dumps(clone(model)))
        assert_allclose(copy(X[rows], {SOLVENT: 1e-20}), full[rows], rtol=1e-9, atol=1e-9)


def test_a_cell_that_wears_out_keeps_its_last_values():
    with pytest.warns(UserWarning, match="wears out"):
        late = cell()([[2000], [3000]], {SOLVENT: 1e-16})
    assert late[0] == late[1] > 25


@pytest.mark.parametrize(
    "settings, problem",
    [
        ({"cycle": None}, "list of steps"),
        ({"cycle": 5.0}, "list of steps"),
        ({"n_cycles": None}, "n_cycles must be"),
        ({"n_cycles": 99}, "X reaches cycle 100"),
        ({"n_simulated": 1}, "n_simulated must be"),
        ({"temperature": 298.15}, "in °C"),
        ({"output": "Capacity [Ah]"}, "Unknown output"),
        ({"options": {"lithium plating": "reversible"}}, "n_simulated=None"),
        ({"options": {"loss of active material": "current-driven"}}, "n_simulated=None"),
    ],
)
def test_bad_settings_are_refused_before_any_cycle(settings, problem):
    with pytest.raises(ValueError, match=problem):
        cell(**settings).check_parameters([[100]], [])


WHOLE = ["Discharge at 1C until 2.5 V", "Charge at 0.5C until 4.2 V", "Hold at 4.2 V until C/20"]
REACTION = "SEI reaction exchange current density [A.m-2] (factor)"


@pytest.mark.parametrize("seed", range(8))
def test_a_random_campaign_is_near_every_cycle_or_says_so(seed):
    said, error = ageing_cases.judge(ageing_cases.draw(seed, 48, 8))
    assert error <= 0.1 or said != "silent"


@pytest.mark.parametrize(
    "tie",
    [pybamm.Parameter(ageing_cases.NEGATIVE), lambda T: pybamm.Parameter(ageing_cases.NEGATIVE)],
)
def test_a_tied_rate_is_scaled_once(tie):
    settings = {
        "options": {
            "particle mechanics": "swelling only",
            "loss of active material": "stress-driven",
        }
    }
    settings |= {"output": "Loss of active material in positive electrode [%]", "n_simulated": 4}
    number, tied = (
        cell(overrides={ageing_cases.POSITIVE: rate}, **settings)(
            [[3000]], {ageing_cases.NEGATIVE: 3e-7}
        )
        for rate in (3e-7, tie)
    )
    assert tied == pytest.approx(number, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"cycle": ["Discharge at 1C for 600 seconds", "Charge at 1C for 590 seconds"]}, "drifts"),
        ({"overrides": {"Ambient temperature [K]": {"x": [0, 1e7], "y": [280, 320]}}}, "the clock"),
        ({"output": "Throughput capacity [A.h]"}, "twice as many cycles"),
    ],
)
def test_what_the_short_cut_gets_wrong_is_named(settings, cause):
    with pytest.warns(UserWarning, match=cause):
        cell(n_cycles=100, n_simulated=4, **settings)([[100]], {})


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_fit_measures_the_short_cut_at_its_best_parameters_alone():
    X, prior = np.array([[1000.0], [2000], [3000]]), {SOLVENT: loguniform(1e-21, 1e-19)}
    fit = SoberCalibrator(cell(n_simulated=10), prior, 0.05, tol=0.5, random_state=0)
    y = 0.06 * np.sqrt(X[:, 0]) + [0.05, -0.05, 0.04]
    assert fit.fit(X, y).converged_
    fit.set_params(simulator__n_simulated=2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.fit(X, y)
    assert any("Raise the simulator's n_simulated" in str(one.message) for one in caught)


def test_a_cycle_just_before_the_pores_clog_is_reached():
    options = {"SEI": "reaction limited", "SEI porosity change": "true"}
    model = PybammAgeing(
        "SPMe", "OKane2022", cycle=WHOLE, n_cycles=40, n_simulated=6, options=options
    )
    with warnings.catch_warnings(action="ignore"):
        short = model([[20]], {REACTION: 24})
        with pytest.raises(
            RuntimeError, match=r"beyond cycle 2\d, when the anode's pores have clogged"
        ):
            model([[40]], {REACTION: 24})
    assert short == pytest.approx(
        model.set_params(n_simulated=None)([[20]], {REACTION: 24}), rel=0.03
    )


@pytest.mark.filterwarnings("ignore:With some parameters")
def test_a_check_up_delivers_what_a_discharge_of_that_cell_does():
    check_up = [
        "Charge at 0.5C until 4.2 V",
        "Hold at 4.2 V until C/100",
        "Discharge at C/200 until 2.5 V",
    ]
    output, X = ["Measured capacity [A.h]", CAPACITY], [[0], [3000]]
    slow, equilibrium = cell(n_simulated=2, output=output, check_up=check_up)(X, {SOLVENT: 1e-19}).T
    assert slow == pytest.approx(equilibrium, rel=5e-3) and slow[1] < 0.95 * slow[0]
    assert cell(n_simulated=2, output=output[0])(X, {}) == pytest.approx([5 / 3] * 2, rel=1e-5)


@pytest.mark.filterwarnings("ignore:With some parameters")
def test_lithium_in_sei_on_cracks_is_lost():
    options = {"SEI": "solvent-diffusion limited", "SEI on cracks": "true"}
    output = [f"Loss of capacity to negative SEI{place} [A.h]" for place in ("", " on cracks")]
    model = cell(options=options, n_simulated=2, output=[*output, "Total lithium capacity [A.h]"])
    film, cracks, lithium = np.diff(model([[0], [3000]], {}), axis=0)[0]
    assert cracks > film and -lithium == pytest.approx(film + cracks, rel=1e-3)
    with pytest.warns(UserWarning, match="SEI on cracks costs no lithium"):
        model.set_params(legacy=True).check_parameters([[1]], [])
