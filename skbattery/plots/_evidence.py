"""Models ranked by their evidence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._stored import Public
from ._axes import scale_for_nats, single_axes
from ._draws import fitted
from ._labels import Labels, label_for


class EvidenceDisplay(metaclass=Public):
    """Each model's log-evidence below the highest, with bars of two standard deviations.

    Each value stands on the right with one deviation. An open marker is a fit that has not
    converged, whose evidence may be off by more than its bar.

    Parameters
    ----------
    names : sequence of str
    log_evidence, log_evidence_std : array-like of shape (n_models,)
    converged : array-like of bool of shape (n_models,), default=None
        None takes all as converged.
    pseudo : bool, default=False
        Whether these are the pseudo-evidences of likelihood-free fits.

    Attributes
    ----------
    figure_ : Figure
    ax_ : Axes

    See Also
    --------
    skbattery.BasqModelSelector : Ranks several models by their evidence.
    skbattery.plots.ValidationDisplay : Draws the errors on left-out tests.

    Examples
    --------
    >>> display = EvidenceDisplay(["SPM", "SPMe"], [310.2, 318.9], [0.03, 0.04]).plot()
    >>> [label.get_text() for label in display.ax_.get_yticklabels()]
    ['SPMe', 'SPM']
    """

    def __init__(
        self,
        names: Sequence[str],
        log_evidence: ArrayLike,
        log_evidence_std: ArrayLike,
        *,
        converged: ArrayLike | None = None,
        pseudo: bool = False,
    ) -> None:
        self.names = names
        self.log_evidence = log_evidence
        self.log_evidence_std = log_evidence_std
        self.converged = converged
        self.pseudo = pseudo

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Plot a comparison.

        Parameters
        ----------
        estimator : fitted BasqModelSelector
        **options
            ``ax`` and ``labels``, as in :meth:`plot`.
        """
        selector = fitted(estimator, "estimators_", "BasqModelSelector")
        candidates = selector.estimators_
        return cls(
            selector.names_,
            selector.log_evidence_,
            selector.log_evidence_std_,
            converged=[one.converged_ for one in candidates],
            pseudo=any(map(is_likelihood_free, candidates)),
        ).plot(**options)

    def plot(self, ax: Any = None, *, labels: Labels = None) -> Self:
        """Draw the models from best to worst. ``labels`` maps their names to other ones."""
        n = len(self.names)
        values, std = np.asarray(self.log_evidence, float), np.asarray(self.log_evidence_std, float)
        converged = np.full(n, True) if self.converged is None else np.asarray(self.converged)
        if not n or not values.shape == std.shape == converged.shape == (n,):
            raise ValueError(f"Give one evidence, error and flag for each of the {n} names.")
        self.ax_ = ax = single_axes(ax, (6.5, 1.1 + 0.55 * n))
        self.figure_ = ax.figure
        order, gaps = np.argsort(-values, kind="stable"), values - values.max()
        reach = np.where(np.isfinite(std), 2 * std, 0.0)
        scale_for_nats(ax.xaxis, np.append(gaps - reach, gaps + reach))
        notes = []
        for row, i in enumerate(order):
            style = {"color": "C0"} if converged[i] else {"color": "C3", "markerfacecolor": "white"}
            ax.errorbar(gaps[i], row, xerr=reach[i], marker="o", markersize=5, capsize=5, **style)
            note = f"{values[i]:.2f} ± {std[i]:.2f}".replace("-", "−")
            notes.append(note if converged[i] else f"{note}\nnot converged")
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.grid(axis="y", color="0.9")
        ax.set_yticks(range(n), [label_for(self.names[i], labels, 22) for i in order])
        quantity = "Log pseudo-evidence" if self.pseudo else "Log-evidence"
        ax.set(ylim=(n - 0.5, -0.5), xlabel=f"{quantity} minus the highest, ± 2σ [nat]")
        right = ax.secondary_yaxis("right")
        right.set_ticks(range(n), notes, fontsize="small")
        right.tick_params(length=0)
        return self


def is_likelihood_free(estimator: Any) -> bool:
    return getattr(estimator, "evidence_kind_", None) == "pseudo"
