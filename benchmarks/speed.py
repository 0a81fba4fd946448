"""Whole jobs, timed beside an earlier release, least squares on plain PyBaMM, and PyBOP.

Each job has a process of its own, with one thread. Times are CPU seconds without the imports, but
those of "workers" are by the clock. Needs the public measurements; see skbattery.datasets.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from skbattery import datasets

from .compare import hardware
from .timed_jobs import NMC_BOUNDS

ROOT = Path(__file__).parents[1]
Contenders = dict[str, Callable[[int], dict[str, float]]]


def _figures(command: Sequence[Any], *folders: Path) -> dict[str, float]:
    settings = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    settings["PYTHONPATH"] = os.pathsep.join(map(str, folders))
    printed = subprocess.check_output([*map(str, command)], env=os.environ | settings, text=True)
    return json.loads(printed.splitlines()[-1])


def _job(package: Path, name: str, *arguments: Any) -> Callable[[int], dict[str, float]]:
    command = [sys.executable, "-P", "-m", "benchmarks.timed_jobs", name]
    return lambda seed: _figures([*command, seed, *arguments], package, ROOT)


def _plain(python: str, is_tuned: bool, *optimiser: str) -> Callable[[int], dict[str, float]]:
    """These start from the middle of the bounds, and take no seed."""

    def run(seed: int) -> dict[str, float]:
        bpx = datasets.fetch_about_energy("NMC").parameter_values
        *fitted, unseen = (
            str(bpx.with_name(f"NMC_25degC_{test}.csv"))
            for test in ("Co20", "Co2", "1C", "2C", "DriveCycle")
        )
        spec = {"bpx": str(bpx), "bounds": NMC_BOUNDS, "fitted": fitted, "unseen": unseen}
        spec |= {"is_tuned": is_tuned}
        return _figures(
            [python, "-P", ROOT / "benchmarks/plain_fits.py", json.dumps(spec), *optimiser]
        )

    return run


def contenders(study: str, release: Path, args: argparse.Namespace) -> Contenders:
    """The first is the one that the others are compared with."""
    ours = partial(_job, ROOT)
    if study == "rows":
        return {"as logged": ours("nmc"), "ten times the rows": ours("nmc", 10)}
    if study == "workers":
        return {"two workers": ours("ranking", 2), "one worker": ours("ranking", 1)}
    found = {"this code": ours(study)}
    if args.release:
        found[args.release] = _job(release, study, *[1] * (study == "pulses"))
    if study == "nmc":
        found["least squares"] = _plain(sys.executable, False)
        found["least squares, tuned"] = _plain(sys.executable, True)
        for optimiser in args.optimisers if args.pybop else ():
            found[f"PyBOP, {optimiser}, tuned"] = _plain(args.pybop, True, optimiser)
    return found


def compare(jobs: Contenders, seeds: Sequence[int]) -> None:
    """They take turns, so that a change in the machine's load touches all alike."""
    rows = {(name, seed): job(seed) for seed in seeds for name, job in jobs.items()}
    table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["", "seed"]))
    print(table.loc[list(jobs)].round(2).to_string(na_rep=""))
    first, *others = jobs
    for name in others:
        ratio = table["seconds"][name].sum() / table["seconds"][first].sum()
        print(f"{name} takes {ratio:.2f} times as long as {first}", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "studies", nargs="+", choices=["nmc", "pulses", "spme20", "rows", "workers"]
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--release", default="cd8f271", help="a commit, or '' for none")
    parser.add_argument("--pybop", metavar="PYTHON", help="of an environment with pybop and bpx")
    parser.add_argument("--optimisers", nargs="+", default=["CMAES"], help="PyBOP's")
    args = parser.parse_args(argv)
    print(hardware())
    with tempfile.TemporaryDirectory() as release:
        if args.release:
            archive = subprocess.check_output(
                ["git", "archive", args.release, "skbattery"], cwd=ROOT
            )
            subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        for study in args.studies:
            print(f"== {study} ==", flush=True)
            compare(contenders(study, Path(release), args), args.seeds)


if __name__ == "__main__":
    main()
