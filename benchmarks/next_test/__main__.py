"""Whether ``rank_tests`` is right, and whether its advice pays."""

from ..studies import run_one_of
from . import cells, exact

STUDIES = {
    "exact": exact.against_exact_answers,
    "synthetic": cells.synthetic_cells,
    "real_tuning": lambda seed: cells.real_cells(cells.TUNING, seed),
    "real_aside": lambda seed: cells.real_cells(cells.SET_ASIDE, seed),
    "undecided": cells.undecided_rankings,
    "cut_offs": cells.near_cut_offs,
    "cost": cells.cost,
}

if __name__ == "__main__":
    run_one_of(STUDIES, __doc__)
