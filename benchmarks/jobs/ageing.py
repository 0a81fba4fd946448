"""SEI laws on fade curves, and the error of letting one simulated cycle stand for many."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from scipy.stats import loguniform, uniform

from skbattery import BasqModelSelector, SoberCalibrator, datasets, noise
from skbattery.models import JointSimulator, PybammAgeing

# Each law's rate, and a factor on OKane2022's value that loses about a tenth of the lithium.
LAWS = {
    "solvent-diffusion limited": ("SEI solvent diffusivity [m2.s-1] (factor)", 200.0),
    "interstitial-diffusion limited": (
        "SEI lithium interstitial diffusivity [m2.s-1] (factor)",
        7e3,
    ),
    "reaction limited": ("SEI reaction exchange current density [A.m-2] (factor)", 0.6),
}
SHALLOW = [
    "Discharge at 1C for 526 seconds",
    "Charge at 0.3C until 4.09 V",
    "Hold at 4.09 V for 36 minutes",
]
DEEP = ["Discharge at 1C until 2.5 V", "Charge at 0.3C until 4.2 V", "Hold at 4.2 V until C/20"]
FACTORS = loguniform(1e-2, 1e5)


def cell(law: str, **settings: Any) -> PybammAgeing:
    shared = {"cycle": SHALLOW, "n_cycles": 6204, "initial_soc": 0.85, "options": {"SEI": law}}
    return PybammAgeing("SPM", "OKane2022", **shared | settings)


def short_cut(seed: int) -> None:
    """Print the largest gap to solving every cycle, in points of lithium and of capacity."""
    output = ["Loss of lithium inventory [%]", "Capacity [A.h]"]
    campaigns = [("shallow", SHALLOW, 6204, 1), ("deep", DEEP, 1000, 1), ("worn", DEEP, 1000, 10)]
    for title, cycle, n_cycles, faster in campaigns:
        X = np.arange(n_cycles + 1.0)[:, None]
        for law, (rate, factor) in LAWS.items():
            curves, seconds, params = {}, {}, {rate: factor * faster}
            for n in (None, 10, 20, 40):
                campaign = cell(law, cycle=cycle, n_cycles=n_cycles, n_simulated=n, output=output)
                campaign(X[:1] if n is None else X, params)  # The first call builds and checks.
                began = time.process_time()
                curves[n], seconds[n] = campaign(X, params), time.process_time() - began
            exact = curves.pop(None)
            print(f"{title}, {law}: {exact[-1, 0]:.1f} % lost, in {seconds[None]:.0f} s")
            for n, curve in curves.items():
                lithium, capacity = np.abs(curve - exact).max(0) * [1, 100 / exact[0, 1]]
                speed = seconds[None] / seconds[n]
                print(
                    f"  {n}: {lithium:.3f}, {capacity:.3f}; {speed:.0f} times as fast", flush=True
                )


def synthetic(seed: int) -> None:
    """Rank the laws on the fade of each, for which up to 160 cycles are solved.

    The long campaign's curves differ by several times its noise, and the short one's do not.
    """
    rng = np.random.default_rng(seed)
    for n_cycles, scatter in [(6204, 0.1), (60, 0.3)]:
        X = np.linspace(0, n_cycles, 13)[1:, None].round()
        for truth, (rate, factor) in LAWS.items():
            y = cell(truth, n_cycles=n_cycles, n_simulated=160)(X, {rate: factor})
            y += rng.normal(0, scatter, len(y))
            fits = [
                (
                    law,
                    SoberCalibrator(
                        cell(law, n_cycles=n_cycles), {name: FACTORS}, tol=0.1, random_state=seed
                    ),
                )
                for law, (name, _) in LAWS.items()
            ]
            ranking = BasqModelSelector(fits).fit(X, y)
            verdict, factors = (
                ranking.summary().splitlines()[0],
                ranking.log_bayes_factors_.round(1),
            )
            print(f"{n_cycles} cycles of {truth}: {verdict} {factors}", flush=True)


def real_cells(seed: int) -> None:
    """Rank the laws on the cells at 25 and 40 °C, and print their errors at 10 °C in points."""
    data = {f"{celsius} °C": datasets.fetch_lgm50t_ageing(celsius) for celsius in (25, 40)}
    cold, fits = datasets.fetch_lgm50t_ageing(10), []
    for law, (rate, _) in LAWS.items():
        cells = JointSimulator([(k, cell(law, temperature=d.temperature)) for k, d in data.items()])
        X, y = cells.stack({name: (one.X, one.y) for name, one in data.items()})
        prior = {rate: FACTORS, "SEI growth activation energy [J.mol-1]": uniform(0, 1e5)}
        fits.append((law, SoberCalibrator(cells, prior, noise.ModelError(), random_state=seed)))
    ranking = BasqModelSelector(fits).fit(X, y)
    print(ranking.summary(), ranking.best_estimator_.summary(), sep="\n\n")
    for law, fit in zip(LAWS, ranking.estimators_, strict=True):
        mean, std = fit.predict(cold.X, True, simulator=cell(law, temperature=cold.temperature))
        print(
            f"{law}: {np.sqrt(np.mean(fit.residuals_**2)):.2f} fitted, "
            f"{np.sqrt(np.mean((mean - cold.y) ** 2)):.2f} unseen, with "
            f"{np.mean(np.abs(mean - cold.y) < 1.96 * std):.0%} in the band"
        )
