"""Inverse surrogates over the whole prior of six problems, beside sbi's NPE at the same budget.

Run ``python -m benchmarks.inverse``. The NPE rows need sbi, and are left out without it.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import io
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np

from skbattery import ActiveInverseSurrogate
from skbattery._statistics.prior import as_prior, latent_map

from .inverse_cases import CASES, Case

LEVEL = 0.9

# Maps curves and their true parameters to posterior means, (n, d), and intervals, (n, d, 2).
Predictor = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def surrogate(case: Case, n_runs: int, seed: int, **settings: object) -> Predictor:
    model = ActiveInverseSurrogate(
        case.simulator, case.prior, case.design, noise=case.errors, max_evals=n_runs
    )
    model.set_params(random_state=seed, verbose=False, **settings).fit()

    def predict(curves: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        result = model.check_coverage(curves, params, level=LEVEL)
        return result.mean, result.intervals

    return predict


def npe(case: Case, n_runs: int, seed: int) -> Predictor:
    """sbi's defaults, on parameters that are mapped so that their prior is standard normal."""
    import torch
    from sbi.inference import NPE

    torch.manual_seed(seed)
    latent, dim = latent_map(as_prior(case.prior)), len(case.prior)

    def as_input(curves: np.ndarray) -> torch.Tensor:
        # A network could make nothing of raw spectra that span decades.
        values = np.arcsinh(1e4 * curves) if curves.ndim == 3 else curves
        return torch.tensor(values.reshape(len(curves), -1)).float()

    curves, params = case.fresh(n_runs, seed)
    prior = torch.distributions.MultivariateNormal(torch.zeros(dim), torch.eye(dim))
    with (
        tempfile.TemporaryDirectory() as logs,
        contextlib.chdir(logs),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        z = torch.tensor(latent.to_latent(params)).float()
        flow = NPE(prior, show_progress_bars=False).append_simulations(z, as_input(curves)).train()

    @torch.no_grad()
    def predict(curves: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        draws = [flow.sample((1000,), curve[None])[:, 0] for curve in as_input(curves)]
        samples = latent.to_physical(torch.stack(draws).double().numpy())
        ends = np.quantile(samples, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=1)
        return samples.mean(axis=1), ends.transpose(1, 2, 0)

    return predict


METHODS: dict[str, Callable[[Case, int, int], Predictor]] = {
    "default": surrogate,
    "no active points": lambda case, n, seed: surrogate(case, n, seed, n_initial=n),
    "kronecker": lambda case, n, seed: surrogate(case, n, seed, method="kronecker"),
    "npe": npe,
}


def figures(case: Case, mean: np.ndarray, intervals: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Per parameter and in per cent: the coverage, the median error and the median width.

    Errors and widths are shares of the prior's own interval, in the logarithm for a log prior.
    """
    own = latent_map(as_prior(case.prior)).own_scale
    ends = np.array([one.interval(LEVEL) for one in case.prior.values()]).T
    unit, (low, high) = np.ptp(own(ends), axis=0), intervals.transpose(2, 0, 1)
    return 100 * np.array(
        [
            ((low <= truth) & (truth <= high)).mean(axis=0),
            np.median(np.abs(own(mean) - own(truth)), axis=0) / unit,
            np.median(own(high) - own(low), axis=0) / unit,
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=["default", "npe"])
    parser.add_argument("--runs", type=int, default=512)
    parser.add_argument("--curves", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| case | method | coverage % | error % | width % | train s | ms per curve |")
    print("|---" * 7 + "|")
    for title in options.cases:
        case = CASES[title]()
        curves, truth = case.fresh(options.curves, 1000 + options.seed)
        for name in options.methods:
            if name == "npe" and importlib.util.find_spec("sbi") is None:
                continue
            with warnings.catch_warnings(action="ignore"):
                start = time.process_time()
                predict = METHODS[name](case, options.runs, options.seed)
                trained = time.process_time()
                answer = predict(curves, truth)
            times = [trained - start, 1e3 * (time.process_time() - trained) / len(curves)]
            cells = [" ".join(f"{v:.3g}" for v in row) for row in figures(case, *answer, truth)]
            print(
                "|",
                " | ".join([title, name, *cells, *(f"{t:.0f}" for t in times)]),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
