"""ModelError and replay on measured cells, and their intervals on synthetic ones.

Needs the public measurements; see skbattery.datasets.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import loguniform, uniform

from skbattery import BasqModelSelector, SoberCalibrator, datasets, noise
from skbattery._statistics.likelihood import ResidualLikelihood
from skbattery._statistics.noise_rules import split_into_series
from skbattery.io import CyclingData
from skbattery.models import PybammSimulator

from .compare import hardware
from .splits import RESISTANCE, SET_ASIDE, TUNING, m50

M50_PRIOR = {
    "Negative particle diffusivity [m2.s-1]": loguniform(1e-15, 1e-12),
    "Positive particle diffusivity [m2.s-1]": loguniform(1e-15, 1e-12),
    RESISTANCE: loguniform(2e-4, 6e-2),
    "Negative electrode active material volume fraction": uniform(0.6375, 0.1875),
}
# Synthetic cells come from the part of that prior in which real ones lie.
TRUTHS = dict(
    zip(
        M50_PRIOR,
        [loguniform(5e-15, 1e-13), loguniform(2.5e-15, 2.5e-14)]
        + [loguniform(2e-3, 2e-2), uniform(0.68, 0.11)],
        strict=True,
    )
)


def millivolts(residuals: np.ndarray) -> float:
    return 1000 * float(np.sqrt(np.mean(residuals**2)))


def discharges(args: argparse.Namespace) -> None:
    """Does an SPMe with four parameters converge on each whole LG M50 discharge?"""
    print("  °C  rate   rows  converged  runs  RMSE, mV")
    for temperature in (0, 10, 25, 45):
        for c_rate in (0.1, 0.5, 1, 1.5 if temperature == 45 else 2):
            simulator, X, y = PybammSimulator("SPMe", "Chen2020").replay(m50(c_rate, temperature))
            fit = _calibrator(simulator, M50_PRIOR, args, max_evals=600).fit(X, y)
            print(
                f"{temperature:4} {c_rate:5} {len(y):6} {fit.converged_!s:>10} {fit.n_evals_:5} "
                f"{millivolts(fit.residuals_):9.1f}",
                flush=True,
            )


def logging_rate(args: argparse.Namespace) -> None:
    """Do the Bayes factor of SPMe over SPM and the intervals stay, on every eighth row?"""
    for c_rate in (0.5, 1, 2):
        factors, widths = [], []
        for every in (1, 8):
            candidates = []
            for model in ("SPM", "SPMe"):
                simulator, X, y = PybammSimulator(model, "Chen2020").replay(m50(c_rate, 25, every))
                candidates.append((model, _calibrator(simulator, M50_PRIOR, args)))
            selector = BasqModelSelector(candidates).fit(X, y)
            factors.append(np.diff(selector.log_evidence_)[0])
            widths.append([np.diff(one.posterior_.interval()) for one in selector.estimators_])
            print(
                f"{c_rate}C, {len(y)} rows: {factors[-1]:.2f} nats, converged {selector.converged_}"
            )
        change = np.abs(np.divide(*widths[::-1]) - 1).max()
        print(f"  moves by {np.ptp(factors):.2f} nat, widths by up to {change:.0%}", flush=True)


def coverage(args: argparse.Namespace) -> None:
    """Do an SPMe's 95 % intervals hold the parameters of DFN cells, with 2 mV of noise at 1C?"""
    noises = {"ModelError": noise.ModelError(), "None": None, "Correlated": noise.Correlated()}
    rng, time = np.random.default_rng(args.seed), np.arange(0, 4200.0, 20)
    dfn = PybammSimulator("DFN", "Chen2020", protocol=5.0, initial_soc=1.0)
    results: dict[str, list[Any]] = {name: [] for name in noises}
    for _ in range(args.cells):
        truth = {name: one.rvs(random_state=rng) for name, one in TRUTHS.items()}
        voltage = dfn(time[:, None], truth)
        rows = voltage > 2.501
        measured = voltage[rows] + rng.normal(0, 2e-3, rows.sum())
        data = CyclingData(time[rows], np.full(rows.sum(), 5.0), measured)
        simulator, X, y = PybammSimulator("SPMe", "Chen2020", initial_soc=1.0).replay(data)
        for name, model in noises.items():
            fit = _calibrator(simulator, M50_PRIOR, args, noise=model, max_evals=300).fit(X, y)
            low, high = fit.posterior_.interval().T
            values = np.array(list(truth.values()))
            results[name].append([*((low <= values) & (values <= high)), fit.converged_])
    for name, rows in results.items():
        *held, converged = np.mean(rows, axis=0)
        each = ", ".join(f"{share:.0%}" for share in held)
        print(f"{name:11} held {np.mean(held):.0%} ({each}), converged {converged:.0%}")


def jagged(args: argparse.Namespace) -> None:
    """Does one diffusivity converge on a 1C discharge under Correlated(), whose peak is a spike?"""
    data, name = datasets.fetch_lgm50_discharge(1), "Positive particle diffusivity [m2.s-1]"
    prior, errors = {name: loguniform(1e-15, 1e-13)}, noise.Correlated()
    for model in ("SPM", "SPMe"):
        protocol = data.time, data.current
        simulator = PybammSimulator(model, "Chen2020", protocol=protocol, initial_soc=1.0)
        truth, fits = _on_a_grid(simulator, prior, errors, data.X, data.y), []
        for seed in range(args.seed, args.seed + args.seeds):
            fit = _calibrator(simulator, prior, args, noise=errors, random_state=seed)
            fit.fit(data.X, data.y)
            fits.append((fit.converged_, fit.log_evidence_ - truth, fit.n_evals_))
        converged, error, runs = np.transpose(fits)
        print(
            f"{model}: {converged.sum():.0f} of {len(fits)} converged, in a median of "
            f"{np.median(runs):.0f} and at most {runs.max():.0f} runs; errors {error.round(3)}",
            flush=True,
        )


def _on_a_grid(simulator: Any, prior: Any, errors: Any, X: np.ndarray, y: np.ndarray) -> float:
    """One parameter's log-evidence, from intervals that are halved around the likeliest runs."""
    ((name, one),) = prior.items()
    likelihood = ResidualLikelihood(split_into_series(errors, X, y[:, None]))
    residuals: dict[float, np.ndarray] = {}
    wanted = np.linspace(0, 1, 801)
    for _ in range(12):
        residuals |= {q: simulator(X, {name: one.ppf(q)}) - y for q in wanted}
        knots = np.array(sorted(residuals))
        rows = np.array([residuals[q] for q in knots])
        for _ in range(2):
            likelihood.adapt(rows[likelihood(rows).argsort()[-4:]])
        heights = likelihood(rows)
        tops, gaps = np.maximum(heights[1:], heights[:-1]), np.diff(knots)
        # Heights count for a quarter, since a spike may hide between two knots.
        wanted = (knots[1:] - gaps / 2)[np.argsort(tops / 4 + np.log(gaps))[-40:]]
    return float(heights.max() + np.log(np.trapezoid(np.exp(heights - heights.max()), knots)))


def least_squares_gap(args: argparse.Namespace) -> None:
    """By how much more than least squares does an SPMe miss the tests that it is fitted to?"""
    for title, make in (TUNING | SET_ASIDE).items():
        if "SPMe" not in title:
            continue
        (simulator, X, y), prior = (split := make()).fitted, split.prior
        fit = _calibrator(simulator, prior, args).fit(X, y)
        print(f"== {title} ==\n{fit.summary()}")
        plain = _least_squares(simulator, prior, X, y, fit.map_params_)
        for test in simulator.describe_experiments(X):
            own, rival = (millivolts(r[test.rows]) for r in (fit.residuals_, plain))
            print(f"{test.name:5} {own:5.1f} mV, least squares {rival:5.1f}: {own / rival:.2f}")


def _least_squares(
    simulator: Any, prior: dict[str, Any], X: np.ndarray, y: np.ndarray, start: dict[str, float]
) -> np.ndarray:
    """The residuals of least squares on every tenth row, from the prior's centre or from start."""

    def residuals(quantiles: np.ndarray, rows: Any = slice(None, None, 10)) -> np.ndarray:
        params = {name: prior[name].ppf(q - 1) for name, q in zip(prior, quantiles, strict=True)}
        return y[rows] - simulator(X[rows], params)

    # Shifted by one, so that the relative steps of the differences never vanish.
    starts = np.full(len(prior), 1.5), [1 + prior[name].cdf(start[name]) for name in prior]
    options = {"bounds": (1, 2), "diff_step": 1e-3, "ftol": 1e-3, "max_nfev": 20}
    fits = [least_squares(residuals, one, **options) for one in starts]
    return residuals(min(fits, key=lambda fit: fit.cost).x, slice(None))


def _calibrator(simulator: Any, prior: Any, args: argparse.Namespace, **settings: Any) -> Any:
    shared = {"noise": noise.ModelError(), "random_state": args.seed, "tol": args.tol}
    return SoberCalibrator(simulator, prior, **shared | settings)


def main(argv: Sequence[str] | None = None) -> None:
    studies = {
        study.__name__: study
        for study in (discharges, logging_rate, least_squares_gap, coverage, jagged)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tol", type=float, default=0.05)
    parser.add_argument("--seeds", type=int, default=10, help="for jagged")
    parser.add_argument("--cells", type=int, default=30, help="for coverage")
    args = parser.parse_args(argv)
    print(hardware())
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        studies[args.study](args)
    print(f"{time.process_time() - began:.0f} CPU seconds")


if __name__ == "__main__":
    main()
