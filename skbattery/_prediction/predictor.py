"""The one way from simulated moments to a prediction, however its rows were passed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._experiments import Curve, curves, experiments_of, is_joint
from .band import Band, UnknownNoiseError
from .conditions import Conditions
from .correction import Transfer, correction, is_located
from .fitted_range import reach
from .fitted_tests import FittedTests, Question
from .lessons import is_worth_correcting


class Prediction(NamedTuple):
    """``beyond`` has the causes by which rows lie beyond the fitted range, for each test's name.

    Where the noise is unknown, ``std`` is NaN and ``fault`` says why.
    """

    mean: np.ndarray
    std: np.ndarray
    beyond: dict[str, dict[str, str]]
    fault: str


@dataclass(frozen=True)
class Predictor:
    """Corrects each curve, and gives it its band."""

    tests: FittedTests
    band: Band
    transfer: Transfer | None

    def predict(self, question: Question, corrected: bool | None, with_noise: bool) -> Prediction:
        """With None for ``corrected``, the held-out errors decide."""
        mean, variance, fitted = question.mean.copy(), question.variance.copy(), self.tests
        wanted, beyond, fault = question.conditions, {}, ""
        if corrected and not (is_located(fitted.conditions).any() and is_located(wanted).any()):
            raise TypeError(
                "corrected=True needs simulators that say which current flows, through "
                "describe_experiments or operating_point, as those from replay do."
            )
        for curve in curves(question.experiments, mean):
            conditions = wanted[curve.rows]
            if (reached := reach(fitted.conditions, conditions)).causes:
                beyond[curve.experiment.name] = reached.causes
            is_corrected = bool(corrected)
            if corrected is None and is_located(conditions).any():
                is_corrected = self._is_worth_correcting(question, curve)
            if is_corrected:
                mean.flat[curve.entries] += self._correction(curve, conditions)
            if with_noise and self.band.fitted:
                try:
                    deviation = self.band.deviation(question, curve, is_corrected)
                except UnknownNoiseError as error:
                    deviation, fault = np.full(len(curve.rows), np.nan), str(error)
                variance.flat[curve.entries] += (deviation * reached.widening) ** 2
        return Prediction(mean, np.sqrt(variance), beyond, fault)

    def _is_worth_correcting(self, question: Question, curve: Curve) -> bool:
        tests, keys = self.tests, self.tests.alike(curve, exactly=True)
        if tests.key_of(question, curve) in tests.curves:
            return False
        if tests.held_out is None:  # The release that stored it corrected every new test.
            return any(one.key in keys and one.priors.thinning for one in self.band.fitted)
        return is_worth_correcting(tests.errors_of(keys), tests.surround(question, curve, keys))

    def _correction(self, curve: Curve, wanted: Conditions) -> np.ndarray:
        transfer, tests = self.transfer, self.tests
        assert transfer is not None
        experiments = experiments_of(tests.simulator, transfer.X, tests.params)
        known = np.zeros(len(transfer.X), dtype=bool)
        for index, output in tests.alike(curve, exactly=True):
            rows = experiments[index or 0].rows if is_joint(experiments) else slice(None)
            known[rows] |= transfer.outputs[rows] == output
        conditions = Conditions.of(experiments, transfer.X, tests.params)
        return correction(conditions[known], transfer.residuals[known], wanted)
