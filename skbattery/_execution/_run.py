"""The record of one simulation."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Run:
    """One finished simulation, successful or not.

    Attributes
    ----------
    index : int
        Position in the fit's order.
    params : ndarray of shape (n_params,)
        Parameters in physical units.
    output : ndarray or None
        Finite float64 values, or None if the simulation failed.
    reason : str or None
        One line on why it failed.
    traceback : str or None
        The traceback, if it raised.
    kind : {"error", "timeout", "crash", "non-finite", "shape"} or None
        The kind of failure. Output that is not made of real numbers counts as "shape".
    rows : ndarray of int or None
        The rows of the data that ``output`` holds, if it lacks some.
    """

    index: int
    params: np.ndarray
    output: np.ndarray | None
    reason: str | None = None
    traceback: str | None = None
    kind: str | None = None
    rows: np.ndarray | None = None

    @property
    def is_conclusive(self) -> bool:
        """Time-outs and crashes may not recur under new settings, so they are no facts."""
        return self.kind not in ("timeout", "crash")
