"""Summaries for people, as text and as HTML."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from .._statistics.posterior import Posterior, as_correlation

# A parameter whose interval keeps this share of the prior's was not narrowed.
_NOT_NARROWED = 0.7
_INTERCHANGEABLE = 0.7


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
    kept = np.ptp(prior._own_scale(np.array([lower, upper])), 0) / np.ptp(
        prior._own_scale(prior_range), 0
    )
    table = [["parameter", "best", "median", "2.5 %", "97.5 %", "width / prior's"]]
    for j, name in enumerate(names):
        size = max(abs(median[j]), 1e-300) / max(upper[j] - lower[j], 1e-300)
        digits = int(np.clip(np.ceil(np.log10(size)) + 2, 3, 12))
        values = (best[name], median[j], low[j], high[j])
        table.append([name, *(f"{value:.{digits}g}" for value in values), f"{kept[j]:.2g}"])

    findings = []
    if wide := [name for name, share in zip(names, kept, strict=True) if share > _NOT_NARROWED]:
        findings.append(f"Not narrowed by the data: {', '.join(wide)}.")
    extreme = np.abs(prior._to_latent(median)) > 2.5
    if extreme.any():
        edge = ", ".join(itertools.compress(names, extreme))
        findings.append(f"At the edge of the prior, which may be too narrow: {edge}.")
    correlation = as_correlation(posterior._covariance_of(prior._own_scale(posterior._samples)))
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
            place = ", ".join(f"{name} = {value:.3g}" for name, value in mode.params.items())
            findings.append(f"  {100 * mode.share:.1f} % at {place}")
    return Report.of(lead, table, [*findings, *notes])
