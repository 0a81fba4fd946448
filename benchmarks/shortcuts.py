"""What the shortcuts of a fit to real cells cost in accuracy.

A fit reads a long test at few rows, and ``predict`` interpolates between few runs. The first is
compared with all rows, and the second with runs at many posterior draws. Needs the public
measurements, in the folder that SKBATTERY_DATA names.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from skbattery import SoberCalibrator
from skbattery._statistics.condensing import Condensed
from skbattery._statistics.likelihood import ResidualLikelihood

from . import splits
from .trust import HALVES, Counted, fitted


def _outputs(fit: SoberCalibrator, simulator: Any, X: np.ndarray, n_draws: int) -> np.ndarray:
    names, draws = fit.posterior_.names, fit.posterior_.sample(n_draws, random_state=0)
    return np.array([simulator(X, dict(zip(names, one, strict=True))) for one in draws])


def _reading(fit: SoberCalibrator, X: np.ndarray, y: np.ndarray, outputs: np.ndarray) -> str:
    """Reweighting the draws to all rows gives the evidence that a fit to those would have."""
    whole = fit._series(X, y)  # noqa: SLF001
    read = Condensed.of(whole, X, y, fit._experiments(X, y))  # noqa: SLF001

    def log_likelihoods(series: Any, residuals: np.ndarray) -> np.ndarray:
        likelihood = ResidualLikelihood(series)
        likelihood.adapt(flat := residuals.reshape(len(residuals), -1))
        return likelihood(flat)

    changes = log_likelihoods(whole, outputs - y)
    changes -= log_likelihoods(read.series(whole), outputs[:, read.rows] - read.values)
    change = logsumexp(changes, b=1 / len(changes))
    return (
        f"read at {len(read.rows):,} of {len(y):,} rows. All rows would change the log-evidence by "
        f"{change:+.3f}, beside an error bar of {fit.log_evidence_std_:.3f}"
    )


def _moments(fit: SoberCalibrator, simulator: Any, X: np.ndarray, outputs: np.ndarray) -> str:
    counted = None if simulator is fit.simulator else Counted(simulator)
    mean, std = fit.predict(X, True, simulator=counted, corrected=False, include_noise=False)
    deviation = outputs.std(axis=0)
    varies = deviation > 1e-6 * deviation.max()
    of_mean = np.abs(mean - outputs.mean(axis=0))[varies] / deviation[varies]
    of_std = np.abs(std[varies] / deviation[varies] - 1)
    mean_errors, std_errors = (
        [np.sqrt(np.mean(one**2)), np.quantile(one, 0.95), one.max()] for one in (of_mean, of_std)
    )
    return (
        f"{counted.n_calls if counted else 0} runs. RMS, 95 % of rows and worst row: mean "
        "{:.3f}, {:.3f}, {:.3f} deviations; deviation {:.1%}, {:.1%}, {:.1%}"
    ).format(*mean_errors, *std_errors)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shortcuts", description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="aside")
    parser.add_argument("--fits", nargs="+", help="titles in benchmarks.splits, for a half")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    for title in args.fits or HALVES[args.half]:
        fit = fitted(split := (splits.TUNING | splits.SET_ASIDE)[title](), args.seed)
        simulator, X, y = split.fitted
        outputs = _outputs(fit, simulator, X, args.draws)
        print(f"{title}: {_reading(fit, X, y, outputs[:200])}")
        print(f"  fitted rows: {_moments(fit, simulator, X, outputs)}")
        for name, ((simulator, X, _), _) in split.unseen.items():
            outputs = _outputs(fit, simulator, X, args.draws)
            print(f"  {name}: {_moments(fit, simulator, X, outputs)}", flush=True)


if __name__ == "__main__":
    main()
