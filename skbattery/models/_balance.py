"""Electrode balancing, and the degradation modes between check-ups."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.stats import arcsine, loguniform, uniform

from skbattery._readable import readable
from skbattery.models._base import (
    VOLTAGE,
    ClosedFormModel,
    Params,
    check_positive,
    first_column,
    measured_values,
)
from skbattery.models._replay import replay_each
from skbattery.models._slow_curves import Curve, is_measurement, slow_step, smoothed

# Each amount in the reference cell, and the mode that says how much of it has been lost.
_MODES = {
    "Negative capacity [A.h]": "LAM negative [%]",
    "Positive capacity [A.h]": "LAM positive [%]",
    "Lithium inventory [A.h]": "LLI [%]",
}
_START, _OFFSET = "Initial lithiation", "Voltage offset [V]"
# Rows that stand for a curve: enough for the steps of graphite.
_N_ROWS = 200
# Potentials are tabulated here, most closely at the ends, where they are steep.
_GRID = (1 - np.cos(np.linspace(0, np.pi, 2001))) / 2
# Volts by which a potential runs away per capacity beyond its curve, for so many capacities. A flat
# end would let an electrode take any amount of lithium.
_RUNAWAY, _FAR = 10.0, 100.0
# The default prior: amounts as multiples of the charge that the test moves, and the largest mode.
_AMOUNTS, _LARGEST_LOSS = (0.9, 2.5), 50.0


class ElectrodeBalance(ClosedFormModel):
    r"""Voltage of a slow charge or discharge, as the difference of two half-cell curves.

    ``X`` holds the charge :math:`q` in A·h that has gone in since the start, so it is negative in
    a discharge. The output, in V, has shape ``(n,)``:

    .. math:: U = U_p\Big(\frac{Q_\mathrm{Li} - x_0 Q_n - q}{Q_p}\Big)
              - U_n\Big(x_0 + \frac{q}{Q_n}\Big) + \Delta U

    ============================= ==============================================================
    ``Negative capacity [A.h]``   :math:`Q_n`, over the range of its half-cell curve
    ``Positive capacity [A.h]``   :math:`Q_p`, likewise
    ``Lithium inventory [A.h]``   :math:`Q_\mathrm{Li}`, within these two ranges
    ``Initial lithiation``        :math:`x_0`, of the negative electrode, from 0 to 1
    ``Voltage offset [V]``        :math:`\Delta U`; optional, and 0 by default
    ``LAM negative [%]``          The loss of :math:`Q_n`; optional, and 0 by default
    ``LAM positive [%]``          The loss of :math:`Q_p`, likewise
    ``LLI [%]``                   The loss of :math:`Q_\mathrm{Li}`, likewise
    ============================= ==============================================================

    For an ageing cell, see :doc:`/howto/balance`.

    Parameters
    ----------
    negative, positive : dict, measurement or callable
        Each electrode's potential against lithium: a table ``{"x": ..., "y": ...}`` of charge, in
        any unit and either direction, and volts; a slow test of a half cell; or a function of the
        lithiation from 0 to 1. Measured curves are smoothed, and made monotone.
    aged : bool, default=False
        Whether :meth:`default_prior` includes the three losses. :meth:`replay` sets it.

    See Also
    --------
    skbattery.models.PybammAgeing : A physical model over many cycles.

    Examples
    --------
    >>> from skbattery.models import ElectrodeBalance
    >>> cell = ElectrodeBalance(lambda x: 0.5 - 0.4 * x, lambda y: 4.4 - y)
    >>> amounts = dict.fromkeys(cell.parameter_names, 5.0) | {"Initial lithiation": 0.1}
    >>> cell([[0.0], [4.0]], amounts).round(2)
    array([3.04, 4.16])
    """

    # What JointSimulator.default_prior gives each check-up for itself.
    own_parameters = (_START, _OFFSET, *_MODES.values())

    def __init__(self, negative: Any, positive: Any, *, aged: bool = False) -> None:
        self.negative = negative
        self.positive = positive
        self.aged = aged

    def replay(self, measurements: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """Make a model of one check-up or of several, and the rows to fit it to.

        Of each measurement, the charge or discharge with the largest product of charge and
        duration is taken, until its current has fallen by half.
        Its rows are the medians of 200 equal stretches of charge.

        Parameters
        ----------
        measurements : measurement, or dict of str to measurement
            Of a dict, the first is the reference against which the others have lost.

        Returns
        -------
        simulator : ElectrodeBalance, or JointSimulator for a dict
        X : ndarray of shape (n, 1), or (n, 3) for a dict
        y : ndarray of shape (n,)
        """
        curves = self._potentials()

        def repeat(measurement: Any, position: int) -> tuple[Any, np.ndarray, np.ndarray]:
            charged, voltage = slow_step(measurement)
            stretch = np.minimum(charged / charged[-1] * _N_ROWS, _N_ROWS - 1).astype(int)
            parts = np.split(np.c_[charged, voltage], np.flatnonzero(np.diff(stretch)) + 1)
            # Unlike means, the medians of a monotone curve lie on it, however it bends.
            rows = np.array([np.median(part, axis=0) for part in parts])
            simulator = copy.copy(self).set_params(**curves, aged=self.aged or position > 0)
            return simulator, rows[:, :1], rows[:, 1]

        return replay_each(measurements, repeat)

    def default_prior(self, X: ArrayLike, y: ArrayLike) -> dict[str, Any]:
        """Return a prior for a test that spans at least half of the cell's capacity.

        The capacities and the inventory are log-uniform from 0.9 to 2.5 times the charge that it
        moves. Each loss is uniform from 0 to 50 %. The initial lithiation has the arcsine
        distribution, since most tests start near an end.

        Parameters
        ----------
        X, y : array-like
            As :meth:`replay` returned them.

        Returns
        -------
        dict of str to distribution
        """
        charged = self._conditions(X)
        measured_values(y, charged.shape)
        if not np.ptp(charged):
            raise ValueError("X must span the charge that the test moves, but is constant.")
        prior = dict.fromkeys(_MODES, loguniform(*(np.ptp(charged) * np.array(_AMOUNTS))))
        losses = dict.fromkeys(_MODES.values(), uniform(0, _LARGEST_LOSS)) if self.aged else {}
        return readable(prior | losses | {_START: arcsine()})

    @property
    def parameter_names(self) -> list[str]:
        """Names that ``params`` must hold."""
        return [*_MODES, _START]

    def _defaults(self) -> Params:
        return dict.fromkeys([_OFFSET, *_MODES.values()], 0.0)

    def _description(self, params: Params | None) -> dict[str, Any]:
        return {"quantities": (VOLTAGE,)}

    def _conditions(self, X: ArrayLike) -> np.ndarray:
        self._potentials()
        return first_column(X)

    def _potentials(self) -> dict[str, Curve]:
        curves = {name: _potential(name, getattr(self, name)) for name in ("negative", "positive")}
        if curves["negative"](np.array(0.5)) >= curves["positive"](np.array(0.5)):
            raise ValueError("The curve of negative lies above that of positive. Swap them.")
        return curves

    def _evaluate(self, conditions: np.ndarray, params: Params) -> np.ndarray:
        amounts = [params[name] * (1 - params[mode] / 100) for name, mode in _MODES.items()]
        for name, amount in zip(_MODES, amounts, strict=True):
            check_positive(f"After its loss, {name}", amount)
        (q_n, q_p, lithium), (negative, positive) = amounts, self._potentials().values()
        in_negative = params[_START] * q_n + conditions
        voltage = positive((lithium - in_negative) / q_p) - negative(in_negative / q_n)
        return voltage + params[_OFFSET]


def _potential(name: str, curve: Any) -> Curve:
    """Return the potential over the lithiation, which goes on beyond 0 and 1."""
    if isinstance(curve, Curve):
        return curve
    if callable(curve):
        volts = np.broadcast_to(np.asarray(curve(_GRID), dtype=float), _GRID.shape)
        if not np.isfinite(volts).all() or volts[-1] >= volts[0]:
            raise ValueError(f"The function {name} must be finite, and fall from 0 to 1.")
    else:
        charge, volts = smoothed(*_measured_curve(name, curve))
        lithiation = (charge - charge[0]) / np.ptp(charge)
        volts = PchipInterpolator(lithiation, volts)(_GRID)
        volts = volts if volts[-1] < volts[0] else volts[::-1]
    ends = volts[[0, -1]] + _RUNAWAY * _FAR * np.array([1, -1])
    return Curve(np.r_[-_FAR, _GRID, 1 + _FAR], np.r_[ends[0], volts, ends[1]])


def _measured_curve(name: str, curve: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the charge, which does not fall, and the volts."""
    if is_measurement(curve):
        x, y = slow_step(curve)
    elif isinstance(curve, Mapping) and {"x", "y"} <= curve.keys():
        x, y = (np.array(curve[axis], dtype=float) for axis in "xy")
    else:
        raise ValueError(
            f"{name} must be a table {{'x': charge, 'y': volts}}, a measurement or a function; "
            f"got {curve!r:.80}."
        )
    if x.ndim != 1 or x.shape != y.shape or not np.isfinite(x + y).all() or len(np.unique(x)) < 2:
        raise ValueError(
            f"The table {name} needs 'x' and 'y': finite, 1-D and equally long, with two points "
            "or more."
        )
    if np.abs(np.diff(x)).sum() > 1.5 * np.ptp(x):
        raise ValueError(
            f"The x of {name} goes back and forth. Give one charge or one discharge, in the "
            "direction in which the cell was tested."
        )
    order = np.argsort(x, kind="stable")
    if y[order[0]] == y[order[-1]]:
        raise ValueError(f"The potential of {name} must differ between its two ends.")
    return x[order], y[order]
