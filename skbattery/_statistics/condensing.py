"""The few rows of a long record at which a simulator must be read to give its likelihood.

The likelihood of readings is an integral over the record. Each curve is cut into bins within which
the data follow a parabola and the current a line, and Gauss's rule integrates a bin from two rows.
The parabola stands in for the data there, and their scatter about it enters as a constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._experiments import ExperimentDescription
from .noise_rules import Experiments, Series, within

# A curve starts with so many even bins, and gets up to the second number wherever its data depart
# from a parabola by more than their noise. A model's curve may bend where the data do not.
_EVEN_BINS, _USUAL_BINS = 60, 140
# It gets more, up to this number, while the data or the current depart by more than these shares
# of their ranges. Both are root mean squares over one of the first bins.
_MOST_BINS, _DATA_TOLERANCE, _CURRENT_TOLERANCE = 16_000, 1e-4, 2e-3
# Where nothing is known of the simulator, there are so many even bins.
_BLIND_BINS = 4000
# The current jumps if it changes by this share of its peak. Bins then start after so many rows.
_JUMP, _ROWS_AFTER_JUMP = 0.02, (0, 2, 8, 32, 128)
# A bin's noise counts up to this multiple of the variance that is typical of the curve.
_MOST_NOISE = 4.0
# The scatter about a parabola counts as noise up to so many deviations above the noise's variance.
_WHITE_DEVIATIONS = 3.0
# Departures are a bend of the curve, and no scatter, if a polynomial of this degree leaves less
# than this share of their variance. The bin then keeps its measured values.
_HIGH_DEGREE, _NOT_SMOOTH = 4, 0.1
# A parabola leaves no scatter in so few rows, so they are all kept.
_FEW_ROWS = 3
# Curves with fewer rows than this multiple of their bins would save too little.
_ROWS_PER_BIN = 4
_NO_EXTENT = 1e-12


@dataclass(frozen=True, eq=False)
class Condensed:
    """Some ``rows`` of the data, in rising order. The other arrays have the shape of ``y[rows]``.

    Attributes
    ----------
    rows : ndarray of int
    values : ndarray
        The data without their scatter.
    extent : ndarray
        The part of the record that each stands for, or NaN where it stands for itself.
    scatter : ndarray
        The variance that was taken out.
    neighbours : ndarray of shape (2, y.size), or None
        For each value of all the data, the two of ``values.flat`` that stand for it.
    """

    rows: np.ndarray
    values: np.ndarray
    extent: np.ndarray
    scatter: np.ndarray
    neighbours: np.ndarray | None = None

    @classmethod
    def of(
        cls, series: Sequence[Series], X: np.ndarray, y: np.ndarray, experiments: Experiments
    ) -> Condensed:
        """Only readings can do without rows. Under any other noise model, each row counts."""
        width, values = y[0].size, y.copy()
        extent, scatter = np.full(y.shape, np.nan), np.zeros(y.shape)
        needed, neighbours = np.zeros(len(y), dtype=bool), np.tile(np.arange(y.size), (2, 1))
        for one in series:
            experiment = experiments[one.key[0] or 0]
            n_bins = _USUAL_BINS if is_understood(experiment) else _BLIND_BINS // 2
            if one.stretch is None or len(one.entries) <= _ROWS_PER_BIN * n_bins:
                needed[one.entries // width] = True
                continue
            one = one.subset(np.argsort(one.stretch, kind="stable"))
            pairs, chosen, *found = _quadrature(one, X[one.entries // width, 0], y, experiment)
            entries, extent.flat[one.entries] = one.entries[chosen], _NO_EXTENT
            values.flat[entries], extent.flat[entries], scatter.flat[entries] = found
            needed[entries // width], neighbours[:, one.entries] = True, one.entries[pairs]
        rows, is_read = np.flatnonzero(needed), needed.repeat(width)
        neighbours[:, is_read] = np.flatnonzero(is_read)
        places = (is_read.cumsum() - 1).astype(np.int32)
        return cls(rows, values[rows], extent[rows], scatter[rows], places[neighbours])

    def among(self, rows: np.ndarray) -> Condensed:
        """For data that hold only these rows, which rise."""
        kept = np.isin(self.rows, rows)
        parts = (one[kept] for one in (self.values, self.extent, self.scatter))
        return Condensed(np.searchsorted(rows, self.rows[kept]), *parts)

    def series(self, whole: Sequence[Series]) -> list[Series]:
        """Those of ``values``, given those of all the data."""
        width = self.values[0].size
        found = within(whole, (self.rows[:, None] * width + np.arange(width)).ravel())
        return [
            one
            if np.isnan(extent := self.extent.flat[one.entries]).any()
            else replace(one, extent=extent, scatter=self.scatter.flat[one.entries])
            for one in found
        ]


def is_understood(experiment: ExperimentDescription) -> bool:
    """Whether its simulator gives a row whatever the others, and a curve as smooth as its current.

    Of any other, scatter in the data may be detail that the simulator follows.
    """
    return experiment.current is not None


def _quadrature(
    series: Series, time: np.ndarray, y: np.ndarray, experiment: ExperimentDescription
) -> tuple[np.ndarray, ...]:
    """For each entry, its bin's two; and all to keep, with their values, extents and scatter."""
    assert series.stretch is not None and series.extent is not None
    position, values, is_smooth = series.position, y.flat[series.entries], is_understood(experiment)
    n_even = _EVEN_BINS if is_smooth else _BLIND_BINS
    cell = np.floor((position - position.min()) * (n_even * (1 - 1e-9) / (np.ptp(position) or 1.0)))
    changes = (np.diff(cell) != 0) | (np.diff(series.stretch) != 0)
    bins = _Bins(position, series.extent, np.flatnonzero(np.append(True, changes)))
    if not is_smooth:
        chosen, extent = bins.gauss_rule()
        return bins.gauss_rows[:, bins.index], chosen, values[chosen], extent, np.zeros(len(chosen))
    current = 0 * time if experiment.current is None else np.interp(time, *experiment.current)
    most_noise = _MOST_NOISE * float(np.median(bins.noise(bins.departures(values, 2))))
    bins = _refined(bins, values, current, most_noise)
    departures = bins.departures(values, 2)
    scatter = bins.mean(departures**2)
    is_noise = bins.mean(bins.departures(values, _HIGH_DEGREE) ** 2) > _NOT_SMOOTH * scatter
    is_noise &= (_unsteadiness(bins, current) <= 1) & (bins.sizes > _HIGH_DEGREE + 1)
    # The parabola has taken up the noise of three rows, and Gauss's rule brings back two.
    scatter *= is_noise * (1 + 1 / np.maximum(bins.sizes - _FEW_ROWS, 1))
    chosen, extent = bins.gauss_rule()
    smoothed = values - departures * is_noise[bins.index]
    pairs = bins.gauss_rows[:, bins.index]
    return pairs, chosen, smoothed[chosen], extent, scatter[bins.index[chosen]]


def _unsteadiness(bins: _Bins, current: np.ndarray) -> np.ndarray:
    """Each bin's mean square departure of the current from a line, in tolerances."""
    tolerance = _CURRENT_TOLERANCE * (np.abs(current).max() or 1.0)
    return bins.mean(bins.departures(current / tolerance, 1) ** 2)


def _refined(bins: _Bins, values: np.ndarray, current: np.ndarray, most_noise: float) -> _Bins:
    """Halve the worst bins in turn."""
    first_mass, bins = bins.mass[bins.index], bins.cut_at(_after_jumps(current))
    tolerance = _DATA_TOLERANCE * (np.ptp(values) or 1.0)
    while True:
        of_data = bins.excess(bins.departures(values, 2), most_noise) / tolerance**2
        of_current = _unsteadiness(bins, current)
        error = np.maximum(of_data, of_current * (of_current > 1))
        error *= (bins.sizes > _FEW_ROWS) * bins.mass / first_mass[bins.starts]
        n_bins = len(bins.starts)
        n_usual = min((_USUAL_BINS - n_bins + 1) // 2, int((error > 0).sum()))
        n_needed = min(_MOST_BINS - n_bins, int((error > 1).sum()))
        if (n_halved := n_needed or n_usual) <= 0:
            return bins
        middles = bins.starts + bins.sizes // 2
        bins = bins.cut_at(middles[np.argsort(-error, kind="stable")[:n_halved]])


def _after_jumps(current: np.ndarray) -> np.ndarray:
    """Rows at which to cut. A model may relax there at any rate, whatever the data do."""
    rows = np.arange(len(current))
    is_jump = np.abs(np.diff(current, prepend=0.0)) > _JUMP * np.abs(current).max()
    since = rows - np.maximum.accumulate(rows * is_jump)
    cuts = rows[np.isin(since, _ROWS_AFTER_JUMP)]
    return cuts if len(cuts) < _MOST_BINS // 4 else cuts[:0]


@dataclass(frozen=True, eq=False)
class _Bins:
    """Runs of consecutive rows, which begin at ``starts``. A row counts by its ``extent``."""

    position: np.ndarray
    extent: np.ndarray
    starts: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.position))

    @cached_property
    def index(self) -> np.ndarray:
        """Each row's bin."""
        return np.repeat(np.arange(len(self.starts)), self.sizes)

    @cached_property
    def mass(self) -> np.ndarray:
        return np.add.reduceat(self.extent, self.starts)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.extent * values, self.starts) / self.mass

    @cached_property
    def _polynomials(self) -> list[np.ndarray]:
        """Of rising degree and orthonormal in each bin, or zero where it has too few rows."""
        found: list[np.ndarray] = []
        values = self.position - self.position[self.starts][self.index]
        for _ in range(_HIGH_DEGREE):
            size, rest = self.mean(values**2), self._without(values, found)
            left = self.mean(rest**2)
            found.append(rest / np.sqrt(np.where(left > 1e-12 * size, left, np.inf))[self.index])
            values = found[0] * found[-1]
        return found

    def _without(self, values: np.ndarray, polynomials: Sequence[np.ndarray]) -> np.ndarray:
        values = values - self.mean(values)[self.index]
        for polynomial in polynomials:
            values -= polynomial * self.mean(values * polynomial)[self.index]
        return values

    def departures(self, values: np.ndarray, degree: int) -> np.ndarray:
        """Of each row from its bin's best polynomial."""
        return self._without(values, self._polynomials[:degree])

    def noise(self, departures: np.ndarray) -> np.ndarray:
        """Each bin's variance from row to row."""
        steps = np.diff(departures, prepend=0.0)
        steps[self.starts] = 0.0
        return np.add.reduceat(steps**2, self.starts) / (2 * np.maximum(self.sizes - 1, 1))

    def excess(self, departures: np.ndarray, most_noise: float) -> np.ndarray:
        """Each bin's mean square departure, less what its noise explains."""
        margin = 1 + _WHITE_DEVIATIONS / np.sqrt(self.sizes)
        return self.mean(departures**2) - margin * np.minimum(self.noise(departures), most_noise)

    def _row_of_least(self, values: np.ndarray) -> np.ndarray:
        least = np.flatnonzero(values == np.minimum.reduceat(values, self.starts)[self.index])
        return least[np.searchsorted(least, self.starts)]

    def cut_at(self, rows: np.ndarray) -> _Bins:
        return replace(self, starts=np.union1d(self.starts, rows))

    @cached_property
    def gauss_rows(self) -> np.ndarray:
        """The rows, (2, n_bins), that lie nearest to one deviation from each bin's centre."""
        line = self._polynomials[0]
        gaps = (np.where(side * line > 0, np.abs(line - side), np.inf) for side in (-1, 1))
        return np.array([self._row_of_least(gap) for gap in gaps])

    def gauss_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that keep each bin's mass and centre, and their extents."""
        line, is_small = self._polynomials[0], (self.sizes <= _FEW_ROWS)[self.index]
        left, right = self.gauss_rows
        gap = line[right] - line[left]
        share = np.divide(line[right], gap, out=np.ones_like(gap), where=gap > 0)
        extent = np.bincount(
            np.r_[left, right], np.r_[share, 1 - share] * np.tile(self.mass, 2), len(line)
        )
        extent[is_small] = self.extent[is_small]
        return (chosen := np.flatnonzero(extent > 0)), extent[chosen]
