"""A posterior's correlations as a coloured table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._stored import Public
from ._axes import single_axes
from ._draws import N_SAMPLES, columns_of, posterior_of, to_plotted
from ._labels import Labels, label_for

_MOST_ANNOTATED = 15


class CorrelationDisplay(metaclass=Public):
    """A correlation matrix. Pairs near +1 or -1 are interchangeable within their error bars.

    Parameters
    ----------
    correlation : ndarray of shape (n_params, n_params)
    names : sequence of str

    Attributes
    ----------
    figure_ : Figure
    ax_ : Axes
    im_ : AxesImage

    See Also
    --------
    skbattery.plots.CornerDisplay : Draws a posterior, pair by pair.

    Examples
    --------
    >>> display = CorrelationDisplay([[1, -0.8], [-0.8, 1]], ["R [Ohm]", "tau [s]"]).plot()
    >>> display.ax_.texts[1].get_text()
    '−0.80'
    """

    def __init__(self, correlation: Any, names: Sequence[str]) -> None:
        self.correlation = correlation
        self.names = names

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, parameters: Sequence[str] | None = None, **options: Any
    ) -> Self:
        """Plot the correlations in the scales of the corner plot and of ``summary()``.

        Parameters with a logarithmic prior enter by their logarithm, whereas
        ``posterior_.correlation`` is that of the physical values.

        Parameters
        ----------
        estimator : fitted estimator or Posterior
        parameters : sequence of str, default=None
            Those to show, in this order. None shows all.
        **options
            ``ax``, ``labels`` and ``colorbar``, as in :meth:`plot`.
        """
        posterior = posterior_of(estimator)
        columns = columns_of(posterior.names, parameters)
        values = to_plotted(posterior.sample(4 * N_SAMPLES, 0), posterior.log_scale)[:, columns]
        correlation = np.atleast_2d(np.corrcoef(values, rowvar=False))
        return cls(correlation, [posterior.names[j] for j in columns]).plot(**options)

    def plot(self, ax: Any = None, *, labels: Labels = None, colorbar: bool = True) -> Self:
        """Draw the matrix.

        Parameters
        ----------
        ax : Axes, default=None
        labels : dict of str to str, default=None
            Labels in place of parameter names.
        colorbar : bool, default=True
        """
        n, matrix = len(self.names), np.asarray(self.correlation, dtype=float)
        if matrix.shape != (n, n):
            raise ValueError(f"correlation has shape {matrix.shape}, but there are {n} names.")
        texts = [label_for(name, labels, 24, unit=False) for name in self.names]
        longest = max(len(line) for text in texts for line in text.split("\n"))
        side = max(0.6 * n, 2.4) + 0.08 * longest + 0.4
        self.ax_ = ax = single_axes(ax, (side + 1.0, side))
        self.figure_ = ax.figure
        self.im_ = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
        ax.set_xticks(range(n), texts, rotation=90 if longest > 6 else 0, fontsize="small")
        ax.set_yticks(range(n), texts, fontsize="small")
        if n <= _MOST_ANNOTATED:
            for (i, j), value in np.ndenumerate(matrix):
                colour = "white" if abs(value) > 0.6 else "black"
                text = f"{value:z.2f}".replace("-", "−")
                ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
        if colorbar:
            self.figure_.colorbar(self.im_, ax=ax, label="Correlation", ticks=[-1, -0.5, 0, 0.5, 1])
        return self
