"""Maps from standard coordinates to a prior's physical units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri


class Coordinates:
    """Turn uniform or standard normal points into draws from an independent prior.

    Closed forms stand in for ``ppf``, whose overhead per call would dominate a sampler's time.

    Parameters
    ----------
    prior : dict of str to frozen norm, lognorm, uniform or loguniform distribution
    """

    def __init__(self, prior: Mapping[str, Any]) -> None:
        families = [distribution.dist.name for distribution in prior.values()]
        if unknown := set(families) - {"norm", "lognorm", "uniform", "loguniform"}:
            raise ValueError(
                f"Use norm, lognorm, uniform or loguniform priors, not {sorted(unknown)}."
            )
        self.names = list(prior)
        self.is_normal = np.array([family.endswith("norm") for family in families])
        self._is_log = np.array([family.startswith("log") for family in families])
        if any(d.support()[0] != 0 for d in prior.values() if d.dist.name == "lognorm"):
            raise ValueError("A lognorm prior must have loc=0.")
        # The images of 0 and 1 fix each affine map.
        ends = np.array(
            [
                distribution.ppf(ndtr([0, 1]) if normal else [0, 1])
                for distribution, normal in zip(prior.values(), self.is_normal, strict=True)
            ]
        )
        np.log(ends, out=ends, where=self._is_log[:, None])
        self._offset, self._scale = ends[:, 0], ends[:, 1] - ends[:, 0]

    def from_uniform(self, points: np.ndarray) -> np.ndarray:
        """Map points of the unit cube, of shape (..., n_params), to physical units."""
        return self._physical(np.where(self.is_normal, ndtri(points), points))

    def from_normal(self, points: np.ndarray) -> np.ndarray:
        """Map standard normal points, of shape (..., n_params), to physical units."""
        return self._physical(np.where(self.is_normal, points, ndtr(points)))

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `from_normal`."""
        own = np.log(values, out=np.array(values, dtype=float), where=self._is_log)
        standard = (own - self._offset) / self._scale
        return np.where(self.is_normal, standard, ndtri(standard.clip(1e-16, 1 - 1e-16)))

    def _physical(self, standard: np.ndarray) -> np.ndarray:
        values = self._offset + self._scale * standard
        return np.exp(values, out=values, where=self._is_log)
