"""Models of the error between simulation and measurement.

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

from sklearn.base import BaseEstimator

__all__ = ["Correlated", "PerExperiment", "Relative"]


class Relative(BaseEstimator):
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

    Examples
    --------
    >>> Relative(0.01, modulus=True)
    Relative(modulus=True, scale=0.01)
    """

    def __init__(self, scale: Any = None, *, floor: float = 0.0, modulus: bool = False) -> None:
        self.scale = scale
        self.floor = floor
        self.modulus = modulus


class Correlated(BaseEstimator):
    r"""Errors correlated along a column of ``X``: an Ornstein-Uhlenbeck process and white noise.

    .. math:: \operatorname{cov}(e_i, e_j) =
              \sigma^2 \left[(1 - w)\, e^{-|x_i - x_j| / \ell} + w\, \delta_{ij}\right]

    Use it where the model misses the data by a smooth curve, as on nearly every real discharge.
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


class PerExperiment(BaseEstimator):
    """A noise model for each experiment of a joint fit.

    The last two columns of ``X`` hold the output and experiment index of each row, as
    :class:`skbattery.models.JointSimulator` stacks them. Errors of different experiments and
    outputs are independent, and each has its own unknown quantities.

    Parameters
    ----------
    noises : sequence
        One noise model per experiment, in their order.

    Examples
    --------
    >>> PerExperiment([Correlated(), 1e-3])
    PerExperiment(noises=[Correlated(), 0.001])
    """

    def __init__(self, noises: Sequence[Any]) -> None:
        self.noises = noises
