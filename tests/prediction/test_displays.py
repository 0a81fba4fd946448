import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from skbattery import BasqModelSelector, SoberCalibrator
from skbattery.noise import ModelError
from skbattery.plots import PredictiveDisplay, ValidationDisplay


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted(lab):
    tests = {"slow": lab.measure(0.5), "1C": lab.measure(1.0), "fast": lab.measure(3.0)}
    joint, X, y = lab.cell.replay(tests)
    fits = [
        (name, SoberCalibrator(joint, lab.prior, ModelError(), random_state=0)) for name in "ab"
    ]
    return BasqModelSelector(fits).fit(X, y), X, y, tests


def test_each_left_out_test_has_its_bar_its_band_and_its_share(fitted):
    display = ValidationDisplay.from_estimator(fitted[0], unit="V")
    table, ax = display.table, display.ax_
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(list(table["rmse"]))
    assert ax.lines[0].get_xdata() == pytest.approx(list(table["half_width"]))
    names = [label.get_text() for label in ax.get_yticklabels()]
    hatched = [names[round(bar.get_center()[1])] for bar in ax.patches if bar.get_hatch()]
    assert names == ["slow", "1C", "fast"] and hatched == ["fast", "fast"]
    shares = [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
    assert shares == [f"{share:.0%}" for share in table["in_band"]]


def test_what_has_no_table_is_refused():
    with pytest.raises(TypeError, match="LinearRegression has none"):
        ValidationDisplay.from_estimator(LinearRegression())
    with pytest.raises(ValueError, match="must come from validate"):
        ValidationDisplay(pd.DataFrame({"rmse": [0.01]})).plot()


def test_one_test_of_several_is_shown_by_its_name(fitted):
    selector, X, y, tests = fitted
    display = PredictiveDisplay.from_estimator(selector, X, y, test="fast", n_draws=3)
    assert np.array_equal(display.y, tests["fast"].voltage[1:])
    assert np.abs(display.mean - display.y).max() < 0.02
    labels = {text for ax in display.figure_.axes for text in (ax.get_xlabel(), ax.get_ylabel())}
    assert {"Time [s]", "Voltage [V]"} <= labels
    with pytest.raises(ValueError, match=r"named '2C', but only of \['slow', '1C', 'fast'\]"):
        PredictiveDisplay.from_estimator(selector, X, y, test="2C")
