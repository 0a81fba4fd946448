"""The likelihood of residual vectors, with the noise's unknowns integrated out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, softmax
from torch import Tensor

from .correlation import decorrelate, lattice
from .marginals import ScipyMarginal, normal_logpdf
from .mixture import log_sum
from .noise_rules import Key, Series
from .scale_integral import ScaleIntegral
from .tensors import to_numpy, to_tensor


class _SeriesLikelihood:
    """One series. Its correlation is summed over nodes of (length, white), the likeliest first."""

    # The part of the sum of squares that no residual changes.
    floor = 0.0

    def __init__(self, series: Series, n_observations: int | None = None) -> None:
        self.series, self.n_observations = series, n_observations or len(series.entries)
        self.integral = ScaleIntegral(series.priors.scale, self.n_observations)
        self._shape = (series.priors.length or 1.0, series.priors.white)
        self._unknowns = {
            i: _log_quantiles(quantity)
            for i, quantity in enumerate(self._shape)
            if isinstance(quantity, ScipyMarginal)
        }
        self._latents = np.zeros((1, len(self._unknowns)))
        self._log_weights = np.zeros(1)
        self._log_jacobian = -float(np.log(series.weight).sum())
        self.scale = series.priors.scale if isinstance(series.priors.scale, float) else 1.0

    def select(self, residuals: np.ndarray) -> np.ndarray:
        return residuals[:, self.series.entries] / self.series.weight

    def _squares(self, whitened: np.ndarray) -> np.ndarray:
        return _squares(whitened) + self.floor

    def _length_and_white(self, latent: np.ndarray) -> list[float]:
        values = [value if isinstance(value, float) else np.nan for value in self._shape]
        for (i, spline), z in zip(self._unknowns.items(), latent, strict=True):
            values[i] = float(np.exp(spline(min(max(z, spline.x[0]), spline.x[-1]))))
        return [values[0], min(values[1], 1.0)]

    def _decorrelate(self, values: np.ndarray, latent: np.ndarray) -> tuple[np.ndarray, float]:
        if self.series.priors.length is None:
            return values, 0.0
        return decorrelate(values, self.series.position, *self._length_and_white(latent))

    def at_peak(self, values: np.ndarray) -> np.ndarray:
        return self._decorrelate(values, self._latents[0])[0]

    def adapt(self, values: np.ndarray) -> None:
        def log_density(latent: np.ndarray) -> float:
            whitened, log_det = self._decorrelate(values, latent)
            fit = self.integral.of_array(self._squares(whitened)).max()
            return fit - 0.5 * log_det + normal_logpdf(latent).sum()

        self.integral.focus(self._squares(self.at_peak(values)).min())
        if self._unknowns:
            self._latents, log_volume = lattice(log_density, self._latents[0])
            self._log_weights = log_volume + normal_logpdf(self._latents).sum(axis=1)
        squares = self._squares(self.at_peak(values)).min(keepdims=True)
        self.integral.focus(squares[0])
        self.scale = float(self.integral.expected_power(squares, -2)[0] ** -0.5)

    def nodes(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """The whitened values at each node, with the log of all factors but the integral."""
        for latent, log_weight in zip(self._latents, self._log_weights, strict=True):
            whitened, log_det = self._decorrelate(values, latent)
            yield whitened, log_weight - 0.5 * log_det + self._log_jacobian

    def terms(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sums of squares and log terms of the quadrature, each of shape (n_nodes, m)."""
        squares, offsets = zip(*((self._squares(w), c) for w, c in self.nodes(values)), strict=True)
        stacked = np.array(squares)
        return stacked, self.integral.of_array(stacked) + np.array(offsets)[:, None]

    def room(self, values: np.ndarray) -> float:
        n, whitened = self.n_observations, self.at_peak(values)
        squares = least = float(self._squares(whitened)[0])
        if isinstance(self.series.priors.scale, float):
            least = n * self.scale**2
        elif whitened.size > 1:
            least = float(_squares(np.diff(whitened))[0]) / 2 + self.floor
        # Noise alone gives a sum of squares within two deviations of that.
        least = min(least * (1 + 2 * np.sqrt(2 / n)), squares)
        return max(float(np.diff(self.integral.of_array(np.array([squares, least])))[0]), 0.0)

    def estimates(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        squares, log_terms = self.terms(values)
        joint = softmax(log_terms, axis=0) * weights
        by_node = joint.sum(axis=1)
        typical = (joint * squares).sum(axis=1) / np.maximum(by_node, 1e-300)
        found = {"scale": float(np.sqrt(by_node @ self.integral.expected_power(typical, 2)))}
        if self.series.priors.length is not None:
            shapes = np.array([self._length_and_white(latent) for latent in self._latents])
            found["length"] = float(np.exp(by_node @ np.log(shapes[:, 0])))
            found["white"] = float(by_node @ shapes[:, 1])
        return found


class _ThinnedLikelihood(_SeriesLikelihood):
    """One series that counts as a few readings. Only their scale is unknown."""

    def __init__(self, series: Series) -> None:
        self._readings, self.floor = series.readings()
        super().__init__(series, self._readings.n)
        self._log_jacobian = -float(self._readings.share @ np.log(series.weight))

    def _decorrelate(self, values: np.ndarray, latent: np.ndarray) -> tuple[np.ndarray, float]:
        return self._readings.whiten(values), self._readings.log_det

    def estimates(self, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        return {"scale": super().estimates(values, weights)["scale"]}


def _log_quantiles(prior: ScipyMarginal) -> CubicSpline:
    """A spline, as scipy is slow for one value at a time. Data may press far into a tail."""
    knots = np.linspace(-37, 37, 1481) if isinstance(prior.family, str) else np.linspace(-7, 7, 281)
    values = prior.quantiles(knots)
    finite = np.isfinite(values)
    return CubicSpline(knots[finite], np.log(np.clip(values[finite], 1e-140, 1e140)))


def _squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", values, values)


class ResidualLikelihood:
    """Normal likelihood of flattened residuals, of shape (m, n_entries), with all constants.

    The quadrature over unknown noise is accurate near the residuals given to :meth:`adapt`.
    """

    def __init__(self, series: Sequence[Series]) -> None:
        self._parts = [
            _SeriesLikelihood(one) if one.stretch is None else _ThinnedLikelihood(one)
            for one in series
        ]
        self.series = list(series)
        # The expected sum of squared whitened residuals.
        self.n_observations = sum(part.n_observations for part in self._parts)

    def adapt(self, good_residuals: np.ndarray) -> None:
        for part in self._parts:
            part.adapt(part.select(good_residuals))

    def whiten(self, residuals: np.ndarray) -> np.ndarray:
        """Residuals that are standard normal under the likeliest noise."""
        whitened = np.empty_like(residuals)
        for part in self._parts:
            whitened[:, part.series.entries] = part.at_peak(part.select(residuals)) / part.scale
        return whitened

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        parts = [logsumexp(p.terms(p.select(residuals))[1], axis=0) for p in self._parts]
        return np.sum(parts, axis=0)

    def room(self, residuals: np.ndarray) -> float:
        """The nats that a better fit could gain over these residuals, (n_entries,).

        It could lower them to a known noise, or to their own scatter between neighbouring rows.
        """
        return sum(part.room(part.select(residuals[None])) for part in self._parts)

    def project(self, basis: np.ndarray, device: torch.device) -> Callable[[Tensor], Tensor]:
        """The log-likelihood of ``coefficients @ basis``, at a cost that is free of the rows."""
        forms = []
        for part in self._parts:
            nodes = ((w @ w.T, offset) for w, offset in part.nodes(part.select(basis)))
            grams, offsets = (to_tensor(np.array(a), device) for a in zip(*nodes, strict=True))
            forms.append((part, grams, offsets))
        rows, columns = torch.triu_indices(len(basis), len(basis), device=device)
        packed = [
            (grams[:, rows, columns] * (2 - (rows == columns).long())).T for _, grams, _ in forms
        ]

        def log_likelihood(coefficients: Tensor) -> Tensor:
            total = torch.zeros_like(coefficients[:, 0])
            for (part, grams, offsets), triangle in zip(forms, packed, strict=True):
                integral = part.integral
                if len(grams) == 1:
                    varying = ((coefficients @ grams[0]) * coefficients).sum(1)
                    total += integral(varying + part.floor) + offsets
                    continue
                by_component = (chunk.T.contiguous() for chunk in coefficients.split(512))
                squares = ((c[rows] * c[columns]).T @ triangle for c in by_component)
                total += torch.cat([log_sum(integral(q) + offsets) for q in squares])
            return total

        return log_likelihood

    def estimates(self, residuals: np.ndarray, weights: np.ndarray) -> dict[Key, dict[str, float]]:
        """Posterior estimates of each series' noise, averaged over weighted residuals."""
        return {p.series.key: p.estimates(p.select(residuals), weights) for p in self._parts}


class CustomLikelihood(ResidualLikelihood):
    """A user's ``function(simulated, observed)``. Normal noise still scales the residuals."""

    def __init__(
        self,
        series: Sequence[Series],
        function: Callable[[np.ndarray, np.ndarray], float],
        observed: np.ndarray,
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"log_likelihood must be callable as f(simulated, observed); got {function!r}."
            )
        super().__init__(series)
        self._function, self._observed = function, observed.copy()
        self._observed.flags.writeable = False

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        observed = self._observed
        values = np.array(
            [self._function(observed + r.reshape(observed.shape), observed) for r in residuals]
        )
        if values.ndim != 1 or np.isnan(values).any() or (values == np.inf).any():
            raise ValueError("log_likelihood must return one number, finite or minus infinity.")
        return np.maximum(values, -1e200)

    def project(self, basis: np.ndarray, device: torch.device) -> Callable[[Tensor], Tensor]:
        def log_likelihood(coefficients: Tensor) -> Tensor:
            chunks = coefficients.split(max(1, 1_000_000 // basis.shape[1]))
            return to_tensor(np.concatenate([self(to_numpy(c) @ basis) for c in chunks]), device)

        return log_likelihood
