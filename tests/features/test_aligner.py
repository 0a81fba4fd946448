import numpy as np
import pytest
from sklearn.utils import Bunch

from skbattery.features import CurveAligner

DESIGN = np.arange(10.0, 51, 10)[:, None]
NAN = np.nan


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([9, 22, 38], [10, 20, NAN, 40, NAN]),
        ([38, 9, 22, 22], [10, 20, NAN, 40, NAN]),
        (np.linspace(0, 37, 200), [10, 20, 30, NAN, NAN]),
        ([11, 49, 70], [10, NAN, NAN, NAN, 50]),
        ([30], [NAN, NAN, 30, NAN, NAN]),
    ],
)
def test_a_line_keeps_its_values_and_gains_no_rows(times, expected):
    measurement = np.reshape(times, (-1, 1)), times
    np.testing.assert_allclose(CurveAligner(DESIGN).fit_transform([measurement])[0], expected)
    np.testing.assert_allclose(
        CurveAligner(DESIGN[::-1]).fit_transform([measurement])[0], expected[::-1]
    )


def test_outputs_of_one_row_follow_each_other_and_may_lack_values():
    cells = {"a": Bunch(X=DESIGN[:2], y=np.array([[1.0, 2.0], [3.0, NAN]]))}
    table = CurveAligner(DESIGN[:2]).set_output(transform="pandas").fit_transform(cells)
    assert list(table.columns) == ["10.0 [0]", "10.0 [1]", "20.0 [0]", "20.0 [1]"]
    np.testing.assert_array_equal(table, [[1, 2, 3, NAN]])


@pytest.mark.parametrize(
    ("design", "given", "message"),
    [
        ([[1, 2], [3, 4]], [([10], [1])], "one column"),
        ([1, 1], [([10], [1])], "distinct"),
        (DESIGN, [], "no measurements"),
        (DESIGN, Bunch(X=DESIGN, y=DESIGN), "list or a dict"),
        (DESIGN, [([10, 20], [1])], "Measurement 0 .* equally many"),
        (DESIGN, {"cold": ([10], [1j])}, "'cold' .* complex"),
        (DESIGN, [([10], [1]), ([1000, 2000], [1, 2])], "Measurement 1 has no rows within"),
        (DESIGN, [([10], [1]), ([10], [[1, 2]])], "has 2 outputs"),
        (DESIGN, [([NAN], [1])], "not finite"),
        (DESIGN, [([10], [NAN])], "no rows within"),
    ],
)
def test_errors_name_the_measurement_and_the_cause(design, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CurveAligner(design).fit_transform(given)
