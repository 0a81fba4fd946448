import matplotlib.pyplot as plt
import numpy as np
import pytest

from skbattery.plots._axes import axes_grid, scale_axis
from skbattery.plots._labels import label_for, unit_of

PLAIN = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--")


def read(text):
    if not set(text) & set("⁰¹²³⁴⁵⁶⁷⁸⁹"):
        return float(text.translate(PLAIN))
    mantissa, _, power = text.rpartition("×")
    return float(f"{mantissa or 1}e{power[2:]}".translate(PLAIN))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("low", [3.3e-17, 9.99e-6, 0.7, 4e4, 2e9])
def test_ticks_state_their_values_at_any_width(low, log):
    ax = plt.subplots()[1]
    scale_axis(ax.xaxis, log, 4)
    for ratio in [1 + 1e-8, 1.001, 1.5, 3.9, 4.1, 9, 40, 1e3, 1e12]:
        ax.set_xlim(low, low * ratio)
        ticks = ax.xaxis.get_majorticklocs()
        texts = ax.xaxis.get_major_formatter().format_ticks(ticks)
        assert 2 <= np.sum((ticks >= low) & (ticks <= low * ratio)) <= 5
        np.testing.assert_allclose(
            [read(text) for text in texts], ticks, rtol=1e-14, atol=1e-3 * np.diff(ticks).min()
        )


def test_units_are_typeset_and_never_split():
    name = "Negative electrode exchange-current density [A.m-2]"
    assert label_for(name, width=30) == "Negative electrode exchange-\ncurrent density [A m⁻²]"
    assert label_for(name, width=60, unit=False) == "Negative electrode exchange-current density"
    assert label_for("Rate [1/s]") == "Rate [1/s]"
    assert label_for("R[0]") == "R[0]"
    assert (unit_of("Voltage\n[mV]"), unit_of("Voltage")) == (" [mV]", "")


def test_only_a_users_label_is_mathtext():
    assert label_for("$a_b_c$") == r"\$a_b_c\$"
    assert label_for("tau", {"tau": r"$\tau + a + b$ [s]"}, width=4) == r"$\tau + a + b$ [s]"


def test_one_axes_is_divided_within_its_own_place():
    figure, (left, right) = plt.subplots(1, 2)
    free = figure.add_axes((0.2, 0.2, 0.2, 0.2))
    for whole in (right, free):
        box = whole.get_position().padded(1e-9)
        for panel in axes_grid(whole, (2, 2), (1, 1)).flat:
            assert box.count_contains(panel.get_position().corners()) == 4
    assert left in figure.axes and len(figure.axes) == 9


def test_wrong_axes_are_refused():
    with pytest.raises(ValueError, match="2 by 2 panels, but ax holds 3"):
        axes_grid(plt.subplots(3)[1], (2, 2), (1, 1))
    with pytest.raises(TypeError, match="matplotlib axes"):
        axes_grid(plt.figure(), (1, 1), (1, 1))
