"""Under ModelError, a verdict is no stronger than half the readings and held-out data allow."""

import numpy as np
import pytest
from scipy import stats

from skbattery import BasqModelSelector, DirectCalibrator, SoberCalibrator
from skbattery._selection.verdict import Checks, verdict
from skbattery.models import JointSimulator
from skbattery.noise import ModelError, PerExperiment

X = np.linspace(0, 1, 200)[:, None]
y = X[:, 0] + 0.02 * np.sin(25 * X[:, 0])
PRIOR = {"a": stats.norm(1, 0.5)}


def power(exponent):
    return lambda X, params: params["a"] * X[:, 0] ** exponent


def ranking(kind, n_readings):
    noise = ModelError(n_readings=n_readings)
    fits = [(f"{n}", kind(power(n), PRIOR, noise, random_state=0)) for n in (1, 1.3)]
    return BasqModelSelector(fits).fit(X, y)


@pytest.mark.parametrize("kind", [SoberCalibrator, DirectCalibrator])
def test_the_summary_has_the_bayes_factor_of_a_fit_with_half_the_readings(kind):
    selector, halved = ranking(kind, 20), ranking(kind, 10)
    header, _, rival = selector.summary().split("\n\n")[1].splitlines()
    assert header.endswith("with half the readings  held-out error")
    factor, error = map(float, rival.split()[-2:])
    assert factor == pytest.approx(halved.log_bayes_factors_[1], abs=0.25)
    assert error > 2 and abs(factor - selector.log_bayes_factors_[1]) > 1


@pytest.mark.parametrize(
    "lead, halved, ratio, word, remark",
    [
        (14.0, 6.0, 1.0, "very strongly", "It holds with half the readings"),
        (14.0, 3.4, 1.0, "strongly", "hangs on n_readings"),
        (14.0, 0.5, 1.0, "moderately", "hangs on n_readings"),
        (4.0, -0.2, 1.0, "moderately", "The order hangs on n_readings"),
        (14.0, 6.0, 0.7, "moderately", "b misses them by about 30% less"),
        (14.0, 6.0, np.nan, "very strongly", "It holds"),
        (0.5, 0.2, 1.0, "barely", "hangs on n_readings"),
    ],
)
def test_the_words(lead, halved, ratio, word, remark):
    checks = Checks(np.array([0, -halved]), np.array([1, ratio]))
    first, *rest = verdict(["a", "b"], np.array([lead, 0]), [0, 1], checks)
    assert first.startswith(f"a is {word} favoured over b") and remark in " ".join(rest)


def test_a_plain_function_is_ranked_on_the_tests_that_its_rival_describes():
    joint = JointSimulator([("a", power(1)), ("b", power(1))])
    rows, values = joint.stack({"a": (X, y), "b": (X[:50], y[:50] + 0.01)})
    described = SoberCalibrator(joint, PRIOR, ModelError(), random_state=0)
    plain = SoberCalibrator(power(1), PRIOR, ModelError(), random_state=0)
    selector = BasqModelSelector([("joint", described), ("plain", plain)]).fit(rows, values)
    by_hand = plain.set_params(noise=PerExperiment([ModelError()] * 2)).fit(rows, values)
    assert selector.log_evidence_ == pytest.approx(by_hand.log_evidence_, abs=0.1)
    assert selector.predict(rows) == pytest.approx(by_hand.predict(rows), abs=1e-3)
