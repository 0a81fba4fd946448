"""Turn a user's ``noise`` into one rule for each independent series of measurements."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from .._experiments import (
    Curve,
    ExperimentDescription,
    Key,
    curves,
    from_labels,
    is_built_in,
    is_joint,
    step_starts,
)
from .._stored import stored
from ..noise import Correlated, ModelError, PerExperiment, Relative
from .marginals import ScipyMarginal, as_marginal, is_distribution
from .thinning import LENGTH, WHITE, Readings, Thinning, is_logarithmic

_USUAL_READINGS, _MAX_READINGS = 20, 1000
# An unknown scale is at least this share of the curve's own deviation. A test from which the model
# took a curve would seem free of error, and fix parameters far too closely. So it is taken to be
# missed as a good model misses any other.
_LEAST_SCALE, _LEAST_BUILT_IN = 1e-6, 0.1
_RELATIVE_SCALE = stats.loguniform(1e-6, 10)

# A known value, or the prior of an unknown one.
Quantity = float | ScipyMarginal
Experiments = Sequence[ExperimentDescription]
ONE_TEST: Experiments = (ExperimentDescription(),)


@stored
@dataclass(frozen=True)
class NoisePriors:
    """What is known of one series' noise. Without ``length``, its errors are independent.

    With ``thinning``, they are the errors of its readings and not of its rows.
    """

    scale: Quantity
    length: Quantity | None = None
    white: Quantity = 1.0
    thinning: Thinning | None = None


@stored
@dataclass(frozen=True, eq=False)
class Series:
    """Entries of the flattened ``y``, ordered along ``position``, that share one noise process.

    The deviation of an entry is its ``weight`` times the series' scale. In a thinned series, the
    entries of one ``stretch`` share a reading in proportion to their ``extent``. An entry that
    stands for many rows has the variance of those about it as its ``scatter``.
    """

    key: Key
    entries: np.ndarray
    position: np.ndarray
    weight: np.ndarray
    priors: NoisePriors
    stretch: np.ndarray | None = None
    extent: np.ndarray | None = None
    scatter: np.ndarray | None = None

    def subset(self, chosen: np.ndarray) -> Series:
        """The entries that a mask or indices choose."""
        columns = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **columns)

    def readings(self) -> tuple[Readings, float]:
        """Those of a thinned series, and what its scatter adds to their sum of squares."""
        assert self.stretch is not None and self.extent is not None
        assert isinstance(self.priors.length, float)
        readings = Readings(self.position, self.stretch, self.extent, self.priors.length)
        scatter = 0.0 if self.scatter is None else self.scatter / self.weight**2
        return readings, readings.squares_of(scatter)

    def with_readings(self, factor: float) -> Series:
        """A thinned series with this multiple of its stretches."""
        if (thinning := self.priors.thinning) is None:
            return self
        thinning = replace(thinning, n_stretches=max(int(factor * thinning.n_stretches), 1))
        stretch, extent = thinning.assign(self.position)
        is_condensed = self.scatter is not None  # Its rows no longer show what they stand for.
        return replace(self, stretch=stretch, extent=self.extent if is_condensed else extent)


def split_into_series(
    noise: Any,
    X: np.ndarray,
    y: np.ndarray,
    known: Mapping[Key, NoisePriors] | None = None,
    strict: bool = True,
    n_held_out: int = 0,
    experiments: Experiments = ONE_TEST,
) -> list[Series]:
    """Apply ``noise`` to data with ``y`` of shape (n, n_outputs), from these ``experiments``.

    Default priors depend on the data; those in ``known`` stay as an earlier fit set them.
    ``strict`` refuses data that would have a singular covariance. The last ``n_held_out`` rows are
    those that the earlier fit has not seen. Values that are NaN belong to no series.
    """
    experiments = labelled(noise, experiments, X, y)
    found = curves(experiments, y)
    if is_joint(experiments) and _is_shared(noise, experiments):
        found = _by_output(found)
    found = [measured for one in found if len((measured := _measured(one, y)).rows)]
    if is_per_row(noise, *y.shape):
        deviations = _deviations(noise, y.shape)
        return [series_of(1.0, X, y, one, weight=deviations.flat[one.entries]) for one in found]
    series = []
    for curve in found:
        model, priors = model_of(noise, curve.key[0]), (known or {}).get(curve.key)
        held_out = curve.rows >= len(X) - n_held_out
        series.append(one := series_of(model, X, y, curve, priors, held_out, is_part=bool(known)))
        if strict and not (one.weight > 0).all():
            raise ValueError("y holds zeros, which relative noise takes as exact. Set a floor.")
        if strict and one.priors.white == 0 and (np.diff(one.position) == 0).any():
            raise ValueError(
                "Correlated(white=0) makes rows at the same position identical, and X repeats "
                "some. Leave white at None."
            )
    return series


def series_of(
    model: Any,
    X: np.ndarray,
    y: np.ndarray,
    curve: Curve,
    priors: NoisePriors | None = None,
    held_out: np.ndarray | None = None,
    *,
    weight: np.ndarray | None = None,
    is_part: bool = False,
) -> Series:
    """One curve under one noise model. If it ``is_part`` of the data, outputs may be missing."""
    own, values = X[curve.rows], y.flat[curve.entries]
    if isinstance(model, ModelError):
        if priors is None or priors.thinning is None:
            priors = _model_error_priors(model, X, y, curve, priors)
        held_out = np.zeros(len(own), dtype=bool) if held_out is None else held_out
        return _thinned(model, curve.key, curve.entries, own, values, priors, held_out)
    correlated = model if isinstance(model, Correlated) else None
    position = own[:, 0] if correlated is None else _position(model, own, model.log)
    scale = correlated.scale if correlated else model
    if weight is None:
        weight, scale = _weight_and_scale(scale, X, y, curve)
    is_whole = not is_part or curve.experiment.outputs is None
    scale = _of_output(scale, curve.key[1], curve.n_outputs, exactly=is_whole)
    priors = priors or _priors(scale, correlated, values, position)
    series = Series(curve.key, curve.entries, position, weight, priors)
    return series.subset(np.argsort(position, kind="stable"))


def labelled(noise: Any, experiments: Experiments, X: np.ndarray, y: np.ndarray) -> Experiments:
    """The simulator's experiments, unless ``PerExperiment`` says that rows were stacked by hand."""
    if not isinstance(noise, PerExperiment):
        return experiments
    if not isinstance(noise.noises, list | tuple | np.ndarray):
        raise TypeError(f"PerExperiment takes a list of noise models; got {noise.noises!r}.")
    if is_joint(experiments):
        return experiments
    # An index beyond the list is refused before a test is made for every number below it.
    if X.shape[1] > 2 and X[:, -1].max() % 1 == 0:
        model_of(noise, max(int(X[:, -1].max()), 0))
    if y[0].size > 1 or (by_hand := from_labels(X, experiments[0])) is None:
        raise ValueError(
            "PerExperiment needs stacked data: a 1-D y, and the output and experiment index in "
            "the last two columns of X. JointSimulator.stack makes them."
        )
    return by_hand


def model_of(noise: Any, experiment: int | None) -> Any:
    if not isinstance(noise, PerExperiment):
        return noise
    assert experiment is not None
    if experiment >= len(noise.noises):
        raise ValueError(
            f"X holds experiment {experiment}, but PerExperiment has only {len(noise.noises)} "
            "noise models. Give one per experiment."
        )
    return noise.noises[experiment]


def within(series: Sequence[Series], entries: np.ndarray) -> list[Series]:
    """The series of data that hold only these entries, which are sorted."""
    return [
        replace(one.subset(kept), entries=np.searchsorted(entries, one.entries[kept]))
        for one in series
        if (kept := np.isin(one.entries, entries)).any()
    ]


def is_per_row(noise: Any, n_rows: int, n_outputs: int) -> bool:
    """Whether ``noise`` is an array that belongs to particular rows."""
    if isinstance(noise, str | Mapping) or not hasattr(noise, "__len__") or np.ndim(noise) == 0:
        return False
    return len(noise) == n_rows and (np.ndim(noise) == 2 or n_rows != n_outputs)


def _is_shared(noise: Any, experiments: Experiments) -> bool:
    """Independent errors are those of one sensor, in all tests that measure the same things."""
    is_independent = not isinstance(noise, PerExperiment | ModelError | Correlated)
    return is_independent and len({one.quantities for one in experiments} - {()}) < 2


def _by_output(found: Sequence[Curve]) -> list[Curve]:
    """Each output of all experiments as one curve, of one experiment that holds all rows."""
    rows, outputs = np.hstack([[one.rows, np.full_like(one.rows, one.key[1])] for one in found])
    if any(one.experiment.outputs is None for one in found):
        whole = ExperimentDescription()
    else:
        whole = ExperimentDescription(rows=rows, outputs=outputs)
    entries, n_outputs = np.hstack([one.entries for one in found]), int(outputs.max()) + 1
    masks = {j: outputs == j for j in np.unique(outputs).tolist()}
    return [
        Curve((None, j), np.sort(rows[own]), np.sort(entries[own]), n_outputs, whole)
        for j, own in masks.items()
    ]


def _measured(curve: Curve, y: np.ndarray) -> Curve:
    kept = ~np.isnan(y.flat[curve.entries])
    return replace(curve, rows=curve.rows[kept], entries=curve.entries[kept])


def _position(model: Correlated | ModelError, X: np.ndarray, log: Any) -> np.ndarray:
    name, columns = type(model).__name__, range(-X.shape[1], X.shape[1])
    if not isinstance(model.column, numbers.Integral) or model.column not in columns:
        raise ValueError(f"{name} has column={model.column}; X has {X.shape[1]} columns.")
    position = X[:, model.column]
    if log and position.min() <= 0:
        raise ValueError(
            f"{name} takes the logarithm of its column of X, and so needs positive values there. "
            "Leave out the other rows, or pass log=False."
        )
    return np.log10(position) if log else position


def _thinned(
    model: ModelError,
    key: Key,
    entries: np.ndarray,
    X: np.ndarray,
    values: np.ndarray,
    priors: NoisePriors,
    held_out: np.ndarray,
) -> Series:
    """One curve under ``ModelError``. Held-out rows make readings of their own."""
    thinning = priors.thinning
    assert thinning is not None
    position = _position(model, X, thinning.log)
    weight = thinning.weight_at(position)
    stretch, extent = np.empty(len(X), dtype=np.int64), np.empty(len(X))
    for is_held_out in np.unique(held_out):
        rows = held_out == is_held_out
        index, extent[rows] = thinning.assign(position[rows])
        stretch[rows] = 2 * index + is_held_out
        if is_held_out:
            weight[rows] = thinning.along(position, values).weight_at(position[rows])
    series = Series(key, entries, position, weight, priors, stretch, extent)
    return series.subset(np.argsort(position, kind="stable"))


def _model_error_priors(
    model: ModelError, X: np.ndarray, y: np.ndarray, curve: Curve, known: NoisePriors | None
) -> NoisePriors:
    """The curve's own readings. Their scale has a default prior, unless one is ``known``."""
    is_auto, log = isinstance(model.n_readings, str) and model.n_readings == "auto", model.log
    count: Any = _USUAL_READINGS if is_auto else model.n_readings
    if not (isinstance(count, numbers.Integral) and 2 <= int(count) <= _MAX_READINGS):
        raise ValueError(
            f"n_readings must be 'auto' or an integer from 2 to {_MAX_READINGS}; got {count!r}."
        )
    if not (isinstance(log, bool | np.bool_) or log == "auto"):
        raise ValueError(f"ModelError's log must be True, False or 'auto'; got {log!r}.")
    own, values = X[curve.rows], y.flat[curve.entries]
    log = is_logarithmic(_position(model, own, False)) if log == "auto" else bool(log)
    position = _position(model, own, log)
    thinning, scale = Thinning.of(position, values, log, int(count)), None
    if is_auto and not log and model.column == 0:
        thinning = thinning.following(step_starts(curve.experiment.current, position))
    if log and curve.n_outputs == 2:  # The real and imaginary part of a spectrum.
        thinning, scale = thinning.relative_to(position, _modulus(X, y, curve)), _RELATIVE_SCALE
    least = _LEAST_BUILT_IN if is_built_in(curve.experiment) else _LEAST_SCALE
    scale = _scale_prior(scale, values, least) if known is None else known.scale
    return NoisePriors(scale, LENGTH * thinning.span, WHITE, thinning)


def _weight_and_scale(
    scale: Any, X: np.ndarray, y: np.ndarray, curve: Curve
) -> tuple[np.ndarray, Any]:
    if isinstance(scale, Relative):
        if not (isinstance(scale.floor, numbers.Real) and 0 <= float(scale.floor) < np.inf):
            raise ValueError(f"Relative's floor must be a number, 0 or more; got {scale.floor!r}.")
        magnitude = _modulus(X, y, curve) if scale.modulus else y.flat[curve.entries]
        weight, wide = np.hypot(magnitude, scale.floor), _RELATIVE_SCALE
        if np.ndim(scale.scale) == 1:
            return weight, [wide if one is None else one for one in scale.scale]
        return weight, wide if scale.scale is None else scale.scale
    if callable(scale) and not is_distribution(scale) and not isinstance(scale, type):
        # A copy of the experiment's own rows: those of others may mean nothing to it.
        rows = curve.experiment.rows
        rows = np.arange(len(X)) if rows is None else np.sort(rows)
        given = np.asarray(scale(X[rows]), dtype=float)
        is_single = given.shape in ((len(rows),), (len(rows), 1))
        deviations = _deviations(given, (len(rows), 1 if is_single else curve.n_outputs))
        return deviations[np.searchsorted(rows, curve.rows), 0 if is_single else curve.key[1]], 1.0
    return np.ones(len(curve.rows)), scale


def _deviations(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(given, dtype=float)
    if values.shape not in (shape, shape[:1], (shape[0], 1)):
        raise ValueError(f"noise gives shape {values.shape}, but y has shape {shape}.")
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("Every standard deviation in noise must be finite and positive.")
    return np.broadcast_to(values.reshape(shape[0], -1), shape)


def _of_output(scale: Any, output: int, n_outputs: int, exactly: bool) -> Any:
    """Part of the stacked data of an earlier fit need not hold ``exactly`` all outputs."""
    if not np.ndim(scale):
        return scale
    if np.ndim(scale) > 1 or len(scale) < n_outputs or (exactly and len(scale) > n_outputs):
        raise ValueError(
            f"noise has shape {np.shape(scale)}, which is neither one value for each of the "
            f"{n_outputs} output(s), nor one per row of y. Under cross-validation and inside a "
            "noise model, deviations that vary by row need a callable noise(X)."
        )
    return list(scale)[output]


def _modulus(X: np.ndarray, y: np.ndarray, curve: Curve) -> np.ndarray:
    """The norm of all outputs of the measurement, at each of the curve's rows."""
    rows, outputs, y = curve.experiment.rows, curve.experiment.outputs, np.nan_to_num(y)
    if rows is None or outputs is None:
        return np.linalg.norm(y[curve.rows], axis=1)
    # Stacked data hold the outputs of a measurement in rows that differ only in the output's index.
    # Where a measurement is repeated, its n-th rows of each output belong together.
    shared = X[rows][:, (X[rows] != outputs[:, None]).any(axis=0)]
    cell = np.unique(np.c_[shared, outputs], axis=0, return_inverse=True)[1].ravel()
    order, repeat = np.lexsort((rows, cell)), np.empty_like(cell)
    repeat[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    point = np.unique(np.c_[shared, repeat], axis=0, return_inverse=True)[1].ravel()
    modulus = np.empty(len(X))
    modulus[rows] = np.sqrt(np.bincount(point, y[rows, 0] ** 2))[point]
    return modulus[curve.rows]


def _priors(
    scale: Any, correlated: Correlated | None, values: np.ndarray, position: np.ndarray
) -> NoisePriors:
    scale = _scale_prior(scale, values)
    if correlated is None:
        return NoisePriors(scale)
    length, white = correlated.length, correlated.white
    if length is None:
        gaps = np.diff(np.unique(position))
        length = stats.loguniform(np.median(gaps), 10 * gaps.sum()) if len(gaps) else 1.0
    if white is None:
        white = stats.loguniform(1e-6, 1)
    share = 0.0 if np.isscalar(white) and white == 0 else _quantity(white, "white", upper=1.0)
    return NoisePriors(scale, _quantity(length, "The correlation length"), share)


def _scale_prior(scale: Any, values: np.ndarray, least: float = _LEAST_SCALE) -> Quantity:
    if scale is None:
        spread = float(values.std() if np.ptp(values) > 0 else abs(values[0])) or 1.0
        scale = stats.loguniform(least * spread, 10 * spread)
    return _quantity(scale, "The noise scale")


def _quantity(value: Any, label: str, upper: float = np.inf) -> Quantity:
    allowed = "positive" + (f" and at most {upper:g}" if upper < np.inf else "")
    if is_distribution(value):
        marginal = as_marginal(value, f"{label}'s prior")
        low, high = marginal.distribution.support()
        if low < 0 or high > upper:
            raise ValueError(
                f"{label} must be {allowed}, but its prior spans {low:g} to {high:g}. "
                "Use, for example, loguniform(low, high)."
            )
        return marginal
    if isinstance(value, ModelError):
        raise TypeError(f"{label} cannot be a ModelError. Pass that as noise itself.")
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(
            f"{label} must be a number, a scipy.stats distribution or None, or noise an object "
            f"from skbattery.noise; got {value!r}."
        )
    if not (0 < value <= upper and np.isfinite(value)):
        raise ValueError(f"{label} must be finite and {allowed}; got {value}.")
    return float(value)
