"""Random ageing campaigns: is the short cut within a tenth of every cycle, or does it say so?"""

from __future__ import annotations

import warnings
from collections import Counter
from typing import Any

import numpy as np

from skbattery.models import PybammAgeing
from skbattery.models._pybamm.library import pybamm

NEGATIVE, POSITIVE = (
    f"{side} electrode LAM constant proportional term [s-1]" for side in ("Negative", "Positive")
)
LAWS = {
    "solvent-diffusion limited": ("SEI solvent diffusivity [m2.s-1]", 3e3),
    "interstitial-diffusion limited": ("SEI lithium interstitial diffusivity [m2.s-1]", 1e5),
    "reaction limited": ("SEI reaction exchange current density [A.m-2]", 10.0),
    "ec reaction limited": ("SEI kinetic rate constant [m.s-1]", 0.01),
}
CYCLES = [
    ["Discharge at 1C until 3 V", "Charge at 1C until 4.1 V"],
    ["Discharge at 1C for 5 minutes", "Charge at 0.5C until 4.0 V", "Rest for 10 minutes"],
    ["Discharge at 1C for 600 seconds", "Charge at 1C for 585 seconds"],
    ["Discharge at 1C for 600 seconds", "Charge at 1C for 600 seconds"],
    ["Discharge at 1C for 10 minutes", "Charge at 1C for 10.5 minutes or until 4.2 V"],
]
MECHANICS = [
    {},
    {"SEI porosity change": "true"},
    {"particle mechanics": "swelling only", "loss of active material": "stress-driven"},
    {"particle mechanics": ("swelling and cracking", "swelling only"), "SEI on cracks": "true"},
    {"loss of active material": "reaction-driven"},
    {"lithium plating": "irreversible"},
]
OVERRIDES = [
    {},
    {POSITIVE: pybamm.Parameter(NEGATIVE), NEGATIVE: 3e-6},
    {"Ambient temperature [K]": lambda y, z, t: 298.15 + 20 * pybamm.tanh(t / 1e5)},
    {"Negative electrode cracking rate (factor)": 300.0},
    {},
]
OUTPUTS = ["Loss of lithium inventory [%]", "Capacity [A.h]", "Throughput capacity [A.h]"]


def draw(seed: int, n_cycles: int, n_simulated: int) -> PybammAgeing:
    rng = np.random.default_rng(seed)

    def pick(choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    rate, factor = LAWS[law := pick(list(LAWS))]
    return PybammAgeing(
        pick(["SPM", "SPM", "SPMe"]),
        "OKane2022",
        cycle=pick(CYCLES),
        n_cycles=n_cycles,
        n_simulated=n_simulated,
        initial_soc=rng.uniform(0.6, 0.9),
        options={"SEI": law} | pick(MECHANICS),
        overrides={f"{rate} (factor)": factor * 10 ** rng.uniform(-1, 0.5)} | pick(OVERRIDES),
        output=pick(OUTPUTS[:2] * 4 + OUTPUTS[2:]),
    )


def judge(cell: PybammAgeing) -> tuple[str, float]:
    """ "refused", "warned" or "silent", and the largest error as a share of the output's change."""
    X = np.linspace(0, cell.n_cycles, 5)[:, None]
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            short = cell(X, {})
        except (ValueError, RuntimeError):
            return "refused", np.nan
        said = "warned" if any(one.category is UserWarning for one in caught) else "silent"
        try:
            exact = cell.set_params(n_simulated=None)(X, {})
        except RuntimeError:
            return said, np.inf
    return said, float(np.abs(short - exact).max() / np.abs(exact - exact[0]).max())


def random_campaigns(seed: int) -> None:
    outcomes: Counter[tuple[str, bool]] = Counter()
    for one in range(1000 * seed, 1000 * seed + 60):
        said, error = judge(cell := draw(one, 200, 20))
        outcomes[said, error <= 0.1] += 1
        print(one, said, f"{error:.3f}", CYCLES.index(cell.cycle), cell.options, flush=True)
    print(
        {f"{said}, {'within' if is_near else 'off'}": n for (said, is_near), n in outcomes.items()}
    )
