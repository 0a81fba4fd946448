"""The distribution of relaxation times as a transformer."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._storable import Storable
from ._deconvolution import Deconvolution, check_settings

_MAX_SPECTRA_FOR_STRENGTH = 32
_POOR_MISFIT = 0.1


class DistributionOfRelaxationTimes(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Storable):
    r"""Turn impedance spectra into their distributions of relaxation times (DRT).

    .. math:: Z(\omega) = R_s + i \omega L + \frac{1}{i \omega C}
              + \int \frac{\gamma(\tau)}{1 + i \omega \tau} \, d\ln\tau

    All unknowns are non-negative. They minimise the mean of :math:`|\Delta Z|^2 / |Z|^2` plus
    ``strength`` times :math:`\int \gamma^2 / |Z(1/\tau)|^2 \, d\ln\tau`, so the strength does
    not depend on the size of the cell. The penalty rises for relaxations that are too slow for
    the lowest frequency to resolve.

    Rows are spectra: complex of shape ``(n_spectra, n)``, real and imaginary parts of shape
    ``(n_spectra, n, 2)``, or the latter flattened to ``(n_spectra, 2 * n)``.

    Parameters
    ----------
    frequencies : array-like of shape (n,) or (n, 1)
        Frequencies in Hz, in any order.
    strength : float or "auto", default="auto"
        The weight of the penalty. "auto" takes the largest whose misfit on the spectra given to
        ``fit`` (up to 32 of them) is explained by their noise.
    points_per_decade : int, default=10
        The density of the time constants, which reach half a decade beyond the data.
    min_share : float, default=0.02
        Peaks with less than this share of the distribution's area are not reported.

    Attributes
    ----------
    time_constants_ : ndarray of shape (n_time_constants,)
        The rising time constants in s, one for each output column.
    strength_ : float
        The strength in use.
    n_features_in_ : int
        Twice the number of frequencies.

    See Also
    --------
    skbattery.features.DrtPeakDistance : Compares two spectra by their peaks.
    skbattery.plots.DrtDisplay : Draws a distribution of relaxation times.

    Notes
    -----
    A small peak within a decade of a large one is placed poorly, and noise can make a small false
    peak, which a higher ``min_share`` hides. Diffusion gives a row of peaks that are no separate
    processes, and inductive loops cannot be represented.

    Examples
    --------
    >>> import numpy as np
    >>> from skbattery.features import DistributionOfRelaxationTimes
    >>> f = np.logspace(-2, 4, 60)
    >>> z = 1 + 2 / (1 + 2j * np.pi * f * 0.01) + 3 / (1 + 2j * np.pi * f * 0.5)
    >>> drt = DistributionOfRelaxationTimes(f).fit([z])
    >>> drt.peaks([z])[0].round(2)
    array([[0.01, 2.  ],
           [0.5 , 3.  ]])
    """

    def __init__(
        self,
        frequencies: ArrayLike | None = None,
        *,
        strength: float | str = "auto",
        points_per_decade: int = 10,
        min_share: float = 0.02,
    ) -> None:
        self.frequencies = frequencies
        self.strength = strength
        self.points_per_decade = points_per_decade
        self.min_share = min_share

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Choose the strength for these spectra, and warn if the expansion cannot fit them."""
        check_settings(self.strength, self.min_share)
        deconvolution = Deconvolution(self.frequencies, self.points_per_decade)
        spectra = self._as_spectra(X, len(deconvolution.omega), reset=True)
        spectra = spectra[:: -(-len(spectra) // _MAX_SPECTRA_FOR_STRENGTH)]
        is_auto = self.strength == "auto"
        self.strength_ = deconvolution.choose_strength(spectra) if is_auto else float(self.strength)
        self.time_constants_ = deconvolution.time_constants
        self._n_features_out = len(self.time_constants_)
        self._grid = (np.array(self.frequencies, dtype=float), self.points_per_decade)

        fitted = [deconvolution.basis @ deconvolution.solve(z, self.strength_) for z in spectra]
        errors = np.abs(fitted - spectra) / np.maximum(np.abs(spectra), np.finfo(float).tiny)
        if (misfit := np.sqrt(np.mean(errors**2))) > _POOR_MISFIT:
            warnings.warn(
                f"The DRT misses the spectra by {misfit:.0%}. Check that capacitive points have a "
                "negative imaginary part and that the frequencies match the columns; leave out "
                "inductive loops and scattered points, or lower the strength.",
                stacklevel=2,
            )
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        r"""Return :math:`\gamma` in ohm, of shape (n_spectra, n_time_constants)."""
        return self._solve(X)[1][:, :-3]

    def peaks(self, X: ArrayLike) -> list[np.ndarray]:
        """Return each spectrum's peaks as an array of shape (n_peaks, 2), fastest first.

        A peak reaches from one valley to the next. The columns are its centre on the logarithmic
        axis (s) and its area (ohm): the time constant and resistance of an equivalent RC pair.
        """
        deconvolution, coefficients = self._solve(X)
        return [deconvolution.peaks(row, self.min_share) for row in coefficients]

    def resistances(self, X: ArrayLike) -> np.ndarray:
        """Return the series resistance and the distribution's area, of shape (n_spectra, 2).

        Their sum is the total resistance, in ohm.
        """
        deconvolution, coefficients = self._solve(X)
        area = coefficients[:, :-3].sum(axis=1) * deconvolution.log_step
        return np.column_stack([coefficients[:, -3], area])

    def reconstruct(self, X: ArrayLike) -> np.ndarray:
        """Return the fitted spectra, complex of shape (n_spectra, n), to judge the fit by."""
        deconvolution, coefficients = self._solve(X)
        return coefficients @ deconvolution.basis.T

    def _solve(self, X: ArrayLike) -> tuple[Deconvolution, np.ndarray]:
        check_is_fitted(self, "strength_")
        deconvolution = Deconvolution(*self._grid)
        spectra = self._as_spectra(X, len(deconvolution.omega), reset=False)
        return deconvolution, np.array([deconvolution.solve(z, self.strength_) for z in spectra])

    def _as_spectra(self, X: Any, n: int, reset: bool) -> np.ndarray:
        array = np.asarray(X)
        is_complex = np.iscomplexobj(array)
        if array.shape[1:] not in ([(n,)] if is_complex else [(n, 2), (2 * n,)]):
            raise ValueError(
                f"With {n} frequencies, X must be complex of shape (n_spectra, {n}), or real of "
                f"shape (n_spectra, {n}, 2) or (n_spectra, {2 * n}), not {array.dtype} of shape "
                f"{array.shape}. Pass a single spectrum as [spectrum]."
            )
        if is_complex:
            array = np.stack([array.real, array.imag], axis=-1)
        flat = array.reshape(len(array), 2 * n) if array.ndim == 3 else X
        parts = validate_data(self, flat, dtype=np.float64, reset=reset)
        return parts[:, ::2] + 1j * parts[:, 1::2]
