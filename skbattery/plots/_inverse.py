"""An inverse surrogate's training clusters and coverage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from matplotlib.lines import Line2D
from scipy import stats

from .._stored import Public
from ._axes import axes_grid, scale_axis, single_axes
from ._labels import Labels, label_for


class ClusterDisplay(metaclass=Public):
    """The training parameters in pairs, coloured by cluster, with each cluster's centre.

    Parameters
    ----------
    result : Bunch
        From :meth:`skbattery.ActiveInverseSurrogate.identifiability`. Its ``correlations`` suit
        :class:`CorrelationDisplay`.

    Attributes
    ----------
    figure_ : Figure
    ax_ : ndarray of Axes of shape (n_params - 1, n_params - 1)
        Those above the diagonal are switched off. A single parameter gets one panel.

    See Also
    --------
    skbattery.ActiveInverseSurrogate : Turns many curves into parameters.
    skbattery.plots.CorrelationDisplay : Draws the parameters' correlations.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.utils import Bunch
    >>> points = np.array([[1.0, 2.0], [3.0, 1.0]])
    >>> result = Bunch(names=["a", "b"], log_scale=[False, True], params=points, labels=[0, 1])
    >>> ClusterDisplay(Bunch(centres=points, **result)).plot().ax_[0, 0].get_yscale()
    'log'
    """

    def __init__(self, result: Any) -> None:
        self.result = result

    @classmethod
    def from_estimator(
        cls, estimator: Any, n_clusters: int = 4, *, random_state: Any = None, **options: Any
    ) -> Self:
        """Cluster a fitted surrogate's training parameters, and plot them.

        Parameters
        ----------
        estimator : ActiveInverseSurrogate
        n_clusters : int, default=4
        random_state : int, Generator, RandomState or None, default=None
        **options
            ``ax`` and ``labels``, as in :meth:`plot`.
        """
        return cls(estimator.identifiability(n_clusters, random_state=random_state)).plot(**options)

    def plot(self, ax: Any = None, *, labels: Labels = None) -> Self:
        """Draw the panels.

        Parameters
        ----------
        ax : Axes or array of Axes, default=None
            A single one is divided. None makes a new figure.
        labels : dict of str to str, default=None
            Axis labels in place of parameter names.
        """
        result = self.result
        points, centres = np.asarray(result.params), np.asarray(result.centres)
        members, clusters = np.asarray(result.labels), np.arange(len(centres))
        texts = [label_for(name, labels, 24) for name in result.names]
        log = list(result.log_scale)
        if len(texts) == 1:
            points = np.column_stack([points, members + 1])
            centres = np.column_stack([centres, clusters + 1])
            texts, log = [*texts, "Cluster"], [*log, False]
        n = len(texts) - 1
        side = max(2.0 * n + 1.2, 4.5)
        self.ax_ = axes_grid(ax, (n, n), (side + 1.3 * (n == 1), side))
        self.figure_ = self.ax_[0, 0].figure
        colours = [f"C{k}" for k in clusters]
        for (row, j), panel in np.ndenumerate(self.ax_):
            if j > row:
                panel.set_axis_off()
                continue
            scale_axis(panel.xaxis, log[j], 4)
            scale_axis(panel.yaxis, log[row + 1], 4)
            pair = [j, row + 1]
            panel.scatter(*points[:, pair].T, 8, [colours[k] for k in members], lw=0, alpha=0.7)
            panel.scatter(*centres[:, pair].T, 90, colours, marker="X", edgecolors="black")
            panel.tick_params(labelsize="small", labelleft=j == 0, labelbottom=row == n - 1)
            panel.tick_params(axis="x", rotation=90)
            if j == 0:
                panel.set_ylabel(texts[row + 1], fontsize="small")
            if row == n - 1:
                panel.set_xlabel(texts[j], fontsize="small")
        self.figure_.align_labels(self.ax_[np.tril_indices(n)])
        self._add_legend(colours)
        return self

    def _add_legend(self, colours: Sequence[str]) -> None:
        handles = [
            Line2D([], [], ls="", marker="o", color=colour, label=f"Cluster {k + 1}")
            for k, colour in enumerate(colours)
        ]
        handles.append(Line2D([], [], ls="", marker="X", ms=9, mfc="w", mec="k", label="Centre"))
        # A lone panel has no empty neighbour to hold the legend.
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        place = beside if self.ax_.size == 1 else {"loc": "upper right"}
        self.ax_[0, -1].legend(handles=handles, frameon=False, fontsize="small", **place)


class CoverageDisplay(metaclass=Public):
    """How often central intervals of each level hold the truth.

    A line below the grey band means intervals that are too narrow; one above it, too wide.

    Parameters
    ----------
    result : Bunch
        From :meth:`skbattery.ActiveInverseSurrogate.check_coverage`.

    Attributes
    ----------
    figure_ : Figure
    ax_ : Axes
    lines_ : list of Line2D
        One per parameter, in per cent.

    See Also
    --------
    skbattery.ActiveInverseSurrogate : Turns many curves into parameters.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.utils import Bunch
    >>> ranks = np.random.default_rng(0).random((200, 2))
    >>> len(CoverageDisplay(Bunch(names=["a", "b"], ranks=ranks)).plot().lines_)
    2
    """

    def __init__(self, result: Any) -> None:
        self.result = result

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        n_curves: int = 200,
        random_state: Any = None,
        **options: Any,
    ) -> Self:
        """Check a fitted surrogate on fresh simulations or held-out curves, and plot the result.

        Parameters
        ----------
        estimator : ActiveInverseSurrogate
        X, y, n_curves, random_state
            As in :meth:`skbattery.ActiveInverseSurrogate.check_coverage`.
        **options
            ``ax`` and ``labels``, as in :meth:`plot`.
        """
        result = estimator.check_coverage(X, y, n_curves=n_curves, random_state=random_state)
        return cls(result).plot(**options)

    def plot(self, ax: Any = None, *, labels: Labels = None) -> Self:
        """Draw one line per parameter.

        Parameters
        ----------
        ax : Axes, default=None
        labels : dict of str to str, default=None
            Labels in place of parameter names.
        """
        ranks, levels = np.asarray(self.result.ranks), np.linspace(0, 1, 101)
        self.ax_ = ax = single_axes(ax, (5.5, 5.0))
        self.figure_, n = ax.figure, len(ranks)
        band = 100 / n * np.array(stats.binom.interval(0.95, n, levels))
        band[:, [0, -1]] = 0, 100
        ax.fill_between(100 * levels, *band, color="0.88", label=f"Chance (95 %, {n} curves)")
        self.lines_ = []
        for name, own in zip(self.result.names, ranks.T, strict=True):
            held = (np.abs(2 * own - 1) < levels[:, None]).mean(axis=1)
            label = label_for(name, labels, 30, unit=False)
            self.lines_ += ax.plot(100 * levels, 100 * held, label=label)
        ax.set(xlabel="Level of the interval [%]", ylabel="Intervals that hold the truth [%]")
        ax.set(xlim=(0, 100), ylim=(0, 101))
        ax.legend(frameon=False, fontsize="small")
        return self
