import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.model_selection import GridSearchCV, KFold

from skbattery import SoberCalibrator
from skbattery.metrics import crps, neg_crps
from skbattery.noise import ModelError


@pytest.mark.parametrize("y, std", [(0.0, 1.0), (0.3, 0.1), (-2.0, 3.0), (50.0, 0.5)])
def test_crps_is_the_integral_that_defines_it(y, std):
    below = integrate.quad(lambda x: stats.norm.cdf(x, 0, std) ** 2, -60, y, points=[min(y, 0)])
    above = integrate.quad(lambda x: stats.norm.sf(x, 0, std) ** 2, y, 60, points=[max(y, 0)])
    assert crps([y], [0.0], std) == pytest.approx(below[0] + above[0], rel=1e-6)


@pytest.mark.parametrize(
    "arguments", [([1, 2], [1, 2, 3], 1), ([], [], 1), ([1], [np.nan], 1), ([1], [1], -1)]
)
def test_bad_input_is_refused(arguments):
    with pytest.raises(ValueError, match="y, mean and std must"):
        crps(*arguments)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_grid_search_over_noise_models_does_not_depend_on_the_unit():
    X = np.linspace(0, 1, 80)[:, None]
    y, scores = X[:, 0] + 0.02 * np.sin(9 * X[:, 0]), []
    for unit in (1, 1000):
        cal = SoberCalibrator(lambda X, p: p["a"] * X[:, 0], {"a": stats.norm(unit, unit)})
        grid = {"noise": [None, ModelError()], "random_state": [0]}
        search = GridSearchCV(cal, grid, scoring=neg_crps, cv=KFold(2), refit=False)
        scores.append(search.fit(X, unit * y).cv_results_["mean_test_score"] / unit)
    assert scores[0] == pytest.approx(scores[1], rel=0.02) and (scores[0] < 0).all()
