"""How ModelError reduces a record to a few readings, whatever the rate at which it was logged."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.ndimage import median_filter

from .._stored import stored
from .correlation import decorrelate

# The share of a reading's variance that is its own. With less, the likelihood would judge mostly
# the curve's shape and let the fit drift off the data; with more, offsets would count too often.
WHITE = 0.3
# The correlation length of the rest, as a share of the record.
LENGTH = 0.2
# A curve that is early or late errs by its slope. Where the trend would cross its whole range in
# this share of the record, that error equals the ordinary one.
_STEEP = 0.5
# The trend is a running median, and its slope a difference, over this share of the record.
_TREND_WINDOW = 0.05
_TREND_KNOTS = 601
# As a share of the largest, so that a spectrum through the origin has no exact row.
_LEAST_MODULUS = 1e-6
# Rows count as spaced logarithmically if they depart from that by less than this share.
_UNEVENNESS = 0.25


@stored
@dataclass(frozen=True, eq=False)
class Thinning:
    """The stretches of a record, and the size of the error along it relative to a plateau's.

    Positions are decimal logarithms if ``log``. The stretches go on beyond the record's ends.
    They are equal unless their ``edges`` are given. If ``is_relative``, the weights are a
    spectrum's modulus instead.
    """

    log: bool
    origin: float
    span: float
    n_stretches: int
    knots: np.ndarray
    weights: np.ndarray
    is_relative: bool = False
    edges: np.ndarray | None = None

    @classmethod
    def of(cls, position: np.ndarray, values: np.ndarray, log: bool, n_stretches: int) -> Thinning:
        span = float(np.ptp(position)) or 1.0
        return cls(log, float(position.min()), span, n_stretches, *_steepness(position, values))

    def following(self, step_starts: np.ndarray) -> Thinning:
        """With a stretch for each step, if there are more of those. Long steps get several."""
        if len(step_starts) < self.n_stretches:
            return self
        starts = np.r_[self.origin, step_starts, self.origin + self.span]
        counts = np.maximum((np.diff(starts) * self.n_stretches / self.span).round(), 1)
        edges = np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), starts)
        return replace(self, n_stretches=len(edges) - 1, edges=edges)

    def along(self, position: np.ndarray, values: np.ndarray) -> Thinning:
        """The same stretches, with the weights of another curve, unless it is half a spectrum."""
        if self.is_relative:
            return self
        knots, weights = _steepness(position, values)
        return replace(self, knots=knots, weights=weights)

    def relative_to(self, position: np.ndarray, modulus: np.ndarray) -> Thinning:
        """A spectrum's errors grow with its modulus, which spans decades."""
        knots, curve = _on_even_knots(position, modulus)
        weights = np.maximum(curve, _LEAST_MODULUS * (curve.max() or 1.0))
        return replace(self, knots=knots, weights=weights, is_relative=True)

    def weight_at(self, position: np.ndarray) -> np.ndarray:
        return np.interp(position, self.knots, self.weights)

    def is_apart(self, x: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Which values of its column of X lie over a stretch away from all fitted ones."""
        x, fitted = (np.log10(one) if self.log else one for one in (x, np.unique(fitted)))
        usual = np.median(np.diff(fitted)) if len(fitted) > 1 else 0.0
        nearest = fitted[np.interp(x, fitted, np.arange(len(fitted))).round().astype(int)]
        return np.abs(x - nearest) > max(self.span / self.n_stretches, usual)

    def assign(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's stretch, and the part of that stretch to which it is the nearest row."""
        offset = position - self.origin
        if self.edges is not None:
            even = np.linspace(0, self.span, len(self.edges))
            offset += np.interp(position, self.edges, even + self.origin - self.edges)
        # The factor keeps the last row inside the last stretch.
        scaled = offset * (self.n_stretches * (1 - 1e-9) / self.span)
        distinct, row, repeats = np.unique(scaled, return_inverse=True, return_counts=True)
        stretch = np.floor(distinct)
        borders = np.concatenate([distinct[:1], (distinct[1:] + distinct[:-1]) / 2, distinct[-1:]])
        extent = np.minimum(borders[1:], stretch + 1) - np.maximum(borders[:-1], stretch)
        return stretch.astype(np.int64)[row], (np.maximum(extent, 1e-12) / repeats)[row]


def is_logarithmic(x: np.ndarray) -> bool:
    """Whether the rows are spread far more evenly over log x than over x, as frequencies are."""
    distinct = np.unique(x)
    if len(distinct) < 3 or distinct[0] <= 0 or distinct[-1] < 10 * distinct[0]:
        return False

    def unevenness(values: np.ndarray) -> float:
        even = np.linspace(values[0], values[-1], len(values))
        return float(np.abs(values - even).max() / np.ptp(values))

    return unevenness(np.log(distinct)) < min(_UNEVENNESS, unevenness(distinct) / 2)


def _on_even_knots(position: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, row, repeats = np.unique(position, return_inverse=True, return_counts=True)
    knots = np.linspace(distinct[0], distinct[-1], _TREND_KNOTS)
    return knots, np.interp(knots, distinct, np.bincount(row, values) / repeats)


def _steepness(position: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Knots, and the error's relative size at them. The median leaves short pulses out."""
    knots, curve = _on_even_knots(position, values)
    reach = round(_TREND_WINDOW * _TREND_KNOTS / 2)
    trend = median_filter(curve, 2 * reach + 1, mode="nearest")
    if np.ptp(trend) == 0:
        return knots, np.ones(_TREND_KNOTS)
    index = np.arange(_TREND_KNOTS)
    left, right = np.maximum(index - reach, 0), np.minimum(index + reach, index[-1])
    slope = (trend[right] - trend[left]) / (right - left) * index[-1]
    return knots, np.hypot(1, _STEEP * slope / np.ptp(curve))


class Readings:
    r"""The normal log density of one row from each stretch, averaged over all such choices.

    Row :math:`i` is chosen with a probability :math:`p_i` in proportion to its ``extent``. With
    the readings' correlation :math:`K`, and the mean :math:`m_b` and variance :math:`v_b` of the
    residuals in stretch :math:`b`, the expected quadratic form is
    :math:`m^T K^{-1} m + \sum_b (K^{-1})_{bb} v_b`. So pulses within a stretch still count.

    Attributes
    ----------
    n : int
        The number of readings.
    share : ndarray of shape (n_rows,)
        The probabilities :math:`p_i`.
    log_det : float
        Of :math:`K`.
    """

    def __init__(
        self, position: np.ndarray, stretch: np.ndarray, extent: np.ndarray, length: float
    ) -> None:
        index = np.unique(stretch, return_inverse=True)[1]
        self.share = extent / np.bincount(index, extent)[index]
        centres = np.bincount(index, self.share * position)
        self._index = centres.argsort(kind="stable").argsort()[index]
        self.n, rows = len(centres), np.arange(len(position))
        self._averaging = sparse.csr_array((self.share, (self._index, rows)))
        self._whitening, self.log_det = decorrelate(np.eye(self.n), np.sort(centres), length, WHITE)

    def squares_of(self, scatter: np.ndarray | float) -> float:
        """What it adds to the form if each row stands for many, with this variance about it."""
        precision = np.square(self._whitening).sum(axis=1)
        return float(np.sum(self.share * precision[self._index] * scatter))

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Map residuals, (m, n_rows), to as many numbers whose squares add up to that form."""
        means = (self._averaging @ values.T).T
        precision = np.linalg.norm(self._whitening, axis=1)
        # Deviations from a stretch's mean are orthogonal to whatever is constant in it.
        level = means @ self._whitening - precision * means
        return np.sqrt(self.share) * (precision[self._index] * values + level[:, self._index])
