"""Whether ``rank_tests`` is right, and whether its advice pays."""

import argparse
import time
import warnings

from ..compare import hardware
from . import cells, exact

STUDIES = {
    "exact": exact.against_exact_answers,
    "synthetic": cells.synthetic_cells,
    "real_tuning": lambda seed: cells.real_cells(cells.TUNING, seed),
    "real_aside": lambda seed: cells.real_cells(cells.SET_ASIDE, seed),
    "undecided": cells.undecided_rankings,
    "cost": cells.cost,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(hardware())
    with warnings.catch_warnings(action="ignore"):
        STUDIES[args.study](args.seed)
    print(f"{time.process_time():.0f} CPU seconds")
