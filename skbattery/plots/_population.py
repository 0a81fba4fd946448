"""Many like cells, and their population."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skbattery._stored import Public

from ._axes import axes_grid, scale_axis
from ._labels import Labels, label_for

_MAX_COLUMNS = 3


class PopulationDisplay(metaclass=Public):
    """For each parameter, the cells in rising order, before the range of their population.

    Each cell has its median and its interval twice: from its own fit, and given all cells.

    Parameters
    ----------
    population : Posterior
        The parameters of one more cell.
    alone, together : dict of Posterior
        For each cell, that of its own fit and that given all cells.

    Attributes
    ----------
    figure_ : Figure
    ax_ : ndarray of Axes of shape (n_params,)

    See Also
    --------
    skbattery.PopulationCalibrator : The spread between like cells.

    Examples
    --------
    >>> from skbattery.plots import PopulationDisplay
    >>> PopulationDisplay.from_estimator(population, params=["knee1"])  # doctest: +SKIP
    """

    def __init__(
        self, population: Any, alone: Mapping[Any, Any], together: Mapping[Any, Any]
    ) -> None:
        self.population, self.alone, self.together = population, alone, together

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Plot a fitted population.

        Parameters
        ----------
        estimator : PopulationCalibrator
        **options
            ``ax``, ``params``, ``level`` and ``labels``, as in :meth:`plot`.
        """
        check_is_fitted(estimator)
        if not hasattr(estimator, "population_"):
            raise TypeError(
                f"This plot needs a PopulationCalibrator; got {type(estimator).__name__}. Of a "
                "Pipeline, pass the last step, and of a search its best_estimator_."
            )
        alone = {name: fit.posterior_ for name, fit in estimator.estimators_.items()}
        return cls(estimator.population_, alone, estimator.posteriors_).plot(**options)

    def plot(
        self,
        ax: Any = None,
        *,
        params: Sequence[str] | None = None,
        level: float = 0.9,
        labels: Labels = None,
    ) -> Self:
        """Draw a panel for each of ``params``, with intervals at ``level``.

        ``ax`` holds one axes for each, and ``labels`` maps names to others.
        """
        names = self.population.names
        params = names if params is None else [params] if isinstance(params, str) else list(params)
        if not params or not set(params) <= set(names):
            raise ValueError(f"params must be some of {list(names)}; got {params}.")
        band, levels = self.population.interval(level), [(1 - level) / 2, 0.5, (1 + level) / 2]
        alone, together = (
            np.array([posteriors[cell].quantile(levels) for cell in self.together])
            for posteriors in (self.alone, self.together)
        )
        width = min(len(params), _MAX_COLUMNS) if ax is None else len(params)
        height = math.ceil(len(params) / width)
        panels = axes_grid(ax, (height, width), (4.0 * width, 0.4 + 3.0 * height)).ravel()
        for spare in panels[len(params) :]:
            spare.set_axis_off()
        self.ax_, self.figure_ = panels[: len(params)], panels[0].figure
        for panel, name in zip(self.ax_, params, strict=True):
            j = names.index(name)
            order, places = together[:, 1, j].argsort(), np.arange(1, len(together) + 1)
            panel.axhspan(*band[j], color="C0", alpha=0.15, linewidth=0, label="One more cell")
            kinds = [
                (alone, -0.17, "0.6", "Fitted alone"),
                (together, 0.17, "C0", "Given all cells"),
            ]
            for quantiles, offset, colour, label in kinds:
                low, median, high = quantiles[order, :, j].T
                panel.vlines(places + offset, low, high, color=colour, linewidth=0.9)
                panel.plot(places + offset, median, ".", color=colour, markersize=4, label=label)
            scale_axis(panel.yaxis, bool(self.population.log_scale[j]))
            panel.set(
                xticks=[], xlabel="Cells, in rising order", ylabel=label_for(name, labels, 26)
            )
        self.ax_[0].legend(loc="upper left", fontsize="small", frameon=False)
        return self
