"""Marginal and pairwise views of a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from .._stored import Public
from ._axes import axes_grid, scale_axis
from ._draws import N_SAMPLES, columns_of, from_plotted, outline, posterior_of, to_plotted
from ._labels import Labels, label_for

_SHARES = (0.95, 0.68)
_OPACITIES = (0.25, 0.6)
_PRIOR_STYLE: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 1.0}
_TRUTH_STYLE: dict[str, Any] = {"color": "C3", "linewidth": 1.0}


class CornerDisplay(metaclass=Public):
    """Each parameter's posterior beside its prior, and each pair's 68 % and 95 % regions.

    Posterior and prior are each scaled to their own peak. A prior that is flat across a panel
    did not shape that parameter; one that follows the posterior is all that is known of it.

    Parameters
    ----------
    samples : ndarray of shape (n_samples, n_params)
        Equally weighted posterior draws, in physical units.
    names : sequence of str
    log_scale : array-like of bool of shape (n_params,)
    prior_samples : ndarray of shape (n_prior_samples, n_params), default=None

    Attributes
    ----------
    figure_ : Figure
    ax_ : ndarray of Axes of shape (n_params, n_params)
        Those above the diagonal are switched off.

    See Also
    --------
    skbattery.plots.ViolinDisplay : Draws each parameter's posterior.
    skbattery.plots.CorrelationDisplay : Draws the parameters' correlations.

    Examples
    --------
    >>> import numpy as np
    >>> draws = np.random.default_rng(0).lognormal(size=(2000, 2))
    >>> CornerDisplay(draws, ["R [Ohm]", "tau [s]"], [True, True]).plot().ax_[1, 0].get_xlabel()
    'R [Ω]'
    """

    def __init__(
        self,
        samples: np.ndarray,
        names: Sequence[str],
        log_scale: Any,
        prior_samples: np.ndarray | None = None,
    ) -> None:
        self.samples = samples
        self.names = names
        self.log_scale = log_scale
        self.prior_samples = prior_samples

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, parameters: Sequence[str] | None = None, **options: Any
    ) -> Self:
        """Plot a fit's posterior.

        Parameters
        ----------
        estimator : fitted estimator or Posterior
            Of a selector or grid search, the best estimator is shown.
        parameters : sequence of str, default=None
            Those to show, in this order. None shows all.
        **options
            ``ax``, ``labels``, ``limits`` and ``truth``, as in :meth:`plot`.
        """
        posterior = posterior_of(estimator)
        columns = columns_of(posterior.names, parameters)
        prior = getattr(posterior, "prior", None)
        return cls(
            posterior.sample(N_SAMPLES, 0)[:, columns],
            [posterior.names[j] for j in columns],
            posterior.log_scale[columns],
            None if prior is None else prior.sample(4 * N_SAMPLES, 0)[:, columns],
        ).plot(**options)

    def plot(
        self,
        ax: Any = None,
        *,
        labels: Labels = None,
        limits: str = "posterior",
        truth: dict[str, float] | None = None,
    ) -> Self:
        """Draw the panels.

        Parameters
        ----------
        ax : Axes or array of Axes, default=None
            A single one is divided. None makes a new figure.
        labels : dict of str to str, default=None
            Axis labels in place of parameter names. They may hold mathtext.
        limits : {"posterior", "prior"}, default="posterior"
            The range that the axes span.
        truth : dict of str to float, default=None
            Values to mark, for some or all parameters.
        """
        if limits not in ("posterior", "prior"):
            raise ValueError(f"limits must be 'posterior' or 'prior'; got {limits!r}.")
        n, log, truth = len(self.names), np.asarray(self.log_scale, dtype=bool), truth or {}
        values = to_plotted(self.samples, log)
        prior = None if self.prior_samples is None else to_plotted(self.prior_samples, log)
        side = max(1.7 * n + 1.2, 4.0)
        self.ax_ = axes_grid(ax, (n, n), (side, side))
        self.figure_ = self.ax_[0, 0].figure
        spans = []
        for j, name in enumerate(self.names):
            ends = list(np.quantile(values[:, j], [0.0005, 0.9995]))
            if limits == "prior" and prior is not None:
                ends += list(np.quantile(prior[:, j], [0.005, 0.995]))
            if name in truth:
                ends.append(to_plotted(np.array(truth[name]), log[j]))
            margin = 0.04 * np.ptp(ends) or 0.01 * abs(ends[0]) or 1.0
            spans.append(from_plotted([min(ends) - margin, max(ends) + margin], log[j]))

        for (i, j), panel in np.ndenumerate(self.ax_):
            if j > i:
                panel.set_axis_off()
                continue
            scale_axis(panel.xaxis, log[j], 4)
            if i == j:
                _draw_marginal(panel, values[:, j], None if prior is None else prior[:, j], log[j])
            else:
                scale_axis(panel.yaxis, log[i], 4)
                _draw_regions(panel, values[:, [j, i]], log[[j, i]])
                panel.set_ylim(spans[i])
                panel.tick_params(axis="y", labelleft=j == 0, labelsize="small")
                if j == 0:
                    panel.set_ylabel(label_for(self.names[i], labels, 20), fontsize="small")
                if self.names[i] in truth:
                    panel.axhline(truth[self.names[i]], **_TRUTH_STYLE)
            if self.names[j] in truth:
                panel.axvline(truth[self.names[j]], **_TRUTH_STYLE)
            panel.set_xlim(spans[j])
            panel.tick_params(axis="x", labelbottom=i == n - 1, labelsize="small", rotation=90)
            if i == n - 1:
                panel.set_xlabel(label_for(self.names[j], labels, 20), fontsize="small")
        self.figure_.align_labels(self.ax_[np.tril_indices(n)])
        self._add_legend(marks_truth=any(name in truth for name in self.names))
        return self

    def _add_legend(self, marks_truth: bool) -> None:
        handles: list[Any] = [Line2D([], [], color="C0", label="Posterior")]
        if self.prior_samples is not None:
            handles.append(Line2D([], [], label="Prior", **_PRIOR_STYLE))
        if len(self.names) > 1:
            handles += [
                Patch(color="C0", alpha=opacity, linewidth=0, label=f"{100 * share:.0f} % region")
                for share, opacity in zip(_SHARES, _OPACITIES, strict=True)
            ]
        if marks_truth:
            handles.append(Line2D([], [], label="True value", **_TRUTH_STYLE))
        place = "upper right" if len(self.names) > 1 else "best"
        self.ax_[0, -1].legend(handles=handles, loc=place, frameon=False, fontsize="small")


def _draw_marginal(ax: Axes, values: np.ndarray, prior: np.ndarray | None, log: bool) -> None:
    position, height = outline(values)
    ax.plot(from_plotted(position, log), height, color="C0")
    ax.fill_between(from_plotted(position, log), height, color="C0", alpha=0.25, linewidth=0)
    if prior is not None:
        position, height = outline(prior)
        ax.plot(from_plotted(position, log), height, **_PRIOR_STYLE)
    ax.set(ylim=(0, 1.08), yticks=[])


def _draw_regions(ax: Axes, pairs: np.ndarray, log: np.ndarray) -> None:
    """Smoothed along the draws' principal axes, so that a thin ridge stays thin."""
    dots = [from_plotted(pairs[:: max(1, len(pairs) // 400), k], log[k]) for k in (0, 1)]
    ax.plot(*dots, ".", color="C0", markersize=1, alpha=0.4, rasterized=True)
    centre, spread = pairs.mean(axis=0), pairs.std(axis=0)
    if not np.ptp(pairs, axis=0).all():
        return
    standard = (pairs - centre) / spread
    directions = np.linalg.eigh(standard.T @ standard)[1]
    rotated = standard @ directions
    low, high = np.quantile(rotated, [0.001, 0.999], axis=0)
    margin = 0.1 * (high - low) + 1e-9
    counts, edges = np.histogramdd(rotated, 80, list(zip(low - margin, high + margin, strict=True)))
    density = gaussian_filter(counts, 2.2, mode="constant")
    # The levels enclose these shares of the draws, so smoothing does not inflate the regions.
    order = np.argsort(density, axis=None)[::-1]
    enclosed = np.cumsum(counts.flat[order]) / len(pairs)
    levels = density.flat[order[np.searchsorted(enclosed[:-1], _SHARES)]]
    middles = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    grid = np.stack(middles, axis=-1) @ directions.T * spread + centre
    x, y = (from_plotted(grid[..., k], log[k]) for k in (0, 1))
    for level, opacity in zip(levels, (_OPACITIES[0], 0.47), strict=True):
        ax.contourf(x, y, density, [level, 2 * density.max()], colors="C0", alpha=opacity)
