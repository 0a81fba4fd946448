"""The result of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._stored import published, stored
from .latent_map import Dependence
from .marginals import RescaledMarginal
from .mixture import StoredMixture
from .prior import JointPrior, as_generator, latent_map

if TYPE_CHECKING:
    import pandas as pd


@stored
class Mode(NamedTuple):
    """A separate peak of a posterior: its best parameters and its share of the probability."""

    params: dict[str, float]
    share: float


@published
class Posterior(JointPrior):
    """A posterior distribution, which can also serve as the next fit's prior.

    Moments, intervals and draws come from weighted samples. The density, and with it the use
    as a prior, comes from a normal mixture fitted to them. Arrays are in physical units, in the
    order of ``names``.

    Attributes
    ----------
    names : tuple of str
        The fitted parameters. Those that the prior held at one value are in ``fixed``.
    prior : JointPrior
        The prior that the fit started from.
    modes : tuple of (params, share)
        The separate peaks, largest share first.

    See Also
    --------
    skbattery.plots.CornerDisplay : Draws a posterior, pair by pair.
    skbattery.plots.ViolinDisplay : Draws each parameter's posterior.
    """

    def __init__(
        self,
        prior: JointPrior,
        latent: np.ndarray,
        weights: np.ndarray,
        mixture: StoredMixture,
        modes: Sequence[Mode],
    ) -> None:
        self.prior, self.modes = prior, tuple(modes)
        self._samples, self._weights = (
            latent_map(prior).to_physical(latent),
            weights / weights.sum(),
        )
        # Standardised, the latent variables suit a fit that takes this as its prior.
        shift = mixture.weights @ mixture.means
        spread = np.diagonal(mixture.covariances, 0, 1, 2) + (mixture.means - shift) ** 2
        scale = np.sqrt(mixture.weights @ spread)
        standard = StoredMixture(
            mixture.weights,
            (mixture.means - shift) / scale,
            mixture.covariances / np.outer(scale, scale),
        )
        marginals = map(
            RescaledMarginal, latent_map(prior).marginals, shift.tolist(), scale.tolist()
        )
        dependence = Dependence(tuple(range(len(shift))), standard)
        super().__init__(prior.names, list(marginals), [dependence], prior.fixed)

    @property
    def mean(self) -> np.ndarray:
        """Mean, of shape (n_params,)."""
        return self._weights @ self._samples

    @property
    def covariance(self) -> np.ndarray:
        """Covariance, of shape (n_params, n_params)."""
        return weighted_covariance(self._samples, self._weights)

    @property
    def std(self) -> np.ndarray:
        """Standard deviations, of shape (n_params,)."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> np.ndarray:
        """Correlation matrix of the physical values, of shape (n_params, n_params)."""
        return as_correlation(self.covariance)

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Marginal quantiles, of shape (n_params,) or (len(q), n_params)."""
        levels = np.asarray(q, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"Probabilities must lie between 0 and 1; got {q!r}.")
        columns = []
        for values in self._samples.T:
            order = np.argsort(values)
            weights = self._weights[order]
            columns.append(np.interp(levels, np.cumsum(weights) - weights / 2, values[order]))
        return np.stack(columns, axis=-1)

    def interval(self, level: float = 0.95) -> np.ndarray:
        """Central credible intervals, of shape (n_params, 2)."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1; got {level}.")
        return self.quantile([(1 - level) / 2, (1 + level) / 2]).T

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draw an array of shape (n_samples, n_params).

        The draws come from some thousand stored samples, so rows may repeat.
        """
        rng = as_generator(random_state)
        positions = (np.arange(n_samples) + rng.random()) / max(n_samples, 1)
        order = rng.permutation(len(self._weights))
        picks = np.searchsorted(np.cumsum(self._weights[order])[:-1], positions, side="right")
        return self._samples[rng.permutation(order[picks])]

    def to_dataframe(self, n_samples: int = 4000, random_state: Any = None) -> pd.DataFrame:
        """Equally weighted draws, with one column per parameter."""
        import pandas as pd

        return pd.DataFrame(self.sample(n_samples, random_state), columns=list(self.names))

    def to_arviz(self, n_samples: int = 4000, random_state: Any = None) -> Any:
        """Equally weighted draws as one ArviZ chain. Needs the ``arviz`` extra.

        ArviZ 1 allows no "/" in a name, so there it becomes the division slash, U+2215.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError('to_arviz needs ArviZ: pip install ".[arviz]"') from error
        draws = self.sample(n_samples, random_state).T[:, None]
        chain = dict(zip(self.names, draws, strict=True))
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=chain)
        renamed = {name.replace("/", "\N{DIVISION SLASH}"): draw for name, draw in chain.items()}
        return arviz.from_dict({"posterior": renamed})


def weighted_samples(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """In physical units, (n, n_params), with weights that add up to one."""
    return posterior._samples, posterior._weights  # noqa: SLF001


def latent_mixture(posterior: Posterior) -> StoredMixture:
    """Its density in the latent space of its prior."""
    own = latent_map(posterior)
    shift, scale = np.array([(one.shift, one.scale) for one in own.marginals]).T  # type: ignore[attr-defined]
    standard = own.dependences[0].mixture
    return StoredMixture(
        standard.weights,
        shift + scale * standard.means,
        standard.covariances * np.outer(scale, scale),
    )


def weighted_covariance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    centred = values - weights @ values
    return (centred.T * weights) @ centred


def as_correlation(covariance: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.diagonal(covariance, 0, -2, -1))
    deviations = np.where(deviations > 0, deviations, 1.0)
    return covariance / (deviations[..., :, None] * deviations[..., None, :])
