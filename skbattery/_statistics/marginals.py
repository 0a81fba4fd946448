"""Maps between one physical parameter and a standard normal latent variable."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from .._stored import stored
from .copying import ByValue, mended

# Beyond this latent value, a probability differs from one by less than rounding.
LATENT_LIMIT = 8.0


def normal_logpdf(z: np.ndarray) -> np.ndarray:
    return -0.5 * (z * z + np.log(2 * np.pi))


class Marginal(ABC):
    """A rising map from the latent variable to the parameter."""

    @abstractmethod
    def to_physical(self, z: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def to_latent(self, theta: np.ndarray) -> np.ndarray:
        """The inverse map; infinite at and beyond the ends of the support."""

    @abstractmethod
    def log_slope(self, theta: np.ndarray) -> np.ndarray:
        """log dz/dθ; minus infinity outside the support."""

    @property
    @abstractmethod
    def is_log(self) -> bool:
        """Whether the parameter's own scale is logarithmic."""

    def own_scale(self, theta: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(theta, np.finfo(float).tiny)) if self.is_log else theta


@stored
@dataclass(frozen=True)
class ScipyMarginal(Marginal):
    """A scipy distribution, held by name and arguments so that pickles outlive scipy versions.

    ``family`` is the frozen distribution itself where scipy has no name for it.
    """

    family: Any
    arguments: tuple[tuple[str, float], ...] = ()

    @cached_property
    def distribution(self) -> Any:
        if isinstance(self.family, str):
            return getattr(stats, self.family)(**dict(self.arguments))
        return self.family

    def __getstate__(self) -> dict[str, Any]:
        family = self.family if isinstance(self.family, str) else ByValue(self.family)
        return {"family": family, "arguments": self.arguments}

    def call(self, frozen_name: str, new_name: str, values: np.ndarray) -> np.ndarray:
        name = frozen_name if hasattr(self.distribution, frozen_name) else new_name
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self.distribution, name)(values), dtype=float)

    def _normal_form(self) -> tuple[float, float] | None:
        """Mean and deviation in the own scale, where the map is linear there."""
        given = dict(self.arguments)
        if self.family == "norm":
            return given["loc"], given["scale"]
        if self.family == "lognorm" and given["loc"] == 0:
            return np.log(given["scale"]), given["s"]
        return None

    def _uniform_ends(self) -> tuple[float, float] | None:
        """The support, where the density is flat in the own scale. scipy is slow to map these."""
        given = dict(self.arguments)
        if self.family == "uniform":
            return given["loc"], given["loc"] + given["scale"]
        if self.family in ("loguniform", "reciprocal") and given["loc"] == 0:
            return given["a"] * given["scale"], given["b"] * given["scale"]
        return None

    def to_physical(self, z: np.ndarray) -> np.ndarray:
        if form := self._normal_form():
            value = form[0] + form[1] * z
            return np.exp(np.clip(value, -700, 700)) if self.is_log else value
        return self.quantiles(np.clip(z, -LATENT_LIMIT, LATENT_LIMIT))

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        """Beyond ``LATENT_LIMIT``, some families give no more than the ends of their support."""
        tail = special.ndtr(-np.abs(z))
        theta, lower = np.empty_like(tail), z < 0
        if ends := self._uniform_ends():
            low, high = self.own_scale(np.array(ends))
            theta = np.where(lower, low + tail * (high - low), high - tail * (high - low))
            return np.clip(np.exp(theta) if self.is_log else theta, *ends)
        theta[lower] = self.call("ppf", "icdf", tail[lower])
        theta[~lower] = self.call("isf", "iccdf", tail[~lower])
        return np.clip(theta, *self.distribution.support())

    def to_latent(self, theta: np.ndarray) -> np.ndarray:
        if form := self._normal_form():
            z = (self.own_scale(theta) - form[0]) / form[1]
            return np.where(self.is_log & (theta <= 0), -np.inf, z)
        if ends := self._uniform_ends():
            (low, high), own = self.own_scale(np.array(ends)), self.own_scale(theta)
            below, above = (np.clip(gap / (high - low), 0, 1) for gap in (own - low, high - own))
        else:
            below, above = self.call("cdf", "cdf", theta), self.call("sf", "ccdf", theta)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    def log_slope(self, theta: np.ndarray) -> np.ndarray:
        return self.logpdf(theta) - normal_logpdf(finite_latent(self.to_latent(theta)))

    def logpdf(self, theta: np.ndarray) -> np.ndarray:
        if (ends := self._uniform_ends()) is None:
            return self.call("logpdf", "logpdf", theta)
        low, high = self.own_scale(np.array(ends))
        inside = -np.log(high - low) - (self.own_scale(theta) if self.is_log else 0 * theta)
        return np.where((theta < ends[0]) | (theta > ends[1]), -np.inf, inside)

    @cached_property
    def is_log(self) -> bool:
        if self.distribution.support()[0] < 0:
            return False
        if self.family in ("lognorm", "loguniform", "reciprocal"):
            return True
        quantiles = self.call("ppf", "icdf", np.array([0.1, 0.5, 0.9]))
        if quantiles[0] <= 0:
            return False
        plain, logged = (np.diff(q) for q in (quantiles, np.log(quantiles)))
        return bool(abs(np.log(logged[1] / logged[0])) < 0.5 * np.log(plain[1] / plain[0]))


@stored
@dataclass(frozen=True)
class RescaledMarginal(Marginal):
    """Another marginal whose latent variable is ``shift + scale * z``."""

    parent: Marginal
    shift: float
    scale: float

    def to_physical(self, z: np.ndarray) -> np.ndarray:
        return self.parent.to_physical(self.shift + self.scale * z)

    def to_latent(self, theta: np.ndarray) -> np.ndarray:
        return (self.parent.to_latent(theta) - self.shift) / self.scale

    def log_slope(self, theta: np.ndarray) -> np.ndarray:
        return self.parent.log_slope(theta) - np.log(self.scale)

    @property
    def is_log(self) -> bool:
        return self.parent.is_log


@stored
@dataclass(frozen=True)
class TruncatedMarginal(Marginal):
    """Another marginal confined to ``bounds``, where its latent is ``lower`` and ``upper``."""

    parent: Marginal
    lower: float
    upper: float
    bounds: tuple[float, float]

    @property
    def mass(self) -> float:
        return float(_normal_mass(self.lower, self.upper))

    def to_parent(self, z: np.ndarray) -> np.ndarray:
        below = special.ndtr(self.lower) + self.mass * special.ndtr(z)
        above = special.ndtr(-self.upper) + self.mass * special.ndtr(-z)
        inner = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        return np.clip(finite_latent(inner), self.lower, self.upper)

    def from_parent(self, inner: np.ndarray) -> np.ndarray:
        inner = np.clip(inner, self.lower, self.upper)
        below = _normal_mass(self.lower, inner) / self.mass
        above = _normal_mass(inner, self.upper) / self.mass
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    def to_physical(self, z: np.ndarray) -> np.ndarray:
        # Closer to a bound than this, rounding would put the parameter on it.
        theta = self.parent.to_physical(self.to_parent(np.clip(z, -6.5, 6.5)))
        return np.clip(theta, *self.bounds)

    def to_latent(self, theta: np.ndarray) -> np.ndarray:
        return self.from_parent(self.parent.to_latent(theta))

    def log_slope(self, theta: np.ndarray) -> np.ndarray:
        inner = finite_latent(self.parent.to_latent(theta))
        ratio = normal_logpdf(inner) - normal_logpdf(finite_latent(self.from_parent(inner)))
        inside = (theta >= self.bounds[0]) & (theta <= self.bounds[1])
        return np.where(inside, self.parent.log_slope(theta) + ratio - np.log(self.mass), -np.inf)

    @property
    def is_log(self) -> bool:
        return self.parent.is_log


def finite_latent(z: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(z), np.sign(z) * LATENT_LIMIT, z)


def _normal_mass(lower: Any, upper: Any) -> np.ndarray:
    """P(lower < Z < upper), taken from the nearer tail."""
    return np.where(
        lower > 0,
        special.ndtr(-lower) - special.ndtr(-upper),
        special.ndtr(upper) - special.ndtr(lower),
    )


def is_distribution(value: Any) -> bool:
    return hasattr(value, "ppf") or hasattr(value, "icdf")


def as_marginal(distribution: Any, label: str) -> ScipyMarginal:
    """Check a user's distribution; ``label`` names it in errors."""
    if isinstance(distribution, stats.rv_continuous):
        if distribution.numargs or getattr(stats, distribution.name, None) is distribution:
            raise TypeError(
                f"{label} is the family scipy.stats.{distribution.name}, not a distribution. "
                f"Call it with its arguments: {distribution.name}(...)."
            )
        distribution = distribution()
    generator = getattr(distribution, "dist", None)
    if not isinstance(generator, stats.rv_continuous) and not _is_new_style(distribution):
        raise TypeError(
            f"{label} must be a frozen continuous scipy.stats distribution of one variable, such "
            f"as uniform(loc, width) or loguniform(low, high); got {distribution!r}."
        )
    with np.errstate(all="ignore"):
        if np.ndim(distribution.support()[0]):
            raise ValueError(f"{label} has array arguments; give one distribution per parameter.")
        marginal = _by_name(distribution) or ScipyMarginal(mended(distribution))
        try:
            quantiles = marginal.call("ppf", "icdf", np.array([0.05, 0.5, 0.95]))
        except (
            ValueError,
            RuntimeError,
        ):  # scipy finds no root where a density has too little mass.
            quantiles = np.full(3, np.nan)
    if not (np.isfinite(quantiles).all() and (np.diff(quantiles) > 0).all()):
        raise ValueError(
            f"{label} is improper or has invalid arguments: its 5, 50 and 95 % quantiles are "
            f"{quantiles.tolist()}. An evidence needs a proper prior of finite, positive width."
        )
    if not isinstance(marginal.family, str) and not _is_normalised(marginal, quantiles):
        raise ValueError(
            f"{label} is improper: its density does not integrate to 1. An evidence needs a "
            "normalised prior."
        )
    return marginal


def _is_normalised(marginal: ScipyMarginal, quantiles: np.ndarray) -> bool:
    """scipy takes a user's density on trust, and would cut off whatever lies beyond mass 1."""
    try:
        tail = marginal.call("ppf", "icdf", np.array([0.998]))
    except (ValueError, RuntimeError):
        return False
    beyond = tail + (tail - quantiles[1]) * np.array([0, 0.01, 0.1, 1])
    top = np.nextafter(marginal.distribution.support()[1], -np.inf)
    masses = marginal.call("cdf", "cdf", np.minimum(beyond, top))
    return bool(masses[0] > 0.997 and masses.max() < 1.002)


def _is_new_style(distribution: Any) -> bool:
    """Whether this is a continuous distribution in the style of ``scipy.stats.Normal``."""
    if not (hasattr(distribution, "icdf") and hasattr(distribution, "ccdf")):
        return False
    return not any(base.__name__ == "DiscreteDistribution" for base in type(distribution).__mro__)


def _by_name(frozen: Any) -> ScipyMarginal | None:
    generator: Any = getattr(frozen, "dist", None)
    is_standard = generator and type(getattr(stats, generator.name, None)) is type(generator)
    if not is_standard:
        return None
    shapes = [name.strip() for name in (generator.shapes or "").split(",") if name]
    positional = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
    given = {"loc": 0.0, "scale": 1.0} | positional | frozen.kwds
    return ScipyMarginal(generator.name, tuple(sorted((k, float(v)) for k, v in given.items())))
