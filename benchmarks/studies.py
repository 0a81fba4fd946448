"""The command line of a group of studies."""

import argparse
import time
import warnings
from collections.abc import Callable, Mapping

from .compare import hardware


def run_one_of(studies: Mapping[str, Callable[[int], None]], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(hardware())
    with warnings.catch_warnings(action="ignore"):
        studies[args.study](args.seed)
    print(f"{time.process_time():.0f} CPU seconds")
