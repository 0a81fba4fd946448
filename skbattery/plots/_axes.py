"""Axes to draw on, and ticks that stay readable however narrow the range."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.gridspec import GridSpec
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullLocator, SymmetricalLogLocator

from ._labels import superscript


def axes_grid(
    ax: Any, shape: tuple[int, int], figsize: tuple[float, float], **grid_options: Any
) -> np.ndarray:
    """An array of axes of ``shape``: in a new figure, in place of one ``ax``, or as given."""
    if ax is None:
        import matplotlib.pyplot as plt

        options: dict[str, Any] = {"figsize": figsize, "layout": "constrained"}
        return plt.subplots(*shape, squeeze=False, gridspec_kw=grid_options, **options)[1]
    given = np.array(ax, dtype=object)
    if not all(isinstance(one, Axes) for one in given.flat):
        raise TypeError(f"ax must be matplotlib axes, or an array of them; got {ax!r}.")
    if given.size == math.prod(shape):
        return given.reshape(shape)
    if given.size != 1:
        raise ValueError(
            f"This plot has {shape[0]} by {shape[1]} panels, but ax holds {given.size}. "
            "Give as many, or a single one to divide."
        )
    whole = given.item()
    figure, place = whole.figure, whole.get_subplotspec()
    if place is None:
        box = whole.get_position()
        place = GridSpec(1, 1, figure, box.x0, box.y0, box.x1, box.y1)[0]
    grid = place.subgridspec(*shape, **grid_options)
    whole.remove()
    return np.array([figure.add_subplot(cell) for cell in grid], dtype=object).reshape(shape)


def single_axes(ax: Any, figsize: tuple[float, float] = (6.0, 4.0)) -> Axes:
    """``ax``, or the axes of a new figure."""
    return axes_grid(ax, (1, 1), figsize).item()


def scale_axis(axis: Axis, log: bool, n_ticks: int = 5) -> None:
    """Make an axis linear or logarithmic, with about ``n_ticks`` ticks that need no offset."""
    _set_scale(axis, "log" if log else "linear")
    axis.set_major_locator(_LogTicks(n_ticks) if log else _even_ticks(n_ticks))
    axis.set_major_formatter(_DistinctNumbers())
    axis.set_minor_locator(NullLocator())


def scale_for_nats(axis: Axis, values: np.ndarray) -> None:
    """For differences of log-evidence: linear within a nat, and logarithmic if some are far."""
    if np.abs(values[np.isfinite(values)]).max(initial=0) > 30:
        _set_scale(axis, "symlog", linthresh=1.0)
        decades = SymmetricalLogLocator(linthresh=1.0, base=10)
        decades.set_params(numticks=7)
        axis.set_major_locator(decades)
        axis.set_major_formatter(_DistinctNumbers())
    else:
        scale_axis(axis, False, 6)


def _set_scale(axis: Axis, scale: str, **options: float) -> None:
    ax = axis.axes
    (ax.set_xscale if axis is ax.xaxis else ax.set_yscale)(scale, **options)


def _even_ticks(n_ticks: int) -> MaxNLocator:
    return MaxNLocator(n_ticks, steps=[1, 2, 5, 10], min_n_ticks=2)


class _LogTicks(Locator):
    """Decades, or round multiples of them, or even steps within a decade."""

    def __init__(self, n_ticks: int) -> None:
        self._n_ticks = n_ticks

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        low, high = sorted((v0, v1))
        if not 0 < high < math.inf:
            return 1.0, 10.0
        low = low if low > 0 else high / 10
        return (low, high) if low < high else (low / 2, high * 2)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = self.nonsingular(vmin, vmax)
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        if high > 4 * low:
            for multiples in ([1, 2, 5], [1, 3], [1]):
                ticks = np.outer(10.0**powers, multiples).ravel()
                ticks = ticks[(ticks >= low) & (ticks <= high)]
                if len(ticks) <= self._n_ticks:
                    break
            if len(ticks) >= 2:
                return ticks[:: math.ceil(len(ticks) / self._n_ticks)]
        # Scaled, because matplotlib takes tiny values for a singular range.
        unit = 10.0 ** powers[0]
        ticks = unit * np.asarray(_even_ticks(self._n_ticks).tick_values(low / unit, high / unit))
        return ticks[(ticks >= low) & (ticks <= high)]


class _DistinctNumbers(Formatter):
    """Each tick's whole value, in as few digits as state it."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.8g}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        ticks = np.asarray(values, dtype=float)
        gap = np.abs(np.diff(ticks)).min() if len(ticks) > 1 else np.abs(ticks).sum()
        sizes = np.abs(ticks[np.abs(ticks) > 1e-6 * gap])
        plain = not len(sizes) or (sizes.min() > 0.99e-4 and sizes.max() < 1e5)
        return [self.fix_minus(_number(tick, 1e-3 * gap, plain)) for tick in ticks]


def _number(value: float, tolerance: float, plain: bool) -> str:
    if abs(value) <= tolerance:
        return "0"
    tolerance = max(tolerance, 1e-15 * abs(value))
    texts = (f"{value:.{digits}e}" for digits in range(17))
    text = next(text for text in texts if abs(float(text) - value) <= tolerance)
    if plain:
        return np.format_float_positional(float(text), trim="-")
    mantissa, exponent = text.split("e")
    return ("" if mantissa == "1" else f"{mantissa}×") + "10" + superscript(int(exponent))
