"""How large the noise and the emulator's error are for each curve, by what its best fit leaves."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._statistics.mixture import log_sum
from .target import Targets

_N_LEVELS, _N_ZOOMS = 16, 3
# Levels this many nats below the likeliest are left out.
_DEPTH = 18.0
# The emulator's error is heavy-tailed. These are the logarithms of the factors on its variance
# that are tried, and the deviation of their normal prior.
_LOG_FACTORS, _FACTOR_SPREAD = (0.0, 7.0, 8), 1.5


def with_fitted_levels(targets: Targets, z: Tensor, tables: Tensor) -> tuple[Targets, Tensor]:
    """Scale the errors to the residuals at ``z``, (n_curves, 1, d), and centre the levels' grids.

    ``tables``, (n_parts, 2, n_steps), holds each part's log levels and their log prior density.
    Also returns the χ² by which the errors' scale departs from its prior, (n_curves,).
    """
    residuals, slopes = targets.whitened(z)
    variances = targets.level[..., None] ** 2 + targets.errors
    squares = residuals.view_as(variances).square() * variances
    # Fitting the parameters uses up degrees of freedom: each coordinate's leverage.
    slopes = slopes[:, 0]
    hessian = slopes @ slopes.mT + targets.forward.space.precision
    leverage = (slopes * torch.linalg.solve_ex(hessian, slopes).result).sum(1)
    used = leverage.nan_to_num().clamp(0, 1).view_as(variances)
    left = replace(
        targets, multiplicity=targets.multiplicity - used, counts=targets.counts - used.sum(2)
    )
    log_factors = torch.linspace(*_LOG_FACTORS, dtype=z.dtype, device=z.device)
    penalties = (log_factors / _FACTOR_SPREAD) ** 2

    def profile(logs: Tensor) -> Tensor:
        """Of shape (n_curves, n_factors, n_parts, n_levels)."""
        terms = [
            left.by_level(squares[:, None], targets.errors * f, logs)[:, :, 0]
            for f in log_factors.exp()
        ]
        return torch.stack(terms, 1) + _log_density(tables, logs)[:, None]

    def factor_shares(terms: Tensor) -> Tensor:
        return (log_sum(terms).sum(2) - penalties / 2).softmax(1)

    low, high = (tables[:, 0, i].expand(len(z), -1)[..., None] for i in (0, -1))
    is_unknown = high > low
    n_levels = _N_LEVELS if is_unknown.any() else 1
    steps = (torch.arange(n_levels, dtype=z.dtype, device=z.device) + 0.5) / n_levels
    for _ in range(_N_ZOOMS if n_levels > 1 else 0):
        logs = low + (high - low) * steps
        terms = profile(logs)
        given_factor = terms - log_sum(terms)[..., None]
        merits = (given_factor + factor_shares(terms).log()[..., None, None]).amax(1)
        likely, step = merits > merits.amax(2, True) - _DEPTH, (high - low) / n_levels
        low, high = (
            (logs.where(likely, high).amin(2, True) - step).maximum(low),
            (logs.where(likely, low).amax(2, True) + step).minimum(high),
        )
    logs = low + (high - low) * steps
    terms = profile(logs)
    shares = factor_shares(terms)
    log_level = (shares[..., None, None] * terms.softmax(3) * logs[:, None]).sum((1, 3))
    log_factor = shares @ log_factors
    widths = (high - low).where(is_unknown, 1.0) / n_levels
    fitted = replace(
        targets,
        errors=targets.errors * log_factor.exp()[:, None, None],
        level=log_level.exp(),
        log_levels=logs,
        log_masses=_log_density(tables, logs) + widths.log(),
    )
    return fitted, (log_factor / _FACTOR_SPREAD) ** 2


def _log_density(tables: Tensor, logs: Tensor) -> Tensor:
    first, last = tables[:, 0, :1], tables[:, 0, -1:]
    places = (logs - first) / (last - first).clamp(min=1e-300) * (tables.shape[2] - 1)
    return tables[:, 1].expand(len(logs), -1, -1).gather(2, places.round().long())
