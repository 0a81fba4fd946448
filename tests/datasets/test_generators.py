import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skbattery.datasets import make_discharge, make_impedance, make_knee_curve, make_relaxation


@pytest.mark.parametrize("make", [make_discharge, make_impedance, make_knee_curve, make_relaxation])
def test_data_are_the_simulator_plus_the_stated_noise(make):
    data = make(1000, noise=0.01, random_state=0)
    assert data.X.shape == (1000, 1)
    assert_allclose(data.simulator(data.X, data.params), data.y_true)
    assert np.std(data.y - data.y_true) == pytest.approx(0.01, rel=0.1)
    assert_array_equal(make(1000, noise=0.01, random_state=0).y, data.y)
    with pytest.raises(ValueError, match="noise"):
        make(noise=-1)


def test_discharge_applies_rate_and_parameters():
    plain = make_discharge(c_rate=0.5, model="SPM", noise=0)
    params = {"Contact resistance [Ohm]": 0.01}
    resistive = make_discharge(c_rate=0.5, model="SPM", params=params, noise=0)
    assert_allclose(plain.voltage - resistive.voltage, 2.5 * 0.01, atol=1e-4)
    assert np.trapezoid(plain.current, plain.time) == pytest.approx(0.85 * 5 * 3600)


def test_impedance_is_two_rc_pairs():
    data = make_impedance(noise=0)
    s = 2j * np.pi * data.frequency
    assert_allclose(data.impedance, 0.015 + 0.01 / (1 + s * 3e-3) + 0.02 / (1 + s * 0.5))


def test_misspelt_parameter_is_refused():
    with pytest.raises(ValueError, match="du"):
        make_relaxation(params={"du": 0.1})
