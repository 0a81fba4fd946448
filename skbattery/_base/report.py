"""Summaries for people, as text and as HTML."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
from scipy.special import ndtr

from .._statistics.posterior import Posterior, as_correlation, weighted_covariance, weighted_samples
from .._statistics.prior import latent_map
from .._stored import stored

EVIDENCE_TITLES = {
    "true": "log-evidence",
    "readings": "log-evidence of the readings",
    "pseudo": "log pseudo-evidence",
}
# A parameter whose interval keeps this share of the prior's was not narrowed.
_NOT_NARROWED = 0.7
_INTERCHANGEABLE = 0.7
# A posterior piles up at a bound if its median lies in this outer share of the prior, and its 5 %
# quantile is nearer to the bound than this share of the median's distance. That ratio is 0.1 for
# a density that is flat at the bound, and 0.22 for a normal one two deviations away from it.
_OUTER_SHARE, _PILED_UP = 0.3, 0.15
# It is a plateau instead if its 95 % quantile lies within this multiple of the median's distance,
# and beyond this share of the prior. That ratio is 1.9 for a plateau, and 2.9 for half a peak.
_PLATEAU, _NARROWEST_PLATEAU = 2.4, 0.15
# Prior deviations beyond which a median is at the edge even of an unbounded prior.
_EDGE = 2.5


@stored
class Report(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    _html: str

    @classmethod
    def of(
        cls, lead: Sequence[str], table: Sequence[Sequence[str]], notes: Sequence[str]
    ) -> Report:
        """``table`` starts with its header row."""
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in table
        ]
        report = cls("\n\n".join("\n".join(part) for part in (lead, lines, notes) if part))
        rows = [_tagged("td" if i else "th", row) for i, row in enumerate(table)]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        report._html = f"<div>{_tagged('p', lead)}<table>{body}</table>{_tagged('p', notes)}</div>"
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _tagged(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def posterior_report(
    posterior: Posterior, best: Mapping[str, float], lead: Sequence[str], notes: Sequence[str] = ()
) -> Report:
    """Estimates and intervals, and what the data leave open."""
    names, prior = posterior.names, posterior.prior
    low, lower, median, upper, high = posterior.quantile([0.025, 0.16, 0.5, 0.84, 0.975])
    prior_range = np.quantile(prior.sample(4000, random_state=0), [0.16, 0.84], axis=0)
    own_scale = latent_map(prior).own_scale
    kept = np.ptp(own_scale(np.array([lower, upper])), 0) / np.ptp(own_scale(prior_range), 0)
    table = [["parameter", "best", "median", "2.5 %", "97.5 %", "width / prior's"]]
    for j, name in enumerate(names):
        size = max(abs(median[j]), 1e-300) / max(upper[j] - lower[j], 1e-300)
        digits = int(np.clip(np.ceil(np.log10(size)) + 2, 3, 12))
        values = (best[name], median[j], low[j], high[j])
        table.append([name, *(f"{value:.{digits}g}" for value in values), f"{kept[j]:.2g}"])

    findings = []
    if wide := [name for name, share in zip(names, kept, strict=True) if share > _NOT_NARROWED]:
        findings.append(f"Not narrowed by the data: {', '.join(wide)}.")
    findings += _edge_findings(posterior)
    if posterior.fixed:
        held = ", ".join(f"{name} = {value:.6g}" for name, value in posterior.fixed.items())
        findings.append(f"Held fixed: {held}.")
    samples, weights = weighted_samples(posterior)
    correlation = as_correlation(weighted_covariance(own_scale(samples), weights))
    pairs = sorted(itertools.combinations(range(len(names)), 2), key=lambda p: -abs(correlation[p]))
    for i, j in pairs[:10]:
        if abs(correlation[i, j]) >= _INTERCHANGEABLE:
            pair = f"{names[i]} and {names[j]}"
            findings.append(f"Interchangeable: {pair} (correlation {correlation[i, j]:+.2f}).")
    if len(posterior.modes) > 1:
        findings.append(
            f"{len(posterior.modes)} separate modes; the intervals above span them all:"
        )
        for mode in posterior.modes[:12]:
            place = ", ".join(f"{name} = {mode.params[name]:.3g}" for name in names)
            findings.append(f"  {100 * mode.share:.1f} % at {place}")
    return Report.of(lead, table, [*findings, *notes])


def _edge_findings(posterior: Posterior) -> list[str]:
    prior, findings, piled = posterior.prior, [], {}
    latent = latent_map(prior)
    quantiles = latent.to_latent(posterior.quantile([0.05, 0.5, 0.95]))
    median = quantiles[1]
    is_at_edge = np.abs(median) > _EDGE
    for side, sign, limit in (("lower", -1, "an upper"), ("upper", 1, "a lower")):
        # A bound shows as quantiles that have stopped moving.
        ends = latent.to_physical(np.outer([0, 4, 6], sign * np.ones_like(median)))
        centre, outer, bound = latent.own_scale(ends)
        is_bounded = np.abs(bound - outer) < 0.01 * np.abs(outer - centre)
        near, middle, far = ndtr(-sign * quantiles)[::-sign]
        is_at_bound = is_bounded & (middle < _OUTER_SHARE) & (near < _PILED_UP * middle)
        is_flat = (far < _PLATEAU * middle) & (far > _NARROWEST_PLATEAU)
        is_at_edge &= ~is_at_bound
        if limited := list(itertools.compress(prior.names, is_at_bound & is_flat)):
            findings.append(
                f"Only {limit} limit is determined: {', '.join(limited)}. Values at the {side} "
                "bound of the prior fit as well."
            )
        for j in np.flatnonzero(is_at_bound & ~is_flat):
            is_zero = not prior.log_scale[j] and abs(ends[2, j]) < 1e-6 * abs(ends[0, j])
            place = 0.0 if is_zero else ends[2, j]
            piled[j] = f"{prior.names[j]} ({side}, {place:.3g})"
    if piled:
        findings.append(
            f"Piled up at a bound of the prior: {', '.join(piled[j] for j in sorted(piled))}. The "
            "data ask for more: either the prior is too narrow, or the model lacks something."
        )
    if edge := list(itertools.compress(prior.names, is_at_edge)):
        findings.append(f"At the edge of the prior, which may be too narrow: {', '.join(edge)}.")
    return findings
