"""The evidence under a changed prior, against fresh fits under that prior."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from skbattery import DirectCalibrator, SoberCalibrator

from .. import problems

CASES = ["linear", "relaxation", "knee1", "rc2", "randles", "balance"]


def against_fresh_fits(seed: int) -> None:
    """Print each answer's gap to a fresh ``DirectCalibrator``, which uses no emulator."""
    gaps, bars = [], []
    for name in CASES:
        case = problems.load(name, download_if_missing=True)
        settings = {"noise": case.noise, "random_state": seed}
        fits = [
            kind(case.simulator, case.prior, **settings).fit(case.X, case.y)
            for kind in (SoberCalibrator, DirectCalibrator)
        ]
        for title, prior in _changes(case.prior, fits[1].posterior_).items():
            fresh = DirectCalibrator(
                case.simulator, prior, case.noise, tol=0.02, random_state=seed + 1
            )
            fresh.fit(case.X, case.y)
            answers = []
            for fit in fits:
                try:
                    log_evidence, std = fit.evidence_under(prior)
                except ValueError as error:
                    answers.append(f"refused ({str(error)[:90]})")
                    continue
                gaps.append(log_evidence - fresh.log_evidence_)
                bars.append(np.hypot(std, fresh.log_evidence_std_))
                answers.append(f"{gaps[-1]:+.3f} ± {std:.3f}")
            change = fresh.log_evidence_ - fits[1].log_evidence_
            print(f"{name}, {title}, by {change:+.2f}: emulated {answers[0]}; direct {answers[1]}")
    covered = np.mean(np.abs(gaps) < 2 * np.array(bars))
    print(f"{len(gaps)} answers: worst {np.abs(gaps).max():.3f}, {covered:.0%} within two bars")


def _changes(prior: dict[str, Any], posterior: Any) -> dict[str, dict[str, Any]]:
    """A prior of half the width, a bell-shaped one, and one that cuts the posterior in half."""
    narrower, reshaped, quantiles = {}, {}, posterior.quantile([0.001, 0.5, 0.999]).T
    for (name, old), is_log, (low, _, high) in zip(
        prior.items(), posterior.log_scale, quantiles, strict=True
    ):
        ends = min(old.ppf(0.25), low), max(old.ppf(0.75), high)
        narrower[name] = _flat(*ends, is_log)
        centre, upper = (np.log if is_log else np.asarray)(old.ppf([0.5, 0.9]))
        width = 0.45 * (upper - centre)
        reshaped[name] = (
            stats.lognorm(width, 0, np.exp(centre)) if is_log else stats.norm(centre, width)
        )
    first = posterior.names[0]
    cut = _flat(prior[first].ppf(0.01), quantiles[0, 1], posterior.log_scale[0])
    return {"narrower": narrower, "reshaped": reshaped, "cut": prior | {first: cut}}


def _flat(low: float, high: float, is_log: bool) -> Any:
    return stats.loguniform(low, high) if is_log else stats.uniform(low, high - low)
