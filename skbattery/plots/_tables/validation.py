"""The errors on tests that a fit has not seen."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..._stored import Public
from .._axes import scale_axis, single_axes
from .._labels import Labels, label_for

_NEEDED = ("rmse", "half_width", "in_band", "beyond")


class ValidationDisplay(metaclass=Public):
    """Each left-out test's RMSE as a bar, beside the half-width of the band that it was given.

    The share of its rows within the band stands on the right. A hatched bar is a test beyond the
    range of the others. Of a selector, each model has a colour.

    Parameters
    ----------
    table : DataFrame
        From the ``validate`` method of a calibrator or a selector.

    Attributes
    ----------
    figure_ : Figure
    ax_ : Axes

    See Also
    --------
    skbattery.plots.PredictiveDisplay : Draws a prediction beside the data.

    Examples
    --------
    >>> import pandas as pd
    >>> figures = {"rmse": [0.01], "half_width": [0.02], "in_band": [0.9], "beyond": [False]}
    >>> display = ValidationDisplay(pd.DataFrame(figures, index=["1C"])).plot(unit="V")
    >>> display.ax_.get_xlabel()
    'Error of the prediction [V]'
    """

    def __init__(self, table: Any) -> None:
        self.table = table

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Call ``validate``, which simulates, and plot its table.

        Parameters
        ----------
        estimator : fitted calibrator or selector
        **options
            ``ax``, ``labels`` and ``unit``, as in :meth:`plot`.
        """
        if not hasattr(estimator, "validate"):
            raise TypeError(
                f"This plot needs an estimator with validate, and {type(estimator).__name__} has "
                "none. Of a Pipeline, pass the last step, and of a search its best_estimator_."
            )
        return cls(estimator.validate()).plot(**options)

    def plot(self, ax: Any = None, *, labels: Labels = None, unit: str | None = None) -> Self:
        """Draw the tests from the top down. ``labels`` maps names to others; ``unit`` is y's."""
        table = self.table
        if not (set(_NEEDED) <= set(getattr(table, "columns", ())) and len(table)):
            raise ValueError(f"The table must come from validate, with the columns {_NEEDED}.")
        test, tests = table.index.get_level_values(-1).factorize()
        model, models = np.zeros(len(table), dtype=int), []
        if table.index.nlevels > 1:
            model, models = table.index.get_level_values(0).factorize()
        height = 0.8 / max(len(models), 1)
        place = test - 0.4 + (model + 0.5) * height
        self.ax_ = ax = single_axes(ax, (7.0, 1.8 + 0.3 * len(table)))
        self.figure_ = ax.figure
        bars = ax.barh(place, table["rmse"], 0.9 * height, color=[f"C{i}" for i in model])
        for bar, is_beyond in zip(bars, table["beyond"], strict=True):
            bar.set(hatch="///" if is_beyond else "", edgecolor="white")
        mark: dict[str, Any] = {"color": "black", "marker": "d", "linestyle": "none"}
        ax.plot(table["half_width"], place, **mark)
        scale_axis(ax.xaxis, False, 6)
        ax.set_yticks(range(len(tests)), [label_for(name, labels, 22) for name in tests])
        ax.set(xlim=(0, None), ylim=(len(tests) - 0.5, -0.5), ylabel="Left out")
        ax.set_xlabel("Error of the prediction" + (f" [{unit}]" if unit else ""))
        right = ax.secondary_yaxis("right")
        shares = [f"{share:.0%}" if np.isfinite(share) else "no band" for share in table["in_band"]]
        right.set_ticks(place, shares, fontsize="small")
        right.tick_params(length=0)
        right.set_ylabel("Rows in the band")
        names = [f"RMSE of {label_for(name, labels, 22)}" for name in models] or ["RMSE"]
        handles: list[Any] = [Patch(color=f"C{i}", label=name) for i, name in enumerate(names)]
        handles.append(Line2D([], [], label="Half-width of the band", **mark))
        if table["beyond"].any():
            style = {"facecolor": "0.6", "edgecolor": "white", "hatch": "///"}
            handles.append(Patch(label="Beyond the other tests", **style))  # type: ignore[arg-type]
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "frameon": False}
        ax.legend(handles=handles, ncols=2, fontsize="small", **above)
        return self
