"""Beyond the fitted range, predict names the cause and widens the band. Within it, it is silent."""

import warnings

import numpy as np
import pytest
from scipy.stats import loguniform

from skbattery import SoberCalibrator
from skbattery.exceptions import ExtrapolationWarning
from skbattery.io import CyclingData
from skbattery.models import ExperimentDescription, KneeModel, PybammAgeing, TheveninCircuit
from skbattery.noise import Correlated, ModelError

pytestmark = pytest.mark.filterwarnings("ignore::skbattery.exceptions.NoiseModelWarning")
CAUSES = ("temperature", "state of charge", "sign", "highest fitted current", "age.")


@pytest.fixture(
    scope="module", params=[ModelError(), None, 0.01, Correlated(length=600.0)], ids=repr
)
def fit(lab, request):
    simulator, X, y = lab.cell.replay(lab.measure(1.0, depth=0.5))
    return SoberCalibrator(simulator, lab.prior, request.param, random_state=0).fit(X, y)


def said(fit, X, simulator=None):
    """The causes that it names, and the deviation that it adds to the curve's."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        total = fit.predict(X, True, simulator=simulator)[1]
    assert [one.category for one in caught] in ([], [ExtrapolationWarning])
    with warnings.catch_warnings(action="ignore"):
        curve = fit.predict(X, True, simulator=simulator, include_noise=False)[1]
    text = "".join(str(one.message).partition("The band")[0] for one in caught)
    return [cause for cause in CAUSES if cause in text], np.sqrt(total**2 - curve**2)


@pytest.mark.parametrize(
    "settings",
    [{"amps": 1.2}, {"amps": 0.1}, {"celsius": 21.0}, {"soc": 0.7, "depth": 0.32}],
    ids=str,
)
def test_within_the_range_it_is_silent(lab, fit, settings):
    simulator, X, _ = lab.cell.replay(lab.measure(**{"depth": 0.5} | settings))
    assert said(fit, X, simulator)[0] == []


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"celsius": -10.0}, "temperature"),
        ({"celsius": 45.0}, "temperature"),
        ({"depth": 0.85}, "state of charge"),
        ({"amps": -1.0, "soc": 0.45, "depth": 0.4}, "sign"),
        ({"amps": 3.0}, "highest fitted current"),
    ],
    ids=str,
)
def test_beyond_it_the_cause_is_named_and_the_band_is_wider(lab, fit, settings, cause):
    usual = said(fit, *lab.cell.replay(lab.measure(1.1, depth=0.5))[1::-1])[1]
    simulator, X, _ = lab.cell.replay(lab.measure(**{"depth": 0.5} | settings))
    causes, deviation = said(fit, X, simulator)
    assert causes == [cause] and deviation[-1] > 2 * np.median(usual)
    if cause == "state of charge":
        early = X[:, 0] < 0.5 * 3600
        assert deviation[early].max() < 1.2 * usual.max()
        assert said(fit, X[early], simulator)[0] == []


def pulses(sizes, seconds=10, volts=3.7):
    time, amps = np.arange(0.0, 3000 * len(sizes) + seconds), np.zeros(3000 * len(sizes) + seconds)
    for i, size in enumerate(sizes):
        amps[3000 * i + 1100 : 3000 * i + 1100 + seconds] = size
    return CyclingData(time, amps, volts - 0.02 * amps + 1e-4 * np.sin(time / 500))


def test_short_pulses_set_the_peak_but_not_the_sustained_current():
    cell = TheveninCircuit(0, ocv=lambda soc: 3.65 + 0.1 * soc, capacity=1e3, initial_soc=0.5)
    simulator, X, y = cell.replay(pulses([2, 16, -4]))
    fit = SoberCalibrator(simulator, {"R0": loguniform(1e-3, 1)}, ModelError(), random_state=0)
    fit.fit(X, y)
    for test in (pulses([16, 2]), pulses([4], seconds=1500)):
        assert said(fit, *cell.replay(test)[1::-1])[0] == []
    # Averaged over 10, 40, 160 and 640 s, a pulse of 10 s sustains about a third of its current.
    for test, words in [(pulses([16], 1500), r"sustains 3.\d"), (pulses([40], 2), "peaks at 2.5")]:
        other, X, _ = cell.replay(test)
        with pytest.warns(ExtrapolationWarning, match=f"{words} times the highest fitted current"):
            fit.predict(X, simulator=other)


def test_without_an_open_circuit_curve_the_rest_voltage_tells_the_state_of_charge():
    cell = TheveninCircuit(0)
    simulator, X, y = cell.replay(pulses([2]))
    fit = SoberCalibrator(simulator, {"R0": loguniform(1e-3, 1)}, random_state=0).fit(X, y)
    for volts, causes in [(3.72, []), (3.4, ["state of charge"])]:
        assert said(fit, *cell.replay(pulses([2], volts=volts))[1::-1])[0] == causes


def test_a_forecast_of_ageing_says_so():
    X = 100.0 * np.arange(1, 11)[:, None]
    fit = SoberCalibrator(KneeModel(0), {"rate0": loguniform(1e-5, 1e-3)}, 0.003, random_state=0)
    fit.fit(X, 1 - 2e-4 * X[:, 0] + np.random.default_rng(0).normal(0, 0.003, 10))
    assert said(fit, [[0], [1050]]) == ([], pytest.approx(0.003))
    causes, deviation = said(fit, [[500], [1500]])
    assert causes == ["age."] and deviation == pytest.approx([0.003, 0.015])


def test_an_ageing_campaign_states_its_temperature_and_its_age():
    settings = {"cycle": ["Rest for 1 hour"], "n_cycles": 10}
    for given, celsius in [(10, 10.0), (None, 25.0)]:
        cell = PybammAgeing("SPM", "OKane2022", temperature=given, **settings)
        (described,) = cell.describe_experiments([[5]], {})
        assert described.is_ageing and described.temperature == pytest.approx(celsius)


def test_a_users_own_description_gives_the_range():
    class Heater:
        def __call__(self, X, params):
            return params["a"] * X[:, 0]

        def describe_experiments(self, X, params=None):
            return [
                ExperimentDescription(
                    name=f"{c} °C", rows=np.flatnonzero(X[:, 1] == c), temperature=c
                )
                for c in (20, 23, 60)
            ]

    X = np.array([[t, c] for c in (20, 23, 60) for t in (1.0, 2.0, 3.0)])
    fit = SoberCalibrator(Heater(), {"a": loguniform(0.1, 10)}, 0.1, random_state=0)
    assert said(fit.fit(X[:3], [1.1, 1.9, 3.1]), X[:6])[0] == []
    with pytest.warns(ExtrapolationWarning, match="'60 °C' lies 40 K outside"):
        fit.predict(X)
