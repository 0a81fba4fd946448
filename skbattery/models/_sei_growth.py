"""Capacity loss by SEI growth in a battery that stores a day's solar energy."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import R, value
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicHermiteSpline

from skbattery.models._base import ClosedFormModel, Params, check_positive, elapsed, finite_values

_FARADAY = value("Faraday constant")
_PER_VOLT = _FARADAY / (R * 298.15)

# Growth constants of von Kolzenberg et al. (2020), in SI units.
_DEFAULTS = {
    "oversize": 1.0,
    "exchange_current": 1e-5,
    "transfer_coefficient": 0.22,
    "diffusivity": 1e-15,
    "conductivity": 1e-8,
    "molar_volume": 1.078e-5,
    "initial_thickness": 2e-9,
    "tunnelling_distance": 2.05e-9,
}
_LITHIUM_REFERENCE = 1000.0  # mol/m3
_LITHIUM_POTENTIAL = 17400 / _FARADAY  # V
_TUNNELLING_BLUR = 5e-11  # m

# The graphite of Marquis et al. (2019).
_RADIUS, _MAX_CONCENTRATION, _RATE_CONSTANT = 1e-5, 24983.26, 2e-5
_SALT_CONCENTRATION = 1000.0
_EMPTY, _FULL = 0.11, 0.97
# Height in V, position and width of each step of its open-circuit potential.
_STEPS = np.array(
    [
        (0.0351, 0.286, 0.083),
        (-0.0045, 0.849, 0.119),
        (-0.035, 0.9233, 0.05),
        (-0.0147, 0.5, 0.034),
        (-0.102, 0.194, 0.142),
        (-0.022, 0.9, 0.0164),
        (-0.011, 0.124, 0.0226),
        (0.0155, 0.105, 0.029),
    ]
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


class SeiGrowth(ClosedFormModel):
    """Relative capacity of a battery that is cycled once a day and loses lithium to its SEI.

    The SEI grows on graphite at 25 °C by the law of von Kolzenberg et al. (2020), limited by
    reaction, diffusion or migration. Each day has a charge from empty, a rest, a discharge and an
    equal rest. A battery that is ``oversize`` times as large as it needs to be is charged only to
    ``1 / oversize``. The cycle stays the same as the battery ages, and its growth is averaged over
    a day, which makes the result smooth in all parameters.

    ``X`` holds days, and the output has shape ``(n,)``. Every parameter is optional:

    ======================== ========= ==========================================
    ``oversize``             1         capacity over the daily charge, 1 or more
    ``exchange_current``     1e-5      of the SEI reaction, A/m²
    ``transfer_coefficient`` 0.22      of the SEI reaction
    ``diffusivity``          1e-15     of lithium atoms in the SEI, m²/s
    ``conductivity``         1e-8      of lithium ions in the SEI, S/m
    ``molar_volume``         1.078e-5  of SEI per lithium bound, m³/mol
    ``initial_thickness``    2e-9      m
    ``tunnelling_distance``  2.05e-9   m
    ======================== ========= ==========================================

    Parameters
    ----------
    charge_hours : float, default=6
        Length of the daily charge.
    discharge_hours : float, default=14
        Length of the nightly discharge.

    See Also
    --------
    skbattery.SoberOptimizer : Finds the best value of an expensive function.
    skbattery.models.PybammAgeing : A physical model over many cycles.

    Notes
    -----
    The loss is a lithium balance, and with the default constants it is only 1.2 % in ten years. So
    read the lifetimes as a ranking of sizes.

    References
    ----------
    Kuhn, Adachi, Philipp, Howey and Horstmann, *A Primer on Bayesian Parameter Estimation and Model
    Selection for Battery Simulators*.

    Examples
    --------
    >>> from skbattery.models import SeiGrowth
    >>> model = SeiGrowth()
    >>> model.end_of_life({"oversize": 1.1}) > model.end_of_life({"oversize": 1.0})
    True
    """

    def __init__(self, charge_hours: float = 6.0, discharge_hours: float = 14.0) -> None:
        self.charge_hours = charge_hours
        self.discharge_hours = discharge_hours

    @property
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold: none, as all have defaults."""
        return []

    def _defaults(self) -> Params:
        return _DEFAULTS

    def end_of_life(self, params: Params, capacity: float = 0.8) -> float:
        """Return the days until the relative capacity has fallen to ``capacity``.

        Parameters
        ----------
        params : dict of str to float
            Values that replace the defaults.
        capacity : float, default=0.8
            Fraction of the initial capacity that is left at the end of life.

        Returns
        -------
        float
        """
        if not 0 <= capacity < 1:
            raise ValueError(f"capacity must be a fraction below 1, got {capacity!r}.")
        self._check_names(params.keys())
        self._check_day()
        days, _, _ = self._history({**_DEFAULTS, **finite_values(params)}, 1 - capacity)
        return float(days[-1])

    def _checked(self, params: Params) -> Params:
        """Each run has a grid of its own, so columns of values are refused."""
        return finite_values(params)

    def _check_day(self) -> None:
        check_positive("charge_hours", self.charge_hours)
        check_positive("discharge_hours", self.discharge_hours)
        if self.charge_hours + self.discharge_hours > 24:
            raise ValueError("charge_hours and discharge_hours must not add up to more than 24.")

    def _description(self, params: Params | None) -> dict[str, Any]:
        return {"quantities": ("Relative capacity",), "is_ageing": True}

    def _conditions(self, X: ArrayLike) -> np.ndarray:
        self._check_day()
        return elapsed(X)

    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        days, loss, daily_loss = self._history(params, 1.0)
        return 1 - CubicHermiteSpline(days, loss, daily_loss)(np.minimum(conditions, days[-1]))

    def _history(self, params: Params, final_loss: float) -> tuple[np.ndarray, ...]:
        """Return days, lost fractions and daily losses, from days = ∫ d loss / daily loss."""
        for name in _DEFAULTS:
            check_positive(name, params[name])
        if params["oversize"] < 1:
            raise ValueError(f"oversize must be 1 or more, got {params['oversize']!r}.")
        # The thickness of SEI that would bind all the lithium which a particle cycles.
        whole = params["molar_volume"] * _MAX_CONCENTRATION * (_FULL - _EMPTY) * _RADIUS / 3
        day, start = self._day(params["oversize"]), params["initial_thickness"]
        # Growth on discharge stops abruptly at this thickness, so the grid breaks there.
        migration_length = 2 * params["conductivity"] / (_PER_VOLT * day[1].max())
        stop = (params["tunnelling_distance"] + migration_length - start) / whole
        breaks = [0, stop, final_loss] if 1e-6 < stop / final_loss < 1 - 1e-6 else [0, final_loss]
        # Logarithmic steps, because growth slows down within the first nanometre.
        scale = _TUNNELLING_BLUR / whole
        ends, angle = np.log1p(np.array(breaks) / scale), np.linspace(0, np.pi / 2, 129)
        history = np.zeros((3, 1))
        for low, high in pairwise(ends):
            loss = scale * np.expm1(low + (high - low) * np.sin(angle))
            daily_loss = _daily_growth(start + whole * loss, day, params) / whole
            pace = (loss + scale) * (high - low) * np.cos(angle) / daily_loss
            days = history[0, -1] + cumulative_simpson(pace, x=angle, initial=0)
            history = np.hstack([history[:, :-1], [days, loss, daily_loss]])
        return tuple(history)

    def _day(self, oversize: float) -> tuple[np.ndarray, ...]:
        """Return quadrature nodes of a day: lithiation, current (A/m², discharge > 0), seconds."""
        swing = (_FULL - _EMPTY) / oversize
        ramp = _EMPTY + swing * (_NODES + 1) / 2
        charge = swing * _MAX_CONCENTRATION * _FARADAY * _RADIUS / 3
        up, down = 3600 * self.charge_hours, 3600 * self.discharge_hours
        rest = (86400 - up - down) / 2
        return (
            np.concatenate([ramp, ramp, [_EMPTY, _EMPTY + swing]]),
            np.repeat([-charge / up, charge / down, 0], [ramp.size, ramp.size, 2]),
            np.concatenate([_WEIGHTS * up / 2, _WEIGHTS * down / 2, [rest, rest]]),
        )


def _daily_growth(thickness: np.ndarray, day: tuple[np.ndarray, ...], params: Params) -> np.ndarray:
    x, current, seconds = day
    exchange = _RATE_CONSTANT * _MAX_CONCENTRATION * np.sqrt(_SALT_CONCENTRATION * x * (1 - x))
    potential = _PER_VOLT * (_graphite_potential(x) + _LITHIUM_POTENTIAL)
    potential += 2 * np.arcsinh(current / (2 * exchange))
    alpha = params["transfer_coefficient"]
    reaction = params["exchange_current"] * np.exp(-alpha * potential)

    # A smooth max(thickness - tunnelling distance, 0).
    half = (thickness[:, None] - params["tunnelling_distance"]) / 2
    barrier = half + _TUNNELLING_BLUR * (1 + (half / _TUNNELLING_BLUR) ** 10) ** 0.1
    supply = _LITHIUM_REFERENCE * params["diffusivity"] * _FARADAY * np.exp(-potential)
    # The field speeds growth up on charge; on discharge it can stop it, but not reverse it.
    migration = np.maximum(1 - barrier * current * _PER_VOLT / (2 * params["conductivity"]), 0)
    limited = migration * supply
    sei_current = reaction * limited / (limited + reaction * barrier + np.finfo(float).tiny)
    return params["molar_volume"] / _FARADAY * sei_current @ seconds


def _graphite_potential(x: np.ndarray) -> np.ndarray:
    height, position, width = _STEPS.T
    return 0.194 + 1.5 * np.exp(-120 * x) + np.tanh((x[:, None] - position) / width) @ height
