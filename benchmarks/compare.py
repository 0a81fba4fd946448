"""Run skbattery and its peers on problems with known evidence, and print a table.

Every run is a single-threaded process with a cap on its CPU time (this needs Linux or macOS), and
is appended to a file of JSON lines as soon as it ends.
"""

from __future__ import annotations

import argparse
import itertools
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import Any

from . import problems
from .peers import METHODS

Record = dict[str, Any]

_HERE = Path(__file__).parent
_THREAD_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_ONE_THREAD = dict.fromkeys((*_THREAD_POOLS, "VECLIB_MAXIMUM_THREADS"), "1")
_COLUMNS = (
    "case",
    "method",
    "finished",
    "error",
    "worst",
    "error bar",
    "covered",
    "converged",
    "simulations",
    "own CPU s",
    "wall s",
    "notes",
)
_LEGEND = """\
Medians over the finished runs. error: log-evidence minus truth, in nats; worst: the largest.
covered: truth within two standard deviations, its own error included.
own CPU s: without simulator and imports. wall s: with the simulator.
>: no run finished; spent when the cap was reached."""


def hardware() -> str:
    """Describe this machine in one line."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(models, platform.processor() or platform.machine())
    return (
        f"{processor}, one of {os.cpu_count()} cores, "
        f"{platform.system()}, Python {platform.python_version()}"
    )


def run(case: str, method: str, seed: int, cap: float) -> Record:
    """Run one method on one problem for at most `cap` CPU seconds.

    Returns
    -------
    dict
        Its ``status`` is "ok", "capped", "failed", "not installed" or "no data".
    """
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "outcome.json"
        arguments = map(str, (case, method, seed, cap, output))
        process = subprocess.run(
            [sys.executable, "-m", "benchmarks._worker", *arguments],
            cwd=_HERE.parent,
            env=os.environ | _ONE_THREAD,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if output.exists():
            outcome = json.loads(output.read_text(encoding="utf-8"))
        else:
            detail = f"The process ended with code {process.returncode}."
            outcome = {"status": "failed", "detail": detail, "traceback": process.stderr[-4000:]}
    context = {"hardware": hardware(), "time": datetime.now(UTC).isoformat(timespec="seconds")}
    return {"case": case, "method": method, "seed": seed, "cap": cap, **outcome, **context}


def _note(record: Record) -> str:
    return f"capped at {record['cap']:g} s" if record["status"] == "capped" else record["status"]


def _row(records: Sequence[Record]) -> list[str]:
    """Summarise the runs of one method on one problem."""
    finished = [record for record in records if record["status"] == "ok"]
    costed = finished or [record for record in records if record["status"] == "capped"]

    def reported(key: str, among: Sequence[Record] = finished) -> list[Any]:
        return [record[key] for record in among if record[key] is not None]

    def middle(values: list[float], spec: str, prefix: str = "") -> str:
        return f"{prefix}{median(values):{spec}}" if values else "-"

    def share(flags: list[bool]) -> str:
        return f"{sum(flags)}/{len(flags)}" if flags else "-"

    bound = "" if finished else ">"
    notes = Counter(_note(record) for record in records if record["status"] != "ok")
    return [
        records[0]["case"],
        f"{records[0]['method']} {records[0].get('version', '')}".strip(),
        f"{len(finished)}/{len(records)}",
        middle(reported("error"), "+.3f"),
        f"{max(reported('error'), key=abs):+.3f}" if finished else "-",
        middle(reported("log_evidence_std"), ".3f"),
        share(reported("covered")),
        share(reported("converged")),
        middle(reported("simulations", costed), ",.0f", bound),
        middle(reported("own_seconds", costed), ".1f", bound),
        middle(reported("wall_seconds", costed), ".1f", bound),
        ", ".join(note if n == len(records) else f"{n} {note}" for note, n in notes.items()),
    ]


def table(records: Sequence[Record]) -> str:
    """Format runs as one table per machine. Of repeats of a seed, only the last counts."""
    machines: dict[str, dict[tuple[str, str], dict[int, Record]]] = defaultdict(dict)
    for record in records:
        seeds = machines[record["hardware"]].setdefault((record["case"], record["method"]), {})
        seeds[record["seed"]] = record
    lines = []
    for machine, groups in machines.items():
        rows = [_COLUMNS, *(_row(list(groups[key].values())) for key in sorted(groups))]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += [machine, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), ""]
    return "\n".join([*lines, _LEGEND])


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=problems.names(), default=problems.names())
    add("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    add("--seeds", type=int, default=1, metavar="N", help="run seeds 0 to N - 1 (default: 1)")
    add("--cap", type=float, default=300, metavar="SECONDS", help="per run (default: 300)")
    add("--output", type=Path, default=_HERE / "results" / "compare.jsonl", help="JSON lines")
    add("--download", action="store_true", help="fetch public measurements that are missing")
    add("--show", action="store_true", help="run nothing; tabulate the runs in the output file")
    options = parser.parse_args(argv)
    if options.seeds < 1 or not 0 < options.cap < math.inf:
        parser.error("--seeds and --cap must be positive and finite")
    if options.show and not options.output.is_file():
        parser.error(f"{options.output} does not exist: run without --show first")
    return options


def main(argv: Sequence[str] | None = None) -> None:
    """The command line."""
    options = _parse(argv)
    if options.show:
        saved = map(json.loads, options.output.read_text(encoding="utf-8").splitlines())
        chosen = set(itertools.product(options.cases, options.methods))
        print(table([record for record in saved if (record["case"], record["method"]) in chosen]))
        return
    if options.download:
        for case in options.cases:
            problems.load(case, download_if_missing=True)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    records = []
    with options.output.open("a", encoding="utf-8") as file:
        for case, seed, method in itertools.product(
            options.cases, range(options.seeds), options.methods
        ):
            record = run(case, method, seed, options.cap)
            records.append(record)
            print(json.dumps(record), file=file, flush=True)
            outcome = f"{_note(record)} {record.get('detail', '')}".strip()
            print(f"{case}, {method}, seed {seed}: {outcome}", file=sys.stderr, flush=True)
    print(table(records))


if __name__ == "__main__":
    main()
