"""Models of the error between simulation and measurement.

For a measured cell, use :class:`ModelError`. The others describe the errors row by row, and suit a
model that can fit the data down to the sensor's noise.

All errors are normal. Wherever a ``scale`` is asked for, and as an estimator's ``noise`` itself:

* a number, or one per output, is a known standard deviation;
* a ``scipy.stats`` distribution is the prior of an unknown one, of which each output has its own;
* ``None`` is a wide log-uniform prior, from 1e-6 to 10 times the output's standard deviation.

As ``noise`` itself, an array of the shape of ``y``, or a callable that maps ``X`` to one, gives a
known deviation for each value. Unknown quantities are integrated out, at no cost in simulations.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ._storable import Storable

__all__ = ["Correlated", "ModelError", "PerExperiment", "Relative"]


class ModelError(Storable):
    """The error of an imperfect model against a measured cell. It needs no settings.

    A model's error is smooth, so logging faster adds rows but no knowledge. Each curve therefore
    counts as a few readings, one from each of that many stretches. Every row takes part: the
    log-likelihood is the average over all ways to choose them. The readings' errors are
    correlated, of unknown size, and larger where the curve is steep, as in the final drop. Those
    of a spectrum are in proportion to its modulus.

    Each output has its own size of error, and so has each experiment that the simulator
    describes, as those from ``replay`` and :class:`~skbattery.models.JointSimulator` do. For rows
    that you have stacked by hand, use :class:`PerExperiment`.

    The evidence is that of the readings. It compares only with others under the same
    ``ModelError`` on the same rows; see :doc:`/noise`. To compare noise models in a grid
    search, score them with :func:`skbattery.metrics.neg_crps`.

    Parameters
    ----------
    n_readings : int or "auto", default="auto"
        "auto" makes 20 equal stretches. In a test with more than 20 steps, such as a pulse test,
        each load with the rest after it is one stretch. A number from 2 to 1,000 makes so many
        equal ones. More give narrower intervals and larger Bayes factors, which is honest only if
        the model's error has that many independent features.
    column : int, default=0
        The column of ``X`` along which the curve runs.
    log : bool or "auto", default="auto"
        Make the stretches equal in the logarithm of that column. "auto" does so if the rows are
        spaced that way, as the frequencies of a spectrum are.

    See Also
    --------
    skbattery.noise.Correlated : For a sensor that drifts.
    skbattery.noise.PerExperiment : Gives each experiment its own noise model.

    Examples
    --------
    >>> PerExperiment([ModelError(), 1e-4])
    PerExperiment(noises=[ModelError(), 0.0001])
    """

    _first_defaults = {"n_readings": 20}

    def __init__(
        self, *, n_readings: int | str = "auto", column: int = 0, log: bool | str = "auto"
    ) -> None:
        self.n_readings = n_readings
        self.column = column
        self.log = log


class Relative(Storable):
    """Independent errors in proportion to the measured magnitude.

    The deviation of a value is ``scale * hypot(magnitude, floor)``.

    Parameters
    ----------
    scale : float, distribution or None, default=None
        The relative deviation: 0.01 is 1 %. ``None`` is log-uniform from 1e-6 to 10.
    floor : float, default=0.0
        In the units of ``y``. Keeps values near zero from counting as exact.
    modulus : bool, default=False
        Take each row's Euclidean norm as the magnitude of all its outputs: ``|Z|`` for the real
        and imaginary part of an impedance.

    See Also
    --------
    skbattery.noise.ModelError : The noise model for a measured cell.

    Examples
    --------
    >>> Relative(0.01, modulus=True)
    Relative(modulus=True, scale=0.01)
    """

    def __init__(self, scale: Any = None, *, floor: float = 0.0, modulus: bool = False) -> None:
        self.scale = scale
        self.floor = floor
        self.modulus = modulus


class Correlated(Storable):
    r"""Errors correlated along a column of ``X``: an Ornstein-Uhlenbeck process and white noise.

    .. math:: \operatorname{cov}(e_i, e_j) =
              \sigma^2 \left[(1 - w)\, e^{-|x_i - x_j| / \ell} + w\, \delta_{ij}\right]

    Use it for a sensor that drifts. For a model that misses the data, use :class:`ModelError`.
    Rows may be uneven, repeated and in any order. The cost is linear in their number.

    Parameters
    ----------
    scale : float, distribution, Relative or None, default=None
        The total deviation :math:`\sigma`.
    length : float, distribution or None, default=None
        The correlation length :math:`\ell`. ``None`` is log-uniform from the median spacing of
        the rows to ten times their span.
    white : float, distribution or None, default=None
        The share :math:`w` of the variance that is independent, such as sensor noise. ``None``
        is log-uniform from 1e-6 to 1; 0 gives the pure process.
    column : int, default=0
        The column of ``X`` that holds :math:`x`.
    log : bool, default=False
        Take the decimal logarithm of that column as :math:`x`, as suits frequencies.

    See Also
    --------
    skbattery.noise.ModelError : The noise model for a measured cell.

    Examples
    --------
    >>> from scipy.stats import loguniform
    >>> noise = Correlated(scale=loguniform(1e-4, 0.1), length=loguniform(10, 1e4))
    """

    def __init__(
        self,
        scale: Any = None,
        length: Any = None,
        *,
        white: Any = None,
        column: int = 0,
        log: bool = False,
    ) -> None:
        self.scale = scale
        self.length = length
        self.white = white
        self.column = column
        self.log = log


class PerExperiment(Storable):
    """A noise model for each experiment of a joint fit.

    The experiments are those that the simulator describes. If it describes only one or none, the
    last two columns of ``X`` must hold the output and experiment index of each row, as
    :class:`skbattery.models.JointSimulator` stacks them. Errors of different experiments and
    outputs are independent, and each has its own unknown quantities.

    Parameters
    ----------
    noises : sequence
        One noise model per experiment, in their order.

    See Also
    --------
    skbattery.models.JointSimulator : Several tests as one simulator.

    Examples
    --------
    >>> PerExperiment([Correlated(), 1e-3])
    PerExperiment(noises=[Correlated(), 0.001])
    """

    def __init__(self, noises: Sequence[Any]) -> None:
        self.noises = noises
