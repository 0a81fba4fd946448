"""Impedance spectra, alone or with a fitted model's."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._stored import Public
from ..features import DistributionOfRelaxationTimes
from ._axes import axes_grid, scale_axis, single_axes
from ._curves import add_density_bar, draw_curves, draw_points
from ._draws import fitted, simulate_draws
from ._labels import literal


class _SpectrumDisplay(metaclass=Public):
    def __init__(
        self,
        frequency: np.ndarray,
        impedance: np.ndarray,
        spectra: np.ndarray | None = None,
        density: np.ndarray | None = None,
    ) -> None:
        self.frequency = frequency
        self.impedance = impedance
        self.spectra = spectra
        self.density = density

    @classmethod
    def from_spectrum(cls, frequency: ArrayLike, impedance: ArrayLike, **options: Any) -> Self:
        """Plot a measurement alone. Several may share the axes, each with its ``name``.

        Parameters
        ----------
        frequency : array-like of shape (n,) or (n, 1)
            In Hz.
        impedance : array-like, complex of shape (n,) or real of shape (n, 2)
        **options
            As in :meth:`plot`.
        """
        return cls(*_checked(frequency, impedance)).plot(**options)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        n_draws: int | str = "auto",
        random_state: Any = 0,
        **options: Any,
    ) -> Self:
        """Plot a measurement with the simulator's spectra at posterior draws.

        Parameters
        ----------
        estimator : fitted calibrator
            Its simulator maps frequencies in Hz to real and imaginary parts.
        X : array-like of shape (n, 1)
        y : array-like, real of shape (n, 2) or complex of shape (n,)
        n_draws : int or "auto", default="auto"
            Simulations. Those that fail are left out, with a warning. "auto" interpolates 30
            spectra from the runs of ``predict``, and simulates them only where that would err.
        random_state : int, Generator or None, default=0
        **options
            As in :meth:`plot`.
        """
        estimator = fitted(estimator, "posterior_")
        frequency, impedance = _checked(X, y)
        shape = (len(frequency), 2)
        parts, density = simulate_draws(
            estimator, frequency[:, None], shape, n_draws, random_state, n_auto=30
        )
        return cls(frequency, impedance, parts @ [1, 1j], density).plot(**options)

    @abstractmethod
    def plot(self, ax: Any = None) -> Self: ...

    def _stacked(self) -> np.ndarray:
        """The measured spectrum, followed by the simulated ones."""
        return np.vstack([self.impedance, *([] if self.spectra is None else self.spectra)])

    def _draw(self, ax: Axes, x: np.ndarray, y: np.ndarray, name: str | None, **style: Any) -> None:
        """The rows of ``x`` and ``y`` are ordered as in :meth:`_stacked`."""
        x, y = np.broadcast_arrays(x, y)
        if self.density is not None:
            self.lines_ = draw_curves(ax, x[1:], y[1:], self.density)
            style["color"], name = "black", name or "Data"
        draw_points(ax, x[0], y[0], label=None if name is None else literal(name), **style)

    def _finish(self, panels: list[Axes], colorbar: bool) -> Self:
        self.figure_ = panels[0].figure
        if panels[0].get_legend_handles_labels()[0]:
            panels[0].legend(fontsize="small")
        if colorbar and self.density is not None:
            add_density_bar(self.lines_, panels)
        return self


class NyquistDisplay(_SpectrumDisplay):
    """Minus the imaginary part of an impedance over its real part, on equal scales.

    Parameters
    ----------
    frequency, impedance : ndarray of shape (n,)
        The measurement, in order of frequency: Hz, and complex.
    spectra : complex ndarray of shape (n_draws, n), default=None
        Simulations at posterior draws.
    density : ndarray of shape (n_draws,), default=None
        Their posterior density, from 0 to 1.

    Attributes
    ----------
    figure_ : Figure
    ax_ : Axes

    See Also
    --------
    skbattery.plots.BodeDisplay : Draws a spectrum over the frequency.
    skbattery.plots.DrtDisplay : Draws a distribution of relaxation times.

    Examples
    --------
    >>> NyquistDisplay.from_spectrum([1, 10], [2 - 1j, 1 - 0.5j]).ax_.get_ylabel()
    '−Im Z [Ω]'
    """

    def plot(
        self, ax: Any = None, *, name: str | None = None, unit: str = "Ω", colorbar: bool = True
    ) -> Self:
        """Draw on ``ax``, with ``name`` in the legend and the impedance's ``unit`` on the axes."""
        self.ax_ = ax = single_axes(ax)
        z = self._stacked()
        self._draw(ax, z.real, -z.imag, name)
        ax.set(xlabel=f"Re Z [{unit}]", ylabel=f"−Im Z [{unit}]")
        ax.set_aspect("equal", adjustable="datalim")
        for axis in (ax.xaxis, ax.yaxis):
            scale_axis(axis, False, 6)
        return self._finish([ax], colorbar)


class BodeDisplay(_SpectrumDisplay):
    """Modulus and phase of an impedance over frequency.

    Parameters
    ----------
    frequency, impedance, spectra, density
        As for :class:`NyquistDisplay`.

    Attributes
    ----------
    figure_ : Figure
    ax_ : ndarray of Axes of shape (2,)
        Modulus and phase.

    See Also
    --------
    skbattery.plots.NyquistDisplay : Draws a spectrum in the complex plane.

    Examples
    --------
    >>> BodeDisplay.from_spectrum([1, 10], [1 - 1j, 1 + 0j]).ax_[1].lines[0].get_ydata()
    array([-45.,   0.])
    """

    def plot(
        self, ax: Any = None, *, name: str | None = None, unit: str = "Ω", colorbar: bool = True
    ) -> Self:
        """Draw on a pair of axes, or divide one. ``name`` goes into the legend."""
        self.ax_ = upper, lower = axes_grid(ax, (2, 1), (6.0, 5.0))[:, 0]
        for axis in (upper.xaxis, upper.yaxis, lower.xaxis):
            scale_axis(axis, True, 7 if axis is not upper.yaxis else 5)
        z = self._stacked()
        self._draw(upper, self.frequency, np.abs(z), name)
        self._draw(lower, self.frequency, np.angle(z, deg=True), name)
        upper.set_ylabel(f"|Z| [{unit}]")
        upper.tick_params(labelbottom=False)
        lower.set(xlabel="Frequency [Hz]", ylabel="Phase [°]")
        upper.figure.align_ylabels(self.ax_)
        return self._finish([upper, lower], colorbar)


class DrtDisplay(_SpectrumDisplay):
    """The distribution of relaxation times of a spectrum.

    Simulated spectra are smoothed with the strength chosen for the measurement, so that their
    peaks can be compared.

    Parameters
    ----------
    frequency, impedance, spectra, density
        As for :class:`NyquistDisplay`.

    Attributes
    ----------
    figure_ : Figure
    ax_ : Axes
    drt_ : DistributionOfRelaxationTimes
        Fitted to the measurement.

    See Also
    --------
    skbattery.features.DistributionOfRelaxationTimes : Writes a spectrum as a density of RC pairs.

    Examples
    --------
    >>> import numpy as np
    >>> f = np.logspace(-2, 4, 60)
    >>> z = 1 + 2 / (1 + 2j * np.pi * f * 0.01)
    >>> DrtDisplay.from_spectrum(f, z).drt_.peaks([z])[0].round(2)
    array([[0.01, 2.  ]])
    """

    def plot(
        self,
        ax: Any = None,
        *,
        name: str | None = None,
        unit: str = "Ω",
        colorbar: bool = True,
        drt: DistributionOfRelaxationTimes | None = None,
    ) -> Self:
        """Draw on ``ax``. ``drt`` gives other settings than the defaults, and is not changed."""
        transformer = DistributionOfRelaxationTimes() if drt is None else clone(drt)
        self.drt_ = transformer.set_params(frequencies=self.frequency).fit([self.impedance])
        gamma = self.drt_.transform(self._stacked())
        self.ax_ = ax = single_axes(ax)
        scale_axis(ax.xaxis, True, 7)
        scale_axis(ax.yaxis, False, 6)
        self._draw(ax, self.drt_.time_constants_, gamma, name, linestyle="-", marker="none")
        ax.set(xlabel="Time constant τ [s]", ylabel=f"Resistance per unit of ln τ [{unit}]")
        return self._finish([ax], colorbar)


def _checked(frequency: ArrayLike, impedance: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    f, z = np.asarray(frequency, dtype=float), np.asarray(impedance)
    n = f.size
    if f.shape not in ((n,), (n, 1)) or z.shape != ((n,) if np.iscomplexobj(z) else (n, 2)):
        raise ValueError(
            "A spectrum is n frequencies with n complex impedances, or with real and imaginary "
            f"parts of shape (n, 2); got shapes {f.shape} and {z.shape} ({z.dtype})."
        )
    z = z if np.iscomplexobj(z) else z.astype(float) @ [1, 1j]
    if not (n and np.isfinite(z).all() and np.isfinite(f).all() and (f > 0).all()):
        raise ValueError("Frequencies must be positive and impedances finite; drop other rows.")
    order = np.argsort(f.ravel(), kind="stable")
    return f.ravel()[order], z[order]
