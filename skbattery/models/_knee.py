"""Capacity fade with knee points."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery.models._base import ClosedFormModel, Params, check_count, elapsed


class KneeModel(ClosedFormModel):
    r"""Relative capacity over cycles: a line from 1 whose slope changes at each knee.

    .. math:: q(n) = 1 - r_0 n - \sum_i (r_i - r_{i-1}) \max(n - k_i, 0)

    ``X`` holds cycle numbers and the output has shape ``(n,)``. The parameters are ``rate0``,
    ``knee1``, ``rate1``, ``knee2``, ``rate2`` and so on: losses per cycle, and cycle numbers.
    The formula also applies to knees that are out of order.

    Parameters
    ----------
    n_knees : int, default=1
        Number of knees. With 0 the model is a straight line.

    See Also
    --------
    skbattery.models.PybammAgeing : A physical model over many cycles.
    skbattery.PopulationCalibrator : The spread between like cells.

    References
    ----------
    Kuhn, Adachi, Philipp, Howey and Horstmann, *A Primer on Bayesian Parameter Estimation and Model
    Selection for Battery Simulators*.

    Examples
    --------
    >>> from skbattery.models import KneeModel
    >>> KneeModel(1)([[0], [500], [1000]], {"rate0": 1e-4, "knee1": 500, "rate1": 5e-4})
    array([1.  , 0.95, 0.7 ])
    """

    def __init__(self, n_knees: int = 1) -> None:
        self.n_knees = n_knees

    @property
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold."""
        check_count("n_knees", self.n_knees)
        knees = range(1, self.n_knees + 1)
        return ["rate0", *(f"{kind}{i}" for i in knees for kind in ("knee", "rate"))]

    def _description(self, params: Params | None) -> dict[str, Any]:
        return {"quantities": ("Relative capacity",), "is_ageing": True}

    def _conditions(self, X: ArrayLike) -> np.ndarray:
        return elapsed(X)

    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        capacity = 1 - params["rate0"] * conditions
        for i in range(1, self.n_knees + 1):
            steepening = params[f"rate{i}"] - params[f"rate{i - 1}"]
            capacity = capacity - steepening * np.maximum(conditions - params[f"knee{i}"], 0)
        return capacity
