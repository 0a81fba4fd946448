import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

from skbattery.features import SquareRootFit


@parametrize_with_checks([SquareRootFit()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_matches_a_polynomial_fit_inside_the_window():
    rng = np.random.default_rng(0)
    times, curves = rng.permutation(np.arange(100.0)), rng.normal(size=(5, 100))
    used = (times >= 20) & (times <= 50)
    expected = np.polyfit(np.sqrt(times[used] - 20), curves[:, used].T, 1)[::-1].T
    assert_allclose(
        SquareRootFit(times[:, None], start=20, stop=50).fit_transform(curves), expected
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"times": [0, 1]}, "3 columns"),
        ({"times": [1, 1, 1]}, "two different"),
        ({"start": 2}, "two"),
    ],
)
def test_bad_times(options, cause):
    with pytest.raises(ValueError, match=cause):
        SquareRootFit(**options).fit(np.ones((2, 3)))
