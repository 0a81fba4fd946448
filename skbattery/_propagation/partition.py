"""Divide the data into the sites of expectation propagation: windows of rows, or features."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base import validation
from .._statistics.noise_rules import Series, split_into_series, within
from .search import Parts, Site

MAX_SITES = 100


def window_edges(windows: Any, X: np.ndarray) -> np.ndarray | None:
    """Where in the first column each window but the first begins; None for a callable."""
    if callable(windows):
        return None
    if windows is None or isinstance(windows, numbers.Number):
        count: Any = 2 if windows is None else windows
        validation.check_integer("windows", count, 1, MAX_SITES)
        return np.unique(np.sort(X[:, 0])[np.arange(1, count) * len(X) // count])
    edges = np.asarray(windows)
    is_numeric = edges.ndim == 1 and edges.dtype.kind in "iuf" and np.isfinite(edges).all()
    if not is_numeric or (edges[1:] <= edges[:-1]).any():
        raise ValueError(
            "windows must be their number, rising values of X's first column at which to cut, "
            f"or a callable that gives each row of X a label; got {windows!r}."
        )
    return edges.astype(float)


def rows_by_window(windows: Any, edges: np.ndarray | None, X: np.ndarray) -> dict[str, np.ndarray]:
    """The name and row indices of each window that holds rows."""
    if edges is None:
        labels = np.asarray(windows(X.copy()))
        if labels.shape != (len(X),):
            raise ValueError(
                f"windows(X) must give one label for each of {len(X)} rows; got shape "
                f"{labels.shape}."
            )
        found, index = np.unique(labels, return_inverse=True)
        names = [f"window {label}" for label in found]
    else:
        index = np.searchsorted(edges, X[:, 0], side="right")
        cuts = [f"{edge:g}" for edge in edges]
        cuts = cuts if len(set(cuts)) == len(cuts) else list(map(str, edges))
        names = [f"window below {cuts[0]}" if cuts else "all rows"]
        names += [f"window from {cut}" for cut in cuts]
    _check_count(len(np.unique(index)))
    return {names[i]: np.flatnonzero(index == i) for i in np.unique(index)}


class Windows:
    """Sites that are sets of rows, each with its share of every series of noise."""

    def __init__(self, rows: Mapping[str, np.ndarray], y: np.ndarray, series: Sequence[Series]):
        self.series = series
        flat = np.arange(y.size).reshape(len(y), -1)
        self._entries = [flat[chosen].ravel() for chosen in rows.values()]
        self.sites = [
            Site(name, y.ravel()[entries], within(series, entries))
            for name, entries in zip(rows, self._entries, strict=True)
        ]

    def split(self, output: np.ndarray) -> Parts:
        return [output.ravel()[entries] for entries in self._entries]


class Features:
    """Sites that are the items of ``features(X, y)``.

    Attributes
    ----------
    fault : str or None
        Why the features of a simulation could not be had, the first time that happened.
    """

    def __init__(self, features: Callable[..., Any], X: np.ndarray, y: np.ndarray, noise: Any):
        if not callable(features):
            raise TypeError(f"features must be callable as features(X, y); got {features!r}.")
        self._features, self._X = features, X
        self.fault: str | None = None
        observed = self._of(y)
        _check_count(len(observed))
        noises = (
            list(noise) if isinstance(noise, list | tuple | np.ndarray) else [noise] * len(observed)
        )
        if len(noises) != len(observed) or any(one is None for one in noises):
            raise ValueError(
                "With features, noise is that of their values, and cannot be left to the data. "
                f"Give one for all, or a list with one for each of the {len(observed)} features."
            )
        self.sites = []
        for (name, values), one in zip(observed.items(), noises, strict=True):
            series = split_into_series(
                one, np.arange(len(values), dtype=float)[:, None], values[:, None]
            )
            self.sites.append(Site(name, values, series))

    def _of(self, y: np.ndarray) -> dict[str, np.ndarray]:
        found = self._features(self._X.copy(), y.copy())
        if not isinstance(found, Mapping):
            found = dict(enumerate(found if np.iterable(found) else [found]))
        values = {f"feature {key}": np.ravel(value) for key, value in found.items()}
        for name, value in values.items():
            if not (value.size and value.dtype.kind in "iuf" and np.isfinite(value).all()):
                raise ValueError(f"features must give finite real numbers, but {name} is {value}.")
        return {name: value.astype(float) for name, value in values.items()}

    def split(self, output: np.ndarray) -> Parts:
        try:
            values = self._of(output)
        except Exception as error:  # Odd curves break features as odd parameters break solvers.
            self.fault = self.fault or f"{type(error).__name__}: {error}"
            return None
        if {n: len(v) for n, v in values.items()} != {s.name: len(s.observed) for s in self.sites}:
            self.fault = self.fault or "they differ from the data's in number or size"
            return None
        return [values[site.name] for site in self.sites]


def _check_count(n_sites: int) -> None:
    if not 1 <= n_sites <= MAX_SITES:
        raise ValueError(
            f"There are {n_sites} windows or features, and 1 to {MAX_SITES} are allowed. Each "
            "costs simulations in every pass, so group them."
        )
