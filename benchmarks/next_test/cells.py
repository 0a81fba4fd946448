"""Tests that are ranked and then really fitted, on synthetic and on real cells."""

from __future__ import annotations

import time
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy.stats import loguniform, spearmanr

from skbattery import BasqModelSelector, DirectCalibrator, SoberCalibrator, datasets
from skbattery.inspection import rank_tests
from skbattery.models import JointSimulator, Pulse, PybammSimulator, TheveninCircuit
from skbattery.noise import ModelError

from .. import splits
from ..trust import Counted

NOISE, N_TRIALS = 2e-3, 20
PRIOR = {
    "Negative particle diffusivity [m2.s-1] (factor)": loguniform(0.3, 3),
    "Positive particle diffusivity [m2.s-1] (factor)": loguniform(0.3, 3),
    "Negative electrode exchange-current density [A.m-2] (factor)": loguniform(0.3, 3),
    "Positive electrode exchange-current density [A.m-2] (factor)": loguniform(0.3, 3),
    "Electrolyte diffusivity [m2.s-1] (factor)": loguniform(0.6, 3),
}
LAB_PAIR = "C/5", "pulse at 50 %"


def _spme(amperes: float, load: float, rest: float, soc: float, celsius: float = 25) -> Any:
    cell = PybammSimulator(
        "SPMe",
        "Chen2020",
        protocol=Pulse(amperes, load, rest=rest),
        initial_soc=soc,
        overrides={"Ambient temperature [K]": celsius + 273.15},
    )
    return cell, np.linspace(0, load + rest, 61)[1:, None] - (load + rest) / 120


def usual_tests() -> dict[str, Any]:
    return {
        "C/5": _spme(1, 14_400, 0, 1),
        "1C": _spme(5, 2400, 0, 1),
        "1.5C": _spme(7.5, 1400, 0, 1),
        "1C at 5 °C": _spme(5, 2400, 0, 1, 5),
        "1C charge": _spme(-5, 1500, 0, 0.1),
        "rest after 1C": _spme(5, 900, 2700, 0.6),
        "pulse at 90 %": _spme(10, 20, 40, 0.9),
        "pulse at 50 %": _spme(10, 20, 40, 0.5),
        "pulse at 15 %": _spme(10, 20, 40, 0.15),
        "pulse at 5 °C": _spme(10, 20, 40, 0.5, 5),
    }


def entropy(fit: SoberCalibrator) -> float:
    """The logarithm of the posterior's volume, over the parameters' own scales."""
    draws = fit.posterior_.sample(4000, 0)
    return -float(np.mean(fit.posterior_.logpdf(draws) + np.log(draws).sum(axis=1)))


def _stacked(tests: dict[str, Any], data: dict[str, Any], names: Any) -> tuple[Any, ...]:
    joint = JointSimulator([(name, tests[name][0]) for name in names])
    return joint, *joint.stack({name: (tests[name][1], data[name]) for name in names})


def _fisher(simulator: Any, X: np.ndarray, truth: dict[str, float], step: float) -> np.ndarray:
    """The Fisher information about the parameters' logarithms, by central differences."""
    up, down = (
        np.array([simulator(X, truth | {name: truth[name] * factor}) for name in truth])
        for factor in np.exp([step, -step])
    )
    return (slopes := (up - down) / (2 * step * NOISE)) @ slopes.T


def _median_pair(tests: dict[str, Any], truth: dict[str, float]) -> tuple[str, str]:
    """Of all pairs, by the Fisher information at the true parameters and the prior's variance."""
    each = {name: _fisher(*test, truth, 0.02) for name, test in tests.items()}
    known = each.pop("first") + np.diag(
        [12 / np.ptp(np.log(p.support())) ** 2 for p in PRIOR.values()]
    )
    pairs = sorted(
        combinations(each, 2), key=lambda p: np.linalg.det(known + each[p[0]] + each[p[1]])
    )
    return pairs[len(pairs) // 2]


def synthetic_cells(seed: int) -> None:
    """After half an hour at C/2, the nats by which each pair really shrinks the posterior."""
    rng, candidates = np.random.default_rng(seed), usual_tests()
    tests, gains = {"first": _spme(2.5, 1800, 0, 0.9), **candidates}, []
    for _ in range(N_TRIALS):
        truth = {name: one.rvs(random_state=rng) for name, one in PRIOR.items()}
        data = {k: cell(X, truth) + rng.normal(0, NOISE, len(X)) for k, (cell, X) in tests.items()}

        def fitted(*names: str, data: Any = data) -> SoberCalibrator:
            joint, X, y = _stacked(tests, data, ["first", *names])
            return SoberCalibrator(joint, PRIOR, NOISE, tol=0.2, random_state=seed).fit(X, y)

        table = rank_tests(first := fitted(), candidates, n_tests=2, random_state=seed)
        pairs = tuple(table.index), _median_pair(tests, truth), LAB_PAIR
        gains.append([entropy(first) - entropy(fitted(*pair)) for pair in pairs])
        expected = table["information"].sum()
        print(f"{pairs[0]}: {expected:.1f} expected; {np.round(gains[-1], 1)}", flush=True)
    chosen, median, lab = np.transpose(gains)
    print(
        f"The chosen pair beats the median one in {np.sum(chosen > median)} of {N_TRIALS}, and the "
        f"lab's in {np.sum(chosen > lab)}. Their median gains are {np.median(gains, 0).round(1)}."
    )


def _about_energy(chemistry: str) -> dict[str, Any]:
    return {rate: datasets.fetch_about_energy(chemistry, rate) for rate in splits.RATES}


def _m50(celsius: int) -> dict[str, Any]:
    rates = 0.1, 0.5, 1, 1.5 if celsius == 45 else 2
    return {f"{rate}C": splits.m50(rate, celsius) for rate in rates}


TUNING = {"NMC": partial(_about_energy, "NMC"), "M50 at 25 °C": partial(_m50, 25)}
SET_ASIDE = {"LFP": partial(_about_energy, "LFP")} | {
    f"M50 at {celsius} °C": partial(_m50, celsius) for celsius in (0, 10, 45)
}


def real_cells(cells: dict[str, Any], seed: int) -> None:
    """An SPMe is fitted to each rate, and then to that with each other one."""
    everywhere = []
    for title, load in cells.items():
        (cell, prior), tests, found = splits.spme(title.split()[0]), load(), []
        fits = {}
        for names in [*combinations(tests, 1), *combinations(tests, 2)]:
            joint, X, y = cell.replay({name: tests[name] for name in names})
            fit = SoberCalibrator(joint, prior, ModelError(), random_state=seed)
            fits[frozenset(names)] = fit.fit(X, y)
        for first in tests:
            fit = fits[frozenset([first])]
            others = {name: cell.replay(test)[:2] for name, test in tests.items() if name != first}
            for name, row in rank_tests(fit, others, random_state=seed).iterrows():
                both = fits[frozenset([first, name])]
                found.append([row["information"], entropy(fit) - entropy(both), row["beyond"]])
                print(
                    f"{title}, {first} then {name}: {found[-1][0]:.1f} ± "
                    f"{row['information_std']:.1f} expected, {found[-1][1]:.1f} realised; "
                    f"beyond {row['beyond']}, converged {fit.converged_ and both.converged_}",
                    flush=True,
                )
        everywhere += found
        _compare(title, np.array(found))
    _compare("All", np.array(everywhere))


def _compare(title: str, found: np.ndarray) -> None:
    print(
        f"{title}: rank correlation {spearmanr(*found.T[:2])[0]:.2f} over {len(found)} pairs, and "
        f"medians of {np.median(found[:, :2], axis=0).round(1)} nats expected and realised",
        flush=True,
    )


def undecided_rankings(seed: int) -> None:
    """One RC pair or two, after a short pulse. A lead of 3 nats for the truth decides it."""
    fast = {"R0": loguniform(0.01, 0.04), "R1": loguniform(0.005, 0.02), "tau1": loguniform(2, 20)}
    priors = {1: fast, 2: fast | {"R2": loguniform(0.002, 0.01), "tau2": loguniform(100, 1000)}}
    shapes = {
        "first": (2, 5, 10),
        "long": (2, 600, 900),
        "strong": (10, 5, 10),
        "weak": (0.3, 60, 60),
        "minute": (2, 60, 60),
    }
    tests = {
        n_rc: {
            name: (
                TheveninCircuit(n_rc, protocol=Pulse(amperes, load, rest=rest), ocv=3.7),
                np.linspace(0, load + rest, 41)[1:, None] - 0.01,
            )
            for name, (amperes, load, rest) in shapes.items()
        }
        for n_rc in priors
    }
    candidates = {
        name: ({str(n_rc): tests[n_rc][name][0] for n_rc in priors}, X)
        for name, (_, X) in tests[1].items()
        if name != "first"
    }

    def ranking(data: dict[str, Any], *names: str) -> BasqModelSelector:
        fits = []
        for n_rc, prior in priors.items():
            joint, X, y = _stacked(tests[n_rc], data, ["first", *names])
            fits.append((str(n_rc), DirectCalibrator(joint, prior, NOISE, random_state=seed)))
        return BasqModelSelector(fits).fit(X, y)

    rng, leads = np.random.default_rng(seed), []
    for trial in range(N_TRIALS):
        n_rc = 1 + trial % 2
        truth = {name: one.rvs(random_state=rng) for name, one in priors[n_rc].items()}
        data = {
            k: cell(X, truth) + rng.normal(0, NOISE, len(X)) for k, (cell, X) in tests[n_rc].items()
        }
        table = rank_tests(first := ranking(data), candidates, random_state=seed)
        rankings = first, ranking(data, table.index[0]), ranking(data, table.index[-1])
        leads.append([np.diff(one.log_evidence_)[0] * (2 * n_rc - 3) for one in rankings])
        print(f"{n_rc} RC: {table.index[0]} to {table.index[-1]}, leads {np.round(leads[-1], 1)}")
    first, top, bottom = np.sum(np.array(leads) > 3, axis=0)
    print(f"Decided: {first} at first, {top} by the top test and {bottom} by the bottom one.")


def near_cut_offs(seed: int) -> None:
    """Under a wide prior of nine parameters, beside the mean of the local Fisher information."""
    prior, tests, rng = splits.spme("NMC")[1], usual_tests(), np.random.default_rng(seed)
    table = rank_tests(SoberCalibrator(tests["1C"][0], prior, NOISE), tests, random_state=seed)
    # That of a normal prior with the same entropy.
    known = np.diag([2 * np.pi * np.e / np.ptp(np.log(p.support())) ** 2 for p in prior.values()])
    truths = [{k: one.rvs(random_state=rng) for k, one in prior.items()} for _ in range(100)]
    for name, row in table.iterrows():
        after = [np.linalg.slogdet(known + _fisher(*tests[name], one, 0.002))[1] for one in truths]
        print(
            f"{name}: {row['information']:.1f} ± {row['information_std']:.1f} nats, and "
            f"{(np.mean(after) - np.linalg.slogdet(known)[1]) / 2:.1f} by the simulator's own "
            f"slopes; cut_off {row['cut_off']}",
            flush=True,
        )


class _Timed(Counted):
    seconds = 0.0

    def __call__(self, X: np.ndarray, params: dict[str, float]) -> np.ndarray:
        began, output = time.process_time(), super().__call__(X, params)
        self.seconds += time.process_time() - began
        return output


def cost(seed: int) -> None:
    """Ten candidates for an SPMe: under its prior, and after a fit."""
    cell, X = _spme(2.5, 1800, 0, 0.9)
    y = cell(X, {}) + np.random.default_rng(seed).normal(0, NOISE, len(X))
    for prior in (PRIOR, splits.spme("NMC")[1]):
        unfitted = partial(SoberCalibrator, cell, prior, NOISE, random_state=seed)
        for state, calibrator in [("prior", unfitted()), ("fitted", unfitted().fit(X, y))]:
            tests = {name: (_Timed(one), rows) for name, (one, rows) in usual_tests().items()}
            began, table = time.process_time(), rank_tests(calibrator, tests, random_state=seed)
            simulating = sum(one.seconds for one, _ in tests.values())
            own = time.process_time() - began - simulating
            n_runs = max(one.n_calls for one, _ in tests.values())
            print(
                f"{len(prior)} parameters, {state}: {n_runs} runs each in {simulating:.1f} s, and "
                f"{own:.1f} s of its own; errors of up to {table['information_std'].max():.2f} on "
                f"{table['information'].max():.1f} nats",
                flush=True,
            )
