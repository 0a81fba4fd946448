"""Likelihood-free calibration of a stochastic simulator, beside rejection sampling.

python -m benchmarks.likelihood_free --seeds 8
"""

from __future__ import annotations

import argparse

import numpy as np
from scipy import stats

from skbattery import SoberCalibrator

N_CELLS = 30
EPSILON = 0.2
PRIOR = {"mean": stats.norm(0, 2), "scatter": stats.loguniform(0.1, 5)}
CELLS = np.arange(N_CELLS)[:, None]
OBSERVED = np.random.default_rng(0).normal(1, 0.7, N_CELLS)
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def moments_apart(simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return np.hypot(simulated.mean(-1) - observed.mean(), simulated.std(-1) - observed.std())


def calibrate(seed: int) -> SoberCalibrator:
    """Infer the mean and scatter of a batch of cells. The scatter also sets the noise."""
    rng = np.random.default_rng([seed, 1])
    return SoberCalibrator(
        lambda X, params: rng.normal(params["mean"], params["scatter"], len(X)),
        PRIOR,
        discrepancy=moments_apart,
        epsilon=EPSILON,
        random_state=seed,
    ).fit(CELLS, OBSERVED)


def rejection_sampling(n_runs: int) -> tuple[np.ndarray, float]:
    """The accepted parameters, and the log of their share."""
    rng = np.random.default_rng(1)
    draws = np.column_stack([one.rvs(n_runs, random_state=rng) for one in PRIOR.values()])
    runs = rng.normal(draws[:, :1], draws[:, 1:], (n_runs, N_CELLS))
    accepted = draws[moments_apart(runs, OBSERVED) <= EPSILON]
    return accepted, float(np.log(len(accepted) / n_runs))


def quantile_error(calibrator: SoberCalibrator, accepted: np.ndarray) -> float:
    """The largest error, in probability, over both parameters and all levels."""
    below = (accepted[:, None] <= calibrator.posterior_.quantile(LEVELS)).mean(0)
    return float(abs(below - LEVELS[:, None]).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    accepted, log_share = rejection_sampling(1_000_000)
    print(f"Rejection sampling accepts {len(accepted)} of a million runs: log {log_share:.2f}")
    for seed in range(parser.parse_args().seeds):
        cal = calibrate(seed)
        print(
            f"{cal.n_evals_} runs, converged {cal.converged_}, log pseudo-evidence off by "
            f"{cal.log_evidence_ - log_share:+.3f} ± {cal.log_evidence_std_:.3f}, "
            f"quantiles by {quantile_error(cal, accepted):.3f}"
        )


if __name__ == "__main__":
    main()
