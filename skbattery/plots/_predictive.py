"""The model's curves at posterior draws, beside the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing, check_array, check_consistent_length

from .._experiments import Curve, curves, experiments_of
from .._stored import Public
from ._axes import axes_grid, scale_axis
from ._curves import add_density_bar, draw_curves, draw_points
from ._draws import fitted, simulate_draws
from ._labels import label_for, unit_of


class PredictiveDisplay(metaclass=Public):
    """The predictive posterior, coloured by density, with the data and their residuals.

    The lower panel shows the data minus the predictive mean. About 95 % of its points should lie
    in the band, which both panels show.

    Parameters
    ----------
    x, y : ndarray of shape (n,)
        The measurements.
    x_model : ndarray of shape (m,)
    curves : ndarray of shape (n_draws, m)
        The simulator's output at posterior draws. Without any, the mean is drawn.
    density : ndarray of shape (n_draws,)
        Their posterior density, from 0 to 1.
    mean, std : ndarray of shape (n,)
        Of the predictive posterior at ``x``, with noise.

    Attributes
    ----------
    figure_ : Figure
    ax_, residual_ax_ : Axes
    lines_ : LineCollection

    See Also
    --------
    skbattery.plots.ValidationDisplay : Draws the errors on left-out tests.
    skbattery.plots.NyquistDisplay : Draws a spectrum in the complex plane.

    Examples
    --------
    >>> from scipy.stats import uniform
    >>> from skbattery import SoberCalibrator
    >>> X, y = [[1.0], [2.0], [3.0]], [2.1, 3.9, 6.0]
    >>> line = SoberCalibrator(lambda X, p: p["a"] * X[:, 0], {"a": uniform(0, 5)}, noise=0.1)
    >>> display = PredictiveDisplay.from_estimator(line.fit(X, y), X, y, ylabel="Voltage [V]")
    >>> display.curves.shape, display.residual_ax_.get_ylabel()
    ((50, 3), 'Residual [V]')
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        *,
        x_model: np.ndarray,
        curves: np.ndarray,
        density: np.ndarray,
        mean: np.ndarray,
        std: np.ndarray,
    ) -> None:
        self.x = x
        self.y = y
        self.x_model = x_model
        self.curves = curves
        self.density = density
        self.mean = mean
        self.std = std

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        test: str | None = None,
        simulator: Any = None,
        corrected: bool | str = "auto",
        X_model: ArrayLike | None = None,
        column: int = 0,
        output: int = 0,
        n_draws: int | str | None = "auto",
        random_state: Any = 0,
        **options: Any,
    ) -> Self:
        """Run the simulator at posterior draws, and plot. Failed runs are left out, with a warning.

        Parameters
        ----------
        estimator : fitted calibrator
            Of a selector or grid search, the best estimator is shown.
        X : array-like of shape (n, n_conditions)
        y : array-like of shape (n,) or (n, n_outputs)
            Training or held-out data. Of several tests, pass one curve's rows, or name a ``test``.
        test : str, default=None
            The name of the experiment whose rows to show. ``output`` then chooses among its curves.
        simulator : callable, default=None
            For a test that the fit has not seen, as in ``predict``.
        corrected : bool or "auto", default="auto"
            As in ``predict``. It moves the mean and the band, and not the draws.
        X_model : array-like of shape (m, n_conditions), default=None
            Where to draw the curves, for a finer grid or a forecast. None is ``X``.
        column, output : int, default=0
            The column of ``X`` and of ``y`` to show.
        n_draws : int, "auto" or None, default="auto"
            Simulations for the curves. "auto" interpolates 50 curves from the runs of ``predict``,
            and simulates them only where that would err. None draws the mean in their place,
            which suits a drive cycle.
        random_state : int, Generator or None, default=0
        **options
            ``ax``, ``xlabel``, ``ylabel``, ``log_x`` and ``colorbar``, as in :meth:`plot`.
        """
        if isinstance(simulator, Mapping):
            simulator = simulator[fitted(estimator, "best_name_", "BasqModelSelector").best_name_]
        estimator = fitted(estimator, "posterior_")
        rows = check_array(X, dtype=np.float64, input_name="X")
        values = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        check_consistent_length(rows, values)
        described = getattr(estimator, "simulator", None) if simulator is None else simulator
        shown = curves(experiments_of(described, rows), values)
        if test is not None:
            shown = [_curve_of(test, output, shown)]
            chosen_rows, output = shown[0].rows, shown[0].entries[0] % values[0].size
            X, rows, values = _safe_indexing(X, chosen_rows), rows[chosen_rows], values[chosen_rows]
        grid = rows if X_model is None else check_array(X_model, dtype=np.float64)
        if grid.shape[1] != rows.shape[1]:
            raise ValueError(f"X_model has {grid.shape[1]} columns, but X has {rows.shape[1]}.")
        for name, index, size in (
            ("column", column, rows[0].size),
            ("output", output, values[0].size),
        ):
            if index not in range(-size, size):
                raise ValueError(f"{name}={index!r}, but the data have only {size}.")
        # Not every estimator's predict has these.
        chosen: dict[str, Any] = {} if simulator is None else {"simulator": simulator}
        chosen |= {} if corrected == "auto" else {"corrected": corrected}
        mean, std = estimator.predict(X, return_std=True, **chosen)
        if mean.size != values.size:
            raise ValueError(f"y has shape {values.shape}, but the model gives {mean.shape}.")
        shape = (len(grid), *mean.shape[1:])
        drawn, density = np.empty((0, *shape)), np.empty(0)
        if n_draws is not None:
            drawn, density = simulate_draws(
                estimator, grid, shape, n_draws, random_state, simulator
            )
        values_per_row = mean[0].size
        values, mean, std = (a.reshape(len(rows), -1)[:, output] for a in (values, mean, std))
        if hasattr(X, "columns"):
            options.setdefault("xlabel", label_for(X.columns[column]))
        heading = y.columns[output] if hasattr(y, "columns") else getattr(y, "name", None)
        if heading is not None:
            options.setdefault("ylabel", label_for(heading))
        if len(shown) == values_per_row or test is not None:
            curve = shown[output if len(shown) > 1 else 0]
            if curve.quantity:
                options.setdefault("ylabel", label_for(curve.quantity))
            if column == 0 and curve.experiment.current is not None:
                options.setdefault("xlabel", "Time [s]")
        return cls(
            rows[:, column],
            values,
            x_model=grid[:, column],
            curves=drawn.reshape(len(drawn), len(grid), values_per_row)[:, :, output],
            density=density,
            mean=mean,
            std=std,
        ).plot(**options)

    def plot(
        self,
        ax: Any = None,
        *,
        xlabel: str = "X",
        ylabel: str = "y",
        log_x: bool = False,
        colorbar: bool = True,
    ) -> Self:
        """Draw both panels.

        Parameters
        ----------
        ax : Axes or pair of Axes, default=None
            A single one is divided.
        xlabel, ylabel : str
            With the unit in closing brackets. By default, the names of pandas columns, or else
            those that the simulator describes.
        log_x : bool, default=False
        colorbar : bool, default=True
        """
        panels = axes_grid(ax, (2, 1), (6.5, 5.0), height_ratios=[5, 2])[:, 0]
        self.ax_, self.residual_ax_ = upper, lower = panels
        self.figure_ = upper.figure
        if not lower.get_shared_x_axes().joined(upper, lower):
            lower.sharex(upper)
        if log_x:
            scale_axis(upper.xaxis, True, 7)
        order = np.argsort(self.x_model, kind="stable")
        self.lines_ = draw_curves(upper, self.x_model[order], self.curves[:, order], self.density)
        points = draw_points(upper, self.x, self.y, color="black", label="Data")
        order = np.argsort(self.x, kind="stable")
        reach = 1.96 * self.std[order]
        band = lower.fill_between(
            self.x[order], -reach, reach, color="0.85", label="Mean ± 1.96 deviations"
        )
        centre = self.mean[order]
        upper.fill_between(self.x[order], centre - reach, centre + reach, color="0.85", zorder=0)
        lower.axhline(0, color="0.4", linewidth=0.8)
        draw_points(lower, self.x, self.y - self.mean, color="black")
        model = Line2D([], [], color=self.lines_.cmap(0.6), label="Posterior draws")
        if not len(self.curves):
            (model,) = upper.plot(self.x[order], centre, linewidth=0.8, zorder=4, label="Mean")
        upper.legend(handles=[points, model, band], fontsize="small", loc=self._free_corner())
        upper.set_ylabel(ylabel)
        upper.tick_params(labelbottom=False)
        lower.set(xlabel=xlabel, ylabel=f"Residual{unit_of(ylabel)}")
        scale_axis(lower.yaxis, False, 4)
        self.figure_.align_ylabels(panels)
        if colorbar and len(self.curves):
            add_density_bar(self.lines_, list(panels))
        return self

    def _free_corner(self) -> str:
        """Matplotlib's own choice does not see a collection of lines."""
        x, y = np.broadcast_arrays(self.x_model, self.curves)
        points = np.column_stack([np.append(x, self.x), np.append(y, self.y)])
        self.ax_.get_ylim()  # Settles the limits that the transform depends on.
        across, up = (self.ax_.transScale + self.ax_.transLimits).transform(points).T
        covered = {
            f"{height} {side}": np.sum(at_height & at_side)
            for height, at_height in (("upper", up > 0.7), ("lower", up < 0.3))
            for side, at_side in (("right", across > 0.5), ("left", across < 0.5))
        }
        return min(covered, key=covered.__getitem__)


def _curve_of(test: str, output: int, found: list[Curve]) -> Curve:
    if not (own := [curve for curve in found if curve.experiment.name == test]):
        names = [name for name in dict.fromkeys(one.experiment.name for one in found) if name]
        raise ValueError(f"X holds no rows of a test named {test!r}, but only of {names}.")
    if output not in range(-len(own), len(own)):
        raise ValueError(f"output={output!r}, but the test {test!r} has only {len(own)}.")
    return own[output]
