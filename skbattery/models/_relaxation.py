"""Slow voltage relaxation of silicon electrodes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skbattery.models._base import VOLTAGE, ClosedFormModel, Params, check_positive, elapsed


class SiliconRelaxation(ClosedFormModel):
    r"""Voltage change since the start of a rest, after Köbbing et al. (2024).

    .. math:: \Delta U(t) = \Delta U_\infty - b \operatorname{artanh}
        \left(\tanh(\Delta U_\infty / b) \, e^{-t / \tau}\right)

    ``X`` holds times in s, and the output, in V, has shape ``(n,)``. The parameters are the final
    change ``dU`` in V, of either sign, the ``slope`` :math:`b` in V and the time scale ``tau`` in
    s. In the logarithmic phase the voltage moves by :math:`b / 2` per factor e in time.

    See Also
    --------
    skbattery.datasets.make_relaxation : A synthetic rest of a silicon electrode.

    References
    ----------
    Kuhn, Adachi, Philipp, Howey and Horstmann, *A Primer on Bayesian Parameter Estimation and Model
    Selection for Battery Simulators*.

    Examples
    --------
    >>> from skbattery.models import SiliconRelaxation
    >>> params = {"dU": 0.1, "slope": 0.02, "tau": 1e5}
    >>> SiliconRelaxation()([[0], [1e3], [1e7]], params).round(3)
    array([0.   , 0.047, 0.1  ])
    """

    @property
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold."""
        return ["dU", "slope", "tau"]

    def _description(self, params: Params | None) -> dict[str, Any]:
        return {"quantities": (VOLTAGE,)}

    def _conditions(self, X: ArrayLike) -> np.ndarray:
        return elapsed(X)

    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        check_positive("slope", params["slope"])
        check_positive("tau", params["tau"])
        # The tanh rounds to 1 over much of a usual prior. With a = dU / b and
        # h = tanh(t / 2 tau), the law equals b / 2 * log((1 + h e^2a) / (1 + h e^-2a)).
        twice = 2 * params["dU"] / params["slope"]
        with np.errstate(divide="ignore"):
            log_h = np.log(np.tanh(conditions / (2 * params["tau"])))
        ratio = np.logaddexp(0, log_h + twice) - np.logaddexp(0, log_h - twice)
        return params["slope"] / 2 * ratio
