"""Tests of whether a fit contradicts the noise model or the prior that it was given."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import stats

from .._statistics.noise_rules import Experiments, Key, Series
from .._statistics.posterior import Posterior, weighted_samples
from .._statistics.prior import latent_map

# A finding must be both unmistakable and large enough to change the conclusions.
_SIGNIFICANCE = 1e-4
_CORRELATION = 0.3
_SIZE_RATIO = 1.3
# A fit that leaves this share of a curve's own standard deviation does not describe it.
_POOR_FIT = 0.7
# A simulated curve that correlates with the measured one by less than this runs against it.
_OPPOSED = -0.5
# Tests within so many kelvin of each other are at one temperature.
_SAME_TEMPERATURE = 5.0


def prior_findings(posterior: Posterior) -> list[str]:
    """An earlier posterior is known from its samples, of which its tails hold too few."""
    samples, weights = weighted_samples(posterior)
    share = weights @ latent_map(posterior.prior).in_fitted_tails(samples, 0.01)
    if share < 0.25:
        return []
    return [
        f"{share:.0%} of the posterior lies in the tails of the earlier posterior that serves as "
        "the prior. Its density is unreliable there, so the evidence may be off by several nats. "
        "Fit all the data together under the first prior."
    ]


def temperature_findings(names: Sequence[str], experiments: Experiments) -> list[str]:
    """Whether activation energies are fitted to tests that all start at one temperature."""
    energies = ", ".join(name for name in names if "activation energy" in name.lower())
    stated = [one.temperature for one in experiments if one.rows is None or len(one.rows)]
    logs = [np.atleast_1d(t[1] if isinstance(t, tuple) else t) for t in stated if t is not None]
    if not energies or len(logs) < len(stated):
        return []
    if np.ptp(starts := [log[0] for log in logs]) > _SAME_TEMPERATURE:
        return []
    lead = f"All tests start at one temperature, {np.mean(starts):.0f} °C"
    if (span := np.ptp(np.concatenate(logs))) <= _SAME_TEMPERATURE:
        finding = f"{lead}, and stay there. They cannot fix an activation energy ({energies})."
    else:
        finding = (
            f"{lead}. An activation energy ({energies}) then rests on a change of {span:.0f} K "
            "within them, which the fit may confuse with that of the state of charge."
        )
    return [f"{finding} Add a test at another temperature before you predict one."]


def name_of(key: Key, experiments: Sequence[str] = (), has_outputs: bool = True) -> str:
    """A curve in words, such as "output 1 of experiment 'slow'"."""
    index, output = key
    if index is None:
        return f"output {output}"
    experiment = f"experiment {experiments[index]!r}" if experiments else f"experiment {index}"
    return f"output {output} of {experiment}" if has_outputs else experiment


def _of_curves(keys: Iterable[Key], among: Sequence[Key], experiments: Sequence[str]) -> str:
    """Such as " of output 0 and output 1", or nothing where there is only one curve."""
    if len(among) == 1:
        return ""
    has_outputs = any(output for _, output in among)
    return " of " + " and ".join(name_of(key, experiments, has_outputs) for key in keys)


def noise_findings(
    series: Sequence[Series], whitened: np.ndarray, n_params: int, experiments: Sequence[str] = ()
) -> list[str]:
    """Each kind of contradiction once, with its remedy. ``whitened`` should be standard normal.

    Thinned series are not tested: they expect smooth residuals of any size.
    """
    figures: dict[str, dict[Key, str]] = {}
    for one in (one for one in series if one.stretch is None):
        for test in (_correlation, _size):
            if fault := test(one, whitened, n_params):
                figures.setdefault(fault[0], {})[one.key] = fault[1]
    keys = [one.key for one in series]
    return [
        f"The residuals{_of_curves(found, keys, experiments)} "
        + text.format(" and ".join(found.values()))
        for text, found in figures.items()
    ]


def poor_fit_error(measured: np.ndarray) -> float:
    """The RMSE at which a fit misses a curve. One that is mostly scatter has no shape to miss."""
    has_shape = len(measured) > 3 and np.diff(measured).std() < measured.std()
    return _POOR_FIT * float(measured.std()) if has_shape else np.inf


def fit_findings(
    curves: Mapping[Key, tuple[np.ndarray, np.ndarray]],
    thinned: Iterable[Key],
    experiments: Sequence[str],
) -> list[str]:
    """Whether the reported parameters fail to describe the data, given (measured, simulated)."""
    opposed, poor = [], []
    for key, (measured, simulated) in curves.items():
        if len(measured) < 10 or np.isinf(too_large := poor_fit_error(measured)):
            continue
        if np.ptp(simulated) and np.corrcoef(measured, simulated)[0, 1] < _OPPOSED:
            opposed.append(key)
        elif key in thinned and np.mean((measured - simulated) ** 2) > too_large**2:
            poor.append(key)
    findings = []
    if opposed:
        findings.append(
            f"The fitted curve{_of_curves(opposed, list(curves), experiments)} rises where the "
            "data fall, or the reverse. Check the sign of the current, which is positive on "
            "discharge, and that of y."
        )
    if poor:
        findings.append(
            f"The fit misses the data{_of_curves(poor, list(curves), experiments)} by about as "
            "much as they vary, or more, so its parameters mean little. Check the parameter set, "
            "the cell's capacity, the initial state and the priors."
        )
    return findings


def step_findings(series: Sequence[Series], y: np.ndarray) -> list[str]:
    """Correlated noise ties close rows together, but a model's error jumps where the data do."""
    findings = []
    for one in series:
        if one.priors.length is None or one.stretch is not None or len(one.entries) < 10:
            continue
        gaps, steps = np.diff(one.position), np.abs(np.diff(y.ravel()[one.entries]))
        sudden = (gaps > 0) & (gaps < 0.01 * np.median(gaps)) & (steps > 10 * np.median(steps))
        if sudden.any():
            first, second = one.position[sudden.argmax() :][:2]
            findings.append(
                f"The data step between the nearly coinciding rows at {first:.9g} and "
                f"{second:.9g}, as where a current switches. Correlated noise takes their errors "
                "as almost equal, so this one step can dominate the fit. Leave out one of them."
            )
    return findings[:1]


def _correlation(series: Series, whitened: np.ndarray, n_params: int) -> tuple[str, str] | None:
    """A finding with a gap for its figure, and that figure."""
    values = whitened[series.entries]
    orders = [values]
    if series.priors.length is None:
        # Where X's first column repeats, as over several cycles, the rows' own order tells more.
        orders.append(whitened[np.sort(series.entries)])
    products = max(float(order[1:] @ order[:-1]) for order in orders)
    # The best run is not the best fit, and misses it by a smooth curve of up to this size.
    if products <= stats.chi2.isf(_SIGNIFICANCE, n_params):
        return None
    lagged = products / float(values @ values)
    if lagged <= max(_CORRELATION, stats.norm.isf(_SIGNIFICANCE) / np.sqrt(len(values))):
        return None
    return (
        "are correlated beyond the noise model (lag-1 correlation {}), so the intervals are too "
        "narrow and the evidence misleads. Use noise=skbattery.noise.ModelError(), or a better "
        "model."
    ), f"{lagged:.3f}"


def _size(series: Series, whitened: np.ndarray, n_params: int) -> tuple[str, str] | None:
    n, squares = len(series.entries), float(np.square(whitened[series.entries]).sum())
    ratio = np.sqrt(squares / n)
    finding, figure = "are {} times the noise's standard deviation.", f"{ratio:.2g}"
    if ratio > _SIZE_RATIO and stats.chi2.sf(squares, n) < _SIGNIFICANCE:
        return (
            f"{finding} Infer it with noise=None or a wider prior, or use a better model.",
            figure,
        )
    # With no more values than parameters, a perfect fit is no surprise.
    if n <= n_params or ratio > _SIZE_RATIO**-2:
        return None
    if stats.chi2.cdf(squares, n - n_params) >= _SIGNIFICANCE:
        return None
    if isinstance(series.priors.scale, float):
        return f"{finding} Infer it with noise=None.", figure
    return (
        f"{finding} That is at the lower end of its prior, on which the evidence now depends. "
        "Widen the prior, or, for data without noise, give noise as a number."
    ), figure
