"""The results of a GITT over the state of charge."""

from __future__ import annotations

from typing import Any, Self

from ..._stored import Public
from .._axes import axes_grid, scale_axis

_OCV, _RESISTANCE = "Open-circuit voltage [V]", "Resistance [Ohm]"
_TIME, _DIFFUSIVITY = "Diffusion time [s]", "Diffusivity [m2.s-1]"


class GittDisplay(metaclass=Public):
    """The open-circuit voltage, the resistance and the diffusion of each pulse, with intervals.

    The last panel has the diffusivity if the table does, and else the diffusion time. A hollow
    mark there is a pulse that does not determine it.

    Parameters
    ----------
    table : DataFrame
        From :func:`skbattery.fit_gitt`.

    Attributes
    ----------
    figure_ : Figure
    ax_ : ndarray of Axes of shape (3,)

    See Also
    --------
    skbattery.fit_gitt : Analyses a whole GITT.

    Examples
    --------
    >>> from skbattery import fit_gitt
    >>> GittDisplay(fit_gitt(measurement)).plot()  # doctest: +SKIP
    """

    def __init__(self, table: Any) -> None:
        self.table = table

    def plot(self, ax: Any = None) -> Self:
        """Draw three panels, in a new figure or on the axes that ``ax`` holds."""
        table, columns = self.table, set(getattr(self.table, "columns", ()))
        names = _OCV, _RESISTANCE, _DIFFUSIVITY if _DIFFUSIVITY in columns else _TIME
        needed = {name + end for name in names for end in ("", " low", " high")}
        if lacking := sorted((needed | {"SoC", "Current [A]", "determined"}) - columns):
            raise ValueError(f"The table must come from fit_gitt, but it lacks {lacking}.")
        self.ax_ = axes_grid(ax, (1, 3), (11.0, 3.5)).ravel()
        self.figure_ = self.ax_[0].figure
        is_discharge = table["Current [A]"] > 0
        ways = [("Discharge", "C0", table[is_discharge]), ("Charge", "C1", table[~is_discharge])]
        for panel, name in zip(self.ax_, names, strict=True):
            for label, colour, pulses in (way for way in ways if len(way[2])):
                is_known = pulses["determined"] | (name != names[-1])
                for rows, face, alpha in [(is_known, colour, 1.0), (~is_known, "white", 0.45)]:
                    soc, low, median, high = (
                        pulses.loc[rows, key]
                        for key in ("SoC", f"{name} low", name, f"{name} high")
                    )
                    style = {"color": colour, "alpha": alpha}
                    panel.vlines(soc, low, high, linewidth=0.9, **style)
                    text = label if face == colour else None
                    panel.plot(soc, median, "o", markersize=4, mfc=face, label=text, **style)
            scale_axis(panel.yaxis, name != _OCV)
            panel.set(xlabel="State of charge", ylabel=name)
        self.ax_[0].legend(fontsize="small", frameon=False)
        return self
