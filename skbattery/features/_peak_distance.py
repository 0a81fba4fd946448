"""The distance between the DRT peaks of two spectra."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from .._storable import Storable
from ._deconvolution import Deconvolution, check_settings


class DrtPeakDistance(Storable):
    """The distance between the DRT peaks of two spectra, as a discrepancy.

    Each peak is a point (time constant, resistance) in a double-logarithmic plot. The distance
    is the sum, over the peaks of both spectra, of the distance in decades to the other spectrum's
    nearest peak. A series resistance has no peak, so this distance cannot calibrate one.

    Parameters
    ----------
    frequencies : array-like of shape (n,) or (n, 1)
        The frequencies of both spectra in Hz.
    strength : float or "auto", default="auto"
        As in :class:`DistributionOfRelaxationTimes`. "auto" chooses it for the observed spectrum
        and applies it to both, so that both are blurred alike.
    points_per_decade : int, default=10
        The density of the time constants.
    min_share : float, default=0.02
        Peaks with less than this share of the distribution's area are ignored.

    See Also
    --------
    skbattery.features.DistributionOfRelaxationTimes : Writes a spectrum as a density of RC pairs.

    Notes
    -----
    The distance jumps where a peak appears or two merge. It is no likelihood, so an evidence that
    is built on it is a pseudo-evidence.

    References
    ----------
    Kuhn, Adachi, Philipp, Howey and Horstmann, *A Primer on Bayesian Parameter Estimation and Model
    Selection for Battery Simulators*.

    Examples
    --------
    >>> import numpy as np
    >>> from skbattery.features import DrtPeakDistance
    >>> f = np.logspace(-2, 4, 60)
    >>> def rc(tau):
    ...     z = 1 / (1 + 2j * np.pi * f * tau)
    ...     return np.column_stack([z.real, z.imag])
    >>> round(DrtPeakDistance(f)(rc(0.1), rc(0.01)), 1)  # one decade, counted from both sides
    2.0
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

    def __call__(self, simulated: ArrayLike, observed: ArrayLike) -> float:
        """Return the distance between two arrays of real and imaginary parts, of shape (n, 2).

        It is infinite if the simulated spectrum is not finite or has no peak.
        """
        check_settings(self.strength, self.min_share)
        frequencies = np.asarray(self.frequencies, dtype=float).ravel()
        deconvolution = _deconvolution(frequencies.tobytes(), self.points_per_decade)
        spectrum = _as_complex(simulated, "simulated", len(frequencies))
        measured = _as_complex(observed, "observed", len(frequencies))
        strength, target = _analyse(
            deconvolution, measured.tobytes(), self.strength, self.min_share
        )
        if not np.isfinite(spectrum).all():
            return np.inf
        peaks = deconvolution.peaks(deconvolution.solve(spectrum, strength), self.min_share)
        if not len(peaks):
            return np.inf
        distances = cdist(np.log10(peaks), np.log10(target))
        return float(distances.min(axis=0).sum() + distances.min(axis=1).sum())


def _as_complex(spectrum: ArrayLike, name: str, n: int) -> np.ndarray:
    parts = np.asarray(spectrum)
    if parts.shape != (n, 2) or np.iscomplexobj(parts):
        raise ValueError(
            f"The {name} spectrum must hold real and imaginary parts of shape ({n}, 2), one row "
            f"for each of the frequencies given to DrtPeakDistance, not shape {parts.shape}."
        )
    return np.ascontiguousarray(parts, dtype=float).view(complex).ravel()


# Every call of a fit has the same frequencies and observation. Caching them here, by value,
# leaves the object itself plain data that does not change when it is used.
@lru_cache(maxsize=8)
def _deconvolution(frequencies: bytes, points_per_decade: int) -> Deconvolution:
    return Deconvolution(np.frombuffer(frequencies), points_per_decade)


@lru_cache(maxsize=32)
def _analyse(
    deconvolution: Deconvolution, observed: bytes, strength: float | str, min_share: float
) -> tuple[float, np.ndarray]:
    """The strength to use, and the peaks of the observed spectrum."""
    spectrum = np.frombuffer(observed, dtype=complex)
    if not np.isfinite(spectrum).all():
        raise ValueError("The observed spectrum contains NaN or infinity. Leave those rows out.")
    if strength == "auto":
        strength = deconvolution.choose_strength(spectrum[None])
    peaks = deconvolution.peaks(deconvolution.solve(spectrum, float(strength)), min_share)
    if not len(peaks):
        raise ValueError(
            "The observed spectrum has no DRT peak. Check that its capacitive points have a "
            "negative imaginary part, or lower min_share."
        )
    return float(strength), peaks
