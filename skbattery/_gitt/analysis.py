"""A whole GITT as a table over the state of charge."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base import validation
from .._calibration import DirectCalibrator
from .._population import fit_each
from .._stored import published
from ..models._thevenin.dynamics import DIFFUSION_TIME
from ..models._thevenin.table import DIFFUSION, OCV
from ..noise import ModelError
from .model import PulseCircuit
from .pulses import polarity, pulses_of

if TYPE_CHECKING:
    import pandas as pd

# Only the posteriors are wanted, for which the evidence may be this rough.
_TOL = 0.3
_N_DRAWS = 2000
# A diffusion time is determined if its 95 % interval spans less than this factor.
_DETERMINED = 10.0


@published
def fit_gitt(
    measurement: Any,
    *,
    radius: float | None = None,
    capacity: float | None = None,
    n_rc: int = 1,
    level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> pd.DataFrame:
    """Find the open-circuit voltage, the resistance and the diffusion time at each pulse of a GITT.

    Each pulse, with the rest after it, is fitted by a :class:`~skbattery.models.TheveninCircuit`
    with diffusion. The pulses need not be short, nor the rests complete. See :doc:`/howto/gitt`.

    Parameters
    ----------
    measurement : measurement
        A whole test, as from :func:`skbattery.io.read_cycling`. Its voltage is that of a cell, or
        the potential of either electrode.
    radius : float, default=None
        That of the particles, in m. It adds the diffusivity.
    capacity : float, default=None
        In A·h. The state of charge is 1 where the cell is fullest in this test. With None, it is 0
        where the cell is emptiest.
    n_rc : int, default=1
        RC pairs, for the electrolyte and whatever else is faster than a fifth of the pulse.
    level : float, default=0.95
        The probability within each interval.
    n_jobs : int, default=None
        Pulses that are fitted at a time, as in joblib. The result does not depend on it.
    random_state : int, Generator, RandomState or None, default=None

    Returns
    -------
    DataFrame
        One row for each pulse, by its number. ``SoC`` and ``Charge [A.h]``, which counts from the
        fullest state, are those at its end, and ``Current [A]`` is its mean. The medians
        ``Open-circuit voltage [V]``, ``Resistance [Ohm]``, ``Diffusion time [s]`` and
        ``Diffusivity [m2.s-1]`` each have an interval, in columns that end in ``low`` and ``high``.
        The resistance is the sum of ``R0`` and the pairs'. ``determined`` says that the pulse fixes
        the diffusion time within a factor of ten. ``RMSE [V]`` and ``converged`` are its fit's.

    See Also
    --------
    skbattery.plots.GittDisplay : Draws the table.

    Examples
    --------
    >>> from skbattery.datasets import fetch_gitt_three_electrode
    >>> table = fit_gitt(fetch_gitt_three_electrode("positive"), radius=5e-6)  # doctest: +SKIP
    """
    import pandas as pd

    validation.check_integer("n_rc", n_rc, 0, 3)
    for name, value in [("radius", radius), ("capacity", capacity)]:
        if value is not None:
            validation.check_positive(name, value)
    if radius is not None and radius > 1e-3:
        raise ValueError(f"radius must be in m, such as 5e-6 for 5 µm; got {radius!r}.")
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1; got {level!r}.")
    sign = polarity(measurement)
    pulses, (fullest, emptiest) = pulses_of(measurement, sign)

    jobs = {}
    for number, pulse in pulses.items():
        circuit, n_bins = PulseCircuit(pulse, n_rc), len(pulse.time)
        noise = ModelError(n_readings=n_bins, log=False)
        calibrator = DirectCalibrator(circuit, circuit.prior(), noise, tol=_TOL,  verbose=False)
        jobs[number] = calibrator, np.arange(n_bins)[:, None], pulse.voltage
    seed = validation.draw_seed(random_state)
    fits = fit_each(jobs, seed, n_jobs, "pulse")

    table = pd.DataFrame(
        [_row(fit, sign, radius, level, seed) for fit in fits.values()],
        index=pd.Index(fits, name="pulse"),
    )
    charge = np.array([pulse.after.charge for pulse in pulses.values()]) - fullest
    table.insert(0, "Charge [A.h]", charge)
    table.insert(0, "SoC", 1 - charge / (capacity or emptiest - fullest))
    if rough := table.index[~table["converged"]].tolist():
        message = f"The fits of pulse(s) {rough} have not converged, so their intervals are rough."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return table


def _row(fit: Any, sign: int, radius: float | None, level: float, seed: int) -> dict[str, Any]:
    circuit, draws = fit.simulator, fit.posterior_.to_dataframe(_N_DRAWS, seed)
    pulse, tau = circuit.pulse, draws[DIFFUSION_TIME]
    quantities = {
        OCV: sign * circuit.open_circuit({name: draws[[name]].to_numpy() for name in draws}),
        "Resistance [Ohm]": draws.filter(regex=r"^R\d").sum(axis=1),
        DIFFUSION: tau,
    }
    if radius is not None:
        quantities["Diffusivity [m2.s-1]"] = radius**2 / tau
    row: dict[str, Any] = {"Current [A]": pulse.amperes}
    for name, values in quantities.items():
        found = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2])
        row |= zip([name, f"{name} low", f"{name} high"], found, strict=True)
    return row | {
        "determined": bool(tau.quantile(0.975) < _DETERMINED * tau.quantile(0.025)),
        "RMSE [V]": float(np.sqrt(np.mean(fit.residuals_**2))),
        "converged": fit.converged_,
    }
