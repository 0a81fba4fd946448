"""A whole GITT as a table over the state of charge."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base import validation
from .._calibration import DirectCalibrator
from .._population import fit_each
from .._stored import published
from ..models._thevenin.dynamics import DIFFUSION_TIME, STEADY_LEAD
from ..models._thevenin.table import DIFFUSION, OCV
from ..noise import ModelError
from .model import PulseCircuit
from .pulses import PulseRecord, polarity, pulses_of

if TYPE_CHECKING:
    import pandas as pd

# Only the posteriors are wanted, for which the evidence may be this rough.
_TOL = 0.3
_N_DRAWS = 2000
# A diffusion time is determined if its 95 % interval spans less than this factor.
_DETERMINED = 10.0
# A needless RC pair can pass for fast diffusion. So many pulses must favour one by so many nats.
_N_TRIED, _CLEAR_EVIDENCE = 4, 5.0
# A pulse averages the diffusion time over the charge that it moves. So the result belongs to a
# place that is uncertain by this share of a pulse. So many pulses each way give the slope there.
_SMEAR, _N_NEIGHBOURS = 0.2, 2
# Short rests leave the gradients of earlier pulses. They add this multiple of the surface's lag in
# pulses, up to a lag beyond which the slope says nothing.
_OF_LAG, _LONGEST_LAG = 1.2, 1.0


@published
def fit_gitt(
    measurement: Any,
    *,
    radius: float | None = None,
    capacity: float | None = None,
    n_rc: int | str = "auto",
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
    n_rc : int or "auto", default="auto"
        RC pairs, for the electrolyte and whatever else is faster than a fifth of the pulse. "auto"
        takes one if the evidence of four pulses clearly asks for it, and otherwise none.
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
        the diffusion time within a factor of ten. ``RC pairs``, ``RMSE [V]`` and ``converged``
        are its fit's.

    See Also
    --------
    skbattery.plots.GittDisplay : Draws the table.

    Examples
    --------
    >>> from skbattery.datasets import fetch_gitt_three_electrode
    >>> table = fit_gitt(fetch_gitt_three_electrode("positive"), radius=5e-6)  # doctest: +SKIP
    """
    import pandas as pd

    if n_rc != "auto":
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

    seed, fits = validation.draw_seed(random_state), {}
    if isinstance(n_rc, str):
        n_rc, fits = _trial(pulses, seed, n_jobs)
    fits |= _fitted({n: one for n, one in pulses.items() if n not in fits}, n_rc, seed, n_jobs)
    fits = dict(sorted(fits.items()))

    draws = {number: fit.posterior_.to_dataframe(_N_DRAWS, seed) for number, fit in fits.items()}
    rng = np.random.default_rng(seed)
    times = pd.DataFrame({n: _diffusion_times(fits[n], draws[n], rng) for n in fits})
    times = _smeared(times, pulses, rng)
    rows = [_row(fits[n], draws[n], times[n], sign, radius, level) for n in fits]
    table = pd.DataFrame(rows, index=pd.Index(fits, name="pulse"))
    table.insert(table.shape[1] - 2, "determined", _is_determined(times))
    table.insert(table.shape[1] - 2, "RC pairs", n_rc)
    charge = np.array([pulse.after.charge for pulse in pulses.values()]) - fullest
    table.insert(0, "Charge [A.h]", charge)
    table.insert(0, "SoC", 1 - charge / (capacity or emptiest - fullest))
    if rough := table.index[~table["converged"]].tolist():
        message = f"The fits of pulse(s) {rough} have not converged, so their intervals are rough."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return table


def _fitted(
    pulses: Mapping[int, PulseRecord], n_rc: int, seed: int, n_jobs: int | None
) -> dict[int, Any]:
    jobs: dict[int, Any] = {}
    for number, pulse in pulses.items():
        circuit, n_bins = PulseCircuit(pulse, n_rc), len(pulse.time)
        noise = ModelError(n_readings=n_bins, log=False)
        calibrator = DirectCalibrator(circuit, circuit.prior(), noise, tol=_TOL, verbose=False)
        jobs[number] = calibrator, np.arange(n_bins)[:, None], pulse.voltage
    return fit_each(jobs, seed, n_jobs, "pulse")


def _trial(
    pulses: Mapping[int, PulseRecord], seed: int, n_jobs: int | None
) -> tuple[int, dict[int, Any]]:
    """Whether a few pulses across the test ask for an RC pair, as 0 or 1, and those fits."""
    numbers = [part[len(part) // 2] for part in np.array_split([*pulses], _N_TRIED) if len(part)]
    fits = [_fitted({int(n): pulses[n] for n in numbers}, n_rc, seed, n_jobs) for n_rc in (0, 1)]
    without, with_pair = (sum(fit.log_evidence_ for fit in each.values()) for each in fits)
    n_rc = int(with_pair - without > _CLEAR_EVIDENCE)
    return n_rc, fits[n_rc]


def _diffusion_times(fit: Any, draws: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """A flat curve shows no diffusion. A fit there would read it from the drift of R0."""
    if fit.simulator.is_flat:
        return fit.prior[DIFFUSION_TIME].rvs(len(draws), random_state=rng)
    return draws[DIFFUSION_TIME].to_numpy()


def _is_determined(times: pd.DataFrame) -> pd.Series:
    return times.quantile(0.975) < _DETERMINED * times.quantile(0.025)


def _smeared(
    times: pd.DataFrame, pulses: Mapping[int, PulseRecord], rng: np.random.Generator
) -> pd.DataFrame:
    """Draws of each pulse's diffusion time, widened by as much as it changes within the pulse."""
    numbers = range(times.columns.min(), times.columns.max() + 1)
    known = times.median().where(_is_determined(times))
    steps = np.log(known).reindex(numbers).diff()
    slope = steps.rolling(2 * _N_NEIGHBOURS + 1, center=True, min_periods=1).median().fillna(0.0)
    periods = [pulses[n].after.time - pulses[n].begins for n in times.columns]
    lag = (STEADY_LEAD * known / periods).clip(upper=_LONGEST_LAG).fillna(0.0)
    spread = slope[times.columns] * np.hypot(_SMEAR, _OF_LAG * lag)
    return times * np.exp(spread.to_numpy() * rng.normal(size=times.shape))


def _row(
    fit: Any, draws: pd.DataFrame, tau: pd.Series, sign: int, radius: float | None, level: float
) -> dict[str, Any]:
    circuit = fit.simulator
    quantities = {
        OCV: sign * circuit.open_circuit({name: draws[[name]].to_numpy() for name in draws}),
        "Resistance [Ohm]": draws.filter(regex=r"^R\d").sum(axis=1),
        DIFFUSION: tau,
    }
    if radius is not None:
        quantities["Diffusivity [m2.s-1]"] = radius**2 / tau
    row: dict[str, Any] = {"Current [A]": circuit.pulse.amperes}
    for name, values in quantities.items():
        found = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2])
        row |= zip([name, f"{name} low", f"{name} high"], found, strict=True)
    rmse = float(np.sqrt(np.mean(fit.residuals_**2)))
    return row | {"RMSE [V]": rmse, "converged": fit.converged_}
