"""A fit's progress over its simulations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._stored import Public
from ._axes import axes_grid, scale_axis, scale_for_nats
from ._draws import fitted
from ._evidence import is_likelihood_free
from ._labels import Labels, label_for, literal

_TITLES = {"rmse": "Best RMSE [unit of y]", "change": "Change in the pass [posterior deviations]"}
_LOGARITHMIC = ("rmse", "change")


class ConvergenceDisplay(metaclass=Public):
    """One panel for each quantity in a fit's ``history_``, over the number of simulations.

    The log-evidence is shown as its distance from the last value. Before the final check it is
    only a rough estimate.

    Parameters
    ----------
    history : list of dict
        Each with ``n_evals`` and the same further numbers.
    pseudo : bool, default=False
        Whether the evidence is the pseudo-evidence of a likelihood-free fit.

    Attributes
    ----------
    figure_ : Figure
    ax_ : ndarray of Axes of shape (n_quantities,)

    See Also
    --------
    skbattery.plots.PredictiveDisplay : Draws a prediction beside the data.

    Examples
    --------
    >>> history = [{"n_evals": 32, "rmse": 0.2}, {"n_evals": 48, "rmse": 0.01}]
    >>> display = ConvergenceDisplay(history).plot(labels={"rmse": "Best RMSE [V]"})
    >>> display.ax_[0].get_ylabel()
    'Best RMSE [V]'
    """

    def __init__(self, history: Sequence[Mapping[str, float]], *, pseudo: bool = False) -> None:
        self.history = history
        self.pseudo = pseudo

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Plot a fit's progress.

        Parameters
        ----------
        estimator : fitted estimator with ``history_``
        **options
            ``ax``, ``labels`` and ``name``, as in :meth:`plot`.
        """
        estimator = fitted(estimator, "history_")
        return cls(estimator.history_, pseudo=is_likelihood_free(estimator)).plot(**options)

    def plot(self, ax: Any = None, *, labels: Labels = None, name: str | None = None) -> Self:
        """Draw the panels.

        Parameters
        ----------
        ax : Axes or array of Axes, default=None
            A single one is divided. An earlier display's ``ax_`` overlays two fits.
        labels : dict of str to str, default=None
            Axis labels by key of the history, such as ``{"rmse": "Best RMSE [V]"}``.
        name : str, default=None
            For the legend.
        """
        keys = [key for key in (self.history or [{}])[-1] if key != "n_evals"]
        if not keys:
            raise ValueError("The history is empty, so there is nothing to plot.")
        self.ax_ = axes_grid(ax, (len(keys), 1), (6.0, 0.6 + 2.0 * len(keys)))[:, 0]
        self.figure_ = self.ax_[0].figure
        n_evals = [entry["n_evals"] for entry in self.history]
        for key, panel in zip(keys, self.ax_, strict=True):
            values = np.array([entry.get(key, np.nan) for entry in self.history], dtype=float)
            title = _TITLES.get(key, key.replace("_", " ").capitalize())
            if is_evidence := key.endswith("evidence"):
                values -= values[-1]
                pseudo = self.pseudo or "pseudo" in key
                title = f"{'Log pseudo' if pseudo else 'Log'}-evidence minus the last [nat]"
            panel.plot(n_evals, values, ".-", label=None if name is None else literal(name))
            shown = np.concatenate([line.get_ydata() for line in panel.lines])
            if is_evidence:
                scale_for_nats(panel.yaxis, shown)
            else:
                scale_axis(panel.yaxis, key in _LOGARITHMIC and not (shown <= 0).any())
            panel.set_ylabel(label_for(key if labels and key in labels else title, labels, 22))
            panel.tick_params(labelbottom=key == keys[-1])
        self.ax_[-1].set_xlabel("Simulations")
        self.figure_.align_ylabels(self.ax_)
        if name is not None:
            self.ax_[0].legend(fontsize="small")
        return self
