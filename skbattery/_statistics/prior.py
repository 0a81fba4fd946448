"""Whatever a user may give as a prior, in one form."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._stored import Public, stored
from .latent_map import Dependence, LatentMap
from .marginals import (
    Marginal,
    as_marginal,
)


@stored
class FixedValue(NamedTuple):
    """A class of its own, so that a release that would ignore it cannot load its pickle."""

    name: str
    value: float


class JointPrior(metaclass=Public):
    """A distribution over named parameters, made by the functions in :mod:`skbattery.priors`.

    Attributes
    ----------
    names : tuple of str
        The parameters that vary, in the order of the columns of every array.

    See Also
    --------
    skbattery.priors.combine : Joins priors over different parameters.
    skbattery.priors.truncate : Confines a prior to bounds.
    """

    _stored_in = "skbattery.priors"
    _fixed: tuple[FixedValue, ...] = ()

    def __init__(
        self,
        names: Sequence[str],
        marginals: Sequence[Marginal],
        dependences: Sequence[Dependence] = (),
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self.names = tuple(names)
        self._marginals = tuple(marginals)
        self._dependences = tuple(dependences)
        self._fixed = tuple(FixedValue(*pair) for pair in sorted((fixed or {}).items()))

    def __repr__(self) -> str:
        fixed = f", fixed={dict(self.fixed)}" if self.fixed else ""
        return f"{type(self).__name__}({list(self.names)}{fixed})"

    @property
    def fixed(self) -> Mapping[str, float]:
        """The parameters that are held at one value, read-only. They have no column."""
        return MappingProxyType(dict(self._fixed))

    @property
    def log_scale(self) -> np.ndarray:
        """Whether each parameter is treated, and best plotted, on a logarithmic scale."""
        return np.array([marginal.is_log for marginal in self._marginals])

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draw an array of shape (n_samples, n_params) in physical units."""
        latent = latent_map(self)
        return latent.to_physical(latent.sample(n_samples, as_generator(random_state)))

    def logpdf(self, params: ArrayLike | Mapping[str, float]) -> np.ndarray:
        """Log density in physical units, at rows of shape (n, n_params) or at one dict."""
        latent = latent_map(self)
        theta = latent.as_rows(params)
        return latent.log_density(latent.to_latent(theta)) + latent.log_jacobian(theta)

    def pdf(self, params: ArrayLike | Mapping[str, float]) -> np.ndarray:
        """Density in physical units; see :meth:`logpdf`."""
        return np.exp(self.logpdf(params))


def latent_map(prior: JointPrior) -> LatentMap:
    return LatentMap(prior.names, prior._marginals, prior._dependences, prior.fixed)  # noqa: SLF001


def prior_of(latent: LatentMap) -> JointPrior:
    return JointPrior(latent.names, latent.marginals, latent.dependences, latent.fixed)


def as_generator(random_state: Any) -> np.random.Generator:
    """A generator that never draws from numpy's global state."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(random_state)


def as_prior(prior: Any) -> JointPrior:
    """Check whatever a user may give as a prior, and bring it to one form."""
    joint = as_part_of_prior(prior)
    if not joint.names:
        raise ValueError(
            f"prior holds all of {list(joint.fixed)} fixed, which leaves nothing to fit. Give at "
            "least one parameter a frozen continuous scipy.stats distribution."
        )
    return joint


def as_part_of_prior(prior: Any) -> JointPrior:
    """As :func:`as_prior`, but all of its parameters may be fixed."""
    if isinstance(prior, JointPrior):
        return prior_of(latent_map(prior))
    if not isinstance(prior, Mapping):
        raise TypeError(
            "prior must be a dict from parameter name to scipy.stats distribution, a joint prior "
            f"from skbattery.priors, or an earlier fit's posterior_; got {prior!r}."
        )
    if not prior:
        raise ValueError("prior is empty: name at least one parameter to fit.")
    if odd := [name for name in prior if not isinstance(name, str)]:
        raise TypeError(f"The names in prior must be strings; got {odd}.")
    marginals, fixed = {}, {}
    for name, value in prior.items():
        if isinstance(value, numbers.Number | np.generic | str) or _is_scalar_array(value):
            fixed[name] = _fixed_value(name, value)
        else:
            marginals[name] = as_marginal(value, f"The prior of {name!r}")
    return JointPrior(list(marginals), list(marginals.values()), fixed=fixed)


def _is_scalar_array(value: Any) -> bool:
    """Interpolators return these."""
    return isinstance(value, np.ndarray) and value.ndim == 0


def _fixed_value(name: str, value: Any) -> float:
    number = value[()] if _is_scalar_array(value) else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(
            f"The prior of {name!r} must be a frozen continuous scipy.stats distribution, or a "
            f"real number to hold it fixed; got {value!r}. Give other settings to the simulator."
        )
    if not np.isfinite(float(number)):
        raise ValueError(f"The prior of {name!r} holds it fixed at {value}, which is not finite.")
    return float(number)
