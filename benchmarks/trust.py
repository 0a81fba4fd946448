"""Whether bands, warnings, held-out tables and verdicts can be trusted on real cells.

Needs the public measurements, in the folder that SKBATTERY_DATA names.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from skbattery import BasqModelSelector, SoberCalibrator, noise
from skbattery._prediction.folds import folds_by_block, folds_by_test
from skbattery.exceptions import ExtrapolationWarning

from . import splits
from .compare import hardware

HALVES = {"tuning": splits.TUNING, "aside": splits.SET_ASIDE}
VALIDATED = [
    "NMC, SPMe, four rates",
    "M50 at 25 °C, SPMe, three rates",
    "LFP, circuit, C/2 and 2C",
    "A123, circuit, profile at 25 °C",
    "Panasonic, circuit, US06",
]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def fitted(split: splits.Split, seed: int) -> SoberCalibrator:
    simulator, X, y = split.fitted
    return SoberCalibrator(simulator, split.prior, noise.ModelError(), random_state=seed).fit(X, y)


class Counted:
    """A simulator that counts its calls, and that makes none twice if it ``remembers``."""

    def __init__(self, simulator: Any, remembers: bool = False) -> None:
        self.simulator, self.n_calls, self._remembers = simulator, 0, remembers
        self.describe_experiments = simulator.describe_experiments
        self._outputs: dict[Any, np.ndarray] = {}

    def __call__(self, X: np.ndarray, params: dict[str, float]) -> np.ndarray:
        key = len(X), *params.values()
        if not self._remembers or key not in self._outputs:
            self.n_calls += 1
            self._outputs[key if self._remembers else None] = output = self.simulator(X, params)
            return output
        return self._outputs[key]


def bands(args: argparse.Namespace) -> None:
    """With default settings, is each unseen test in its band, or warned of for the right cause?"""
    within, n_right, n_all = [], 0, 0
    for title, make in HALVES[args.half].items():
        fit = fitted(split := make(), args.seed)
        print(f"{title}: {'converged' if fit.converged_ else 'NOT converged'} at {fit.n_evals_}")
        for name, ((simulator, X, y), cause) in split.unseen.items():
            other = None if simulator is fit.simulator else Counted(simulator, remembers=True)
            plain = _rms(fit.predict(X, simulator=other, corrected=False) - y)
            with warnings.catch_warnings(record=True, action="always") as caught:
                mean, std = fit.predict(X, True, simulator=other)
            said = [str(w.message) for w in caught if w.category is ExtrapolationWarning]
            error, inside = _rms(mean - y), np.mean(np.abs(mean - y) <= 1.96 * std)
            width = 1.96 * np.median(std)
            n_right += inside >= 0.8 or bool(cause and said and cause in said[0])
            n_all += 1
            if cause is None:
                within.append([bool(said), width / error, error / plain])
            figures = f"RMSE {error:.3g}, plain {plain:.3g}, {inside:.0%} in a band of {width:.3g}"
            reason = said[0].partition(". The band")[0] if said else ""
            print(f"  {name} ({cause or 'within'}): {figures}. {reason}", flush=True)
    warned, widths, changes = np.transpose(within)
    print(
        f"{n_right} of {n_all} are covered or warned of rightly. Of the {len(within)} within the "
        f"range, {warned.sum():.0f} warn, the median half-width is {np.median(widths):.2f} times "
        f"the RMSE, and the default errs by at most {changes.max():.2f} times the plain model."
    )


def refits(args: argparse.Namespace) -> None:
    """Does validate agree with fits that really leave each test out, and what does it cost?"""
    for title in args.fits:
        split = (splits.TUNING | splits.SET_ASIDE)[title]()
        fit, (simulator, X, y) = fitted(split, args.seed), split.fitted
        began, fit.simulator = time.process_time(), Counted(simulator)
        table = fit.validate()
        print(
            f"{title}: {fit.simulator.n_calls} new runs in {time.process_time() - began:.0f} s, "
            f"after a fit of {fit.n_evals_}"
        )
        fit.simulator = simulator
        experiments = fit._experiments(X, y)  # noqa: SLF001
        folds = folds_by_test(experiments) or folds_by_block(experiments, X)
        for name, rows in folds.items():
            refit = clone(fit).fit(np.delete(X, rows, axis=0), np.delete(y, rows))
            real, row = _rms(refit.predict(X[rows]) - y[rows]), table.loc[name]
            print(
                f"  {name}: RMSE {row.rmse:.3g} (converged {row.converged}), and {real:.3g} by a "
                f"refit (converged {refit.converged_}): {row.rmse / real - 1:+.0%}",
                flush=True,
            )


def verdicts(args: argparse.Namespace) -> None:
    """What is said of two RC pairs against one on the A123, at each number of readings?"""
    slow, profile = splits.a123("OCV_P25_S1", 25), splits.a123("DYN_50_P25_s1", 25)
    for n_readings in (10, 20, 33, 67, "auto"):
        fits = []
        for n_rc in (1, 2):
            circuit, X, y = splits.circuit(slow, n_rc)[0].replay(profile)
            settings = circuit.default_prior(X, y), noise.ModelError(n_readings=n_readings)
            fits.append((f"{n_rc} RC", SoberCalibrator(circuit, *settings, random_state=args.seed)))
        print(f"== {n_readings} ==\n{BasqModelSelector(fits).fit(X, y).summary()}", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    studies = {study.__name__: study for study in (bands, refits, verdicts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--half", choices=HALVES, default="aside", help="for bands")
    parser.add_argument("--fits", nargs="+", default=VALIDATED, help="for refits")
    args = parser.parse_args(argv)
    print(hardware())
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        studies[args.study](args)
    print(f"{time.process_time() - began:.0f} CPU seconds")


if __name__ == "__main__":
    main()
