"""Running batches of simulations: workers, faults, time-outs and checkpoints.

Nothing here imports torch, scikit-learn or another layer of the package.
"""

from ._arrays import ArrayRunner
from ._checkpoint import Checkpoint
from ._child import check_output
from ._pool import shared_workers
from ._run import Run
from ._runner import Runner

__all__ = ["ArrayRunner", "Checkpoint", "Run", "Runner", "check_output", "shared_workers"]
