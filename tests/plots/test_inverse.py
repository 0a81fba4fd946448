import numpy as np
import pytest
from scipy import stats
from sklearn.utils import Bunch

from skbattery import ActiveInverseSurrogate
from skbattery.plots import ClusterDisplay, CoverageDisplay

TIMES = np.linspace(0, 5, 8)[:, None]
PRIOR = {
    "tau [s]": stats.loguniform(1, 10),
    "R [Ohm]": stats.uniform(1, 1),
    "offset [V]": stats.norm(),
}


def decay(X, p):
    return p.get("R [Ohm]", 1) * np.exp(-X[:, 0] / p["tau [s]"]) + p.get("offset [V]", 0)


def trained(n_params):
    prior = dict(list(PRIOR.items())[:n_params])
    return ActiveInverseSurrogate(
        decay, prior, TIMES, noise=0.02, max_evals=32, random_state=0
    ).fit()


def test_clusters_show_each_pair_with_units_and_scales():
    surrogate = trained(3)
    display = ClusterDisplay.from_estimator(surrogate, 3, random_state=0)
    panel = display.ax_[0, 0]
    points, centres = panel.collections
    np.testing.assert_allclose(points.get_offsets(), surrogate.training_params_[:, :2])
    np.testing.assert_allclose(centres.get_offsets(), display.result.centres[:, :2])
    assert len(np.unique(points.get_facecolors(), axis=0)) == 3
    assert (panel.get_xscale(), panel.get_yscale(), panel.get_ylabel()) == (
        "log",
        "linear",
        "R [Ω]",
    )
    assert [ax.get_xlabel() for ax in display.ax_[1]] == ["tau [s]", "R [Ω]"]


def test_one_parameter_is_drawn_against_its_cluster():
    surrogate = trained(1)
    assert ClusterDisplay.from_estimator(surrogate, 2).ax_.item().get_ylabel() == "Cluster"
    display = CoverageDisplay.from_estimator(surrogate, n_curves=30, random_state=0)
    assert display.lines_[0].get_ydata()[90] == pytest.approx(
        100 * display.result.coverage[0], abs=100 / 30
    )


def test_coverage_lines_follow_the_closed_form():
    quantiles = (np.arange(2000) + 0.5) / 2000
    too_narrow = stats.norm.cdf(2 * stats.norm.ppf(quantiles))
    result = Bunch(names=["right", "narrow"], ranks=np.column_stack([quantiles, too_narrow]))
    right, narrow = CoverageDisplay(result).plot().lines_
    np.testing.assert_allclose(right.get_ydata(), right.get_xdata(), atol=0.2)
    expected = 200 * stats.norm.cdf(stats.norm.ppf(0.95) / 2) - 100
    assert narrow.get_ydata()[90] == pytest.approx(expected, abs=0.2)
