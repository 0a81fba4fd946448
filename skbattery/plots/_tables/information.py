"""What each candidate test is expected to teach."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from matplotlib.patches import Patch

from skbattery._stored import Public

from .._axes import axes_grid, scale_axis
from .._labels import Labels, label_for

_NEEDED = ("information", "information_std", "beyond", "cut_off")
_WIDTH = " (width)"


class InformationDisplay(metaclass=Public):
    """Each test's expected information as a bar, beside the width that each interval would keep.

    A hatched bar is a test beyond the fitted range, and "cut-off" follows the name of one that may
    reach it. A selector's table has no widths, and gives the bars alone.

    Parameters
    ----------
    table : DataFrame
        From :func:`skbattery.inspection.rank_tests`.

    Attributes
    ----------
    figure_ : Figure
    ax_ : ndarray of Axes of shape (2,) or (1,)

    See Also
    --------
    skbattery.inspection.rank_tests : Says which test to run next.

    Examples
    --------
    >>> from skbattery.inspection import rank_tests
    >>> InformationDisplay(rank_tests(calibrator, tests)).plot()  # doctest: +SKIP
    """

    def __init__(self, table: Any) -> None:
        self.table = table

    def plot(self, ax: Any = None, *, labels: Labels = None) -> Self:
        """Draw the tests from the top down. ``labels`` renames tests and parameters."""
        table = self.table
        if not (set(_NEEDED) <= set(getattr(table, "columns", ())) and len(table)):
            raise ValueError(f"The table must come from rank_tests, with the columns {_NEEDED}.")
        widths = table[[name for name in table.columns if name.endswith(_WIDTH)]]
        places, n_params = np.arange(len(table)), widths.shape[1]
        size = (
            6.0 + bool(n_params) * (1 + 0.5 * n_params),
            1.6 + 0.35 * len(table) + 1.4 * bool(n_params),
        )
        self.ax_ = axes_grid(ax, (1, 1 + bool(n_params)), size).ravel()
        self.figure_, left = self.ax_[0].figure, self.ax_[0]
        bars = left.barh(places, table["information"], xerr=2 * table["information_std"])
        for bar, is_beyond in zip(bars, table["beyond"], strict=True):
            bar.set(hatch="///" if is_beyond else "", edgecolor="white")
        names = [
            label_for(name, labels, 22) + " (cut-off)" * bool(is_cut)
            for name, is_cut in table["cut_off"].items()
        ]
        scale_axis(left.xaxis, False)
        left.set_yticks(places, names)
        left.set(xlim=(0, None), ylim=(len(table) - 0.5, -0.5), xlabel="Information, ± 2σ [nat]")
        if table["beyond"].any():
            mark = Patch(hatch="///", edgecolor="white", label="Beyond the fitted range")
            above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "frameon": False}
            left.legend(handles=[mark], fontsize="small", **above)
        if n_params:
            _draw_widths(self.ax_[1], widths, labels)
        return self


def _draw_widths(ax: Any, widths: Any, labels: Labels) -> None:
    ax.imshow(widths, cmap="Blues_r", vmin=0, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(widths.to_numpy()):
        style = {"ha": "center", "va": "center", "color": "white" if value < 0.4 else "black"}
        ax.text(column, row, f"{value:.2f}", fontsize="small", **style)
    names = [label_for(name.removesuffix(_WIDTH), labels, 26) for name in widths.columns]
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize="small")
    ax.set_yticks([])
    ax.set_title("Width that an interval keeps", fontsize="medium")
