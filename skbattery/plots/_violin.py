"""One parameter's posterior under several conditions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from matplotlib.patches import Patch

from .._stored import Public
from ._axes import scale_axis, single_axes
from ._draws import N_SAMPLES, columns_of, from_plotted, outline, posterior_of, to_plotted
from ._labels import Labels, label_for


class ViolinDisplay(metaclass=Public):
    """A parameter's posteriors side by side, each with its median and 95 % interval.

    Parameters
    ----------
    samples : dict
        From each condition to draws of shape (n_samples,), or to a dict of them by model.
    parameter : str
    log_scale : bool, default=False

    Attributes
    ----------
    figure_ : Figure
    ax_ : Axes

    See Also
    --------
    skbattery.plots.CornerDisplay : Draws a posterior, pair by pair.

    Examples
    --------
    >>> import numpy as np
    >>> draws = np.random.default_rng(0).lognormal(-32, 0.3, 2000)
    >>> display = ViolinDisplay({"17 µm": draws, "80 µm": 2 * draws}, "D [m2.s-1]", True)
    >>> display.plot(xlabel="Thickness").ax_.get_ylabel()
    'D [m² s⁻¹]'
    """

    def __init__(self, samples: Mapping[Any, Any], parameter: str, log_scale: bool = False) -> None:
        self.samples = samples
        self.parameter = parameter
        self.log_scale = log_scale

    @classmethod
    def from_estimators(cls, estimators: Mapping[Any, Any], parameter: str, **options: Any) -> Self:
        """Plot one parameter of several fits.

        Parameters
        ----------
        estimators : dict
            From each condition to a fitted estimator or Posterior, or to a dict of them by model,
            such as ``{"17 µm": {"SPM": spm, "DFN": dfn}, ...}``.
        parameter : str
        **options
            ``ax``, ``labels`` and ``xlabel``, as in :meth:`plot`.
        """
        if not isinstance(estimators, Mapping) or not estimators:
            raise ValueError("estimators must be a dict from each condition to its fit.")
        logs = []

        def draws(source: Any) -> Any:
            if isinstance(source, Mapping):
                return {key: draws(inner) for key, inner in source.items()}
            posterior = posterior_of(source)
            (column,) = columns_of(posterior.names, parameter)
            logs.append(posterior.log_scale[column])
            return posterior.sample(N_SAMPLES, 0)[:, column]

        samples = draws(estimators)
        return cls(samples, parameter, all(logs)).plot(**options)

    def plot(self, ax: Any = None, *, labels: Labels = None, xlabel: str = "") -> Self:
        """Draw the violins.

        Parameters
        ----------
        ax : Axes, default=None
        labels : dict of str to str, default=None
            Labels in place of the names of the parameter, the conditions and the models.
        xlabel : str, default=""
        """
        groups = [g if isinstance(g, Mapping) else {None: g} for g in self.samples.values()]
        models = list(dict.fromkeys(model for group in groups for model in group))
        inches = max(5.0, 1.8 + len(groups) * max(1.1, 0.35 * len(models)))
        self.ax_ = ax = single_axes(ax, (inches, 4.0))
        self.figure_ = ax.figure
        scale_axis(ax.yaxis, self.log_scale, 6)
        width = 0.8 / len(models)
        for position, group in enumerate(groups):
            for model, draws in group.items():
                k = models.index(model)
                centre = position - 0.4 + (k + 0.5) * width
                values, height = outline(to_plotted(draws, self.log_scale))
                sides = centre - 0.45 * width * height, centre + 0.45 * width * height
                values = from_plotted(values, self.log_scale)
                ax.fill_betweenx(values, *sides, color=f"C{k}", alpha=0.6)
                interval = np.quantile(draws, [0.025, 0.5, 0.975])
                ax.plot([centre] * 3, interval, "k.-", linewidth=1, markevery=[1], markersize=4)
        ax.set_xticks(range(len(groups)), [label_for(name, labels, 12) for name in self.samples])
        ax.set(xlim=(-0.5, len(groups) - 0.5), xlabel=xlabel)
        ax.set_ylabel(label_for(self.parameter, labels))
        if handles := [
            Patch(color=f"C{k}", alpha=0.6, label=label_for(model, labels))
            for k, model in enumerate(models)
            if model is not None
        ]:
            options = {"frameon": False, "fontsize": "small", "ncols": min(len(handles), 4)}
            ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), **options)
        return self
