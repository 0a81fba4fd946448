"""Very many cheap simulations, whose outputs are not kept."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ._child import check_output
from ._run import Run
from ._runner import Runner

# Failed runs that are listed. Any more are only counted.
_MAX_LISTED = 1000
# Points at which a call with columns must equal single calls, and the relative gap allowed.
_N_COMPARED, _ROUNDING = 7, 1e-9


class ArrayRunner:
    """Simulates rows of parameters, in one call if the function takes columns of values.

    Attributes
    ----------
    in_arrays : bool
        Whether it does. :meth:`compare` decides.
    n_runs, n_failed : int
        Simulations so far, one for each row, and those that failed.
    failures : list of Run
        The first of those.
    """

    def __init__(
        self,
        function: Callable[[dict[str, Any]], Any],
        runner: Runner,
        names: Sequence[str],
        fixed: Mapping[str, float],
        shape: tuple[int, ...],
    ) -> None:
        self._function, self.runner, self._shape = function, runner, shape
        self._names, self._fixed = names, fixed
        self.in_arrays = False
        self.n_runs = self.n_failed = 0
        self.failures: list[Run] = []

    def compare(self, params: np.ndarray, outputs: np.ndarray) -> str:
        """Use columns if they give these outputs of single calls. If not, return the reason."""
        # As many points as rows could be broadcast along the wrong axis unnoticed.
        n = _N_COMPARED - (_N_COMPARED in self._shape[:1])
        chosen = np.arange(n) % len(params)
        self.in_arrays = False
        try:
            together = self._together(params[chosen])
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        gap = np.abs(together - outputs[chosen]).max(1)
        self.in_arrays = bool((gap <= _ROUNDING * np.abs(outputs[chosen]).max(1)).all())
        return "" if self.in_arrays else "its outputs differ from those of single calls"

    def _together(self, params: np.ndarray) -> np.ndarray:
        columns = dict(zip(self._names, params.T[:, :, None].copy(), strict=True))
        with np.errstate(all="ignore"):
            returned = self._function({**columns, **self._fixed})
        outputs = np.asarray(returned)
        wanted = (len(params), *self._shape)
        if outputs.dtype.kind not in "biuf" or outputs.shape[:2] != wanted[:2]:
            raise ValueError(f"it returns {outputs.dtype} of shape {outputs.shape}, not {wanted}")
        outputs = outputs.reshape(wanted).reshape(len(params), -1).astype(np.float64)
        self.n_runs += len(params)
        return outputs

    def run(self, params: np.ndarray) -> np.ndarray:
        """Flat outputs, one row for each of ``params``. That of a failed run is all NaN."""
        first = self.n_runs
        try:
            outputs = self._together(params) if self.in_arrays else None
        except Exception:  # Single calls show which points are at fault.
            outputs = None
        if outputs is None:
            self.n_runs += len(params)
            runs = self.runner.run(params, range(first, self.n_runs))
            failed = [run for run in runs if run.output is None]
            nothing = np.full(self._shape, np.nan)
            outputs = np.array([nothing if run.output is None else run.output for run in runs])
        else:
            rows = np.flatnonzero(~np.isfinite(outputs).all(1))
            outputs[rows] = np.nan
            failed = [Run(first + int(i), params[i], *check_output(np.nan, None)) for i in rows]
        self.note_failures(failed, len(failed))
        return outputs.reshape(len(params), -1)

    def note_failures(self, listed: Sequence[Run], n_failed: int) -> None:
        self.n_failed += n_failed
        self.failures += listed[: _MAX_LISTED - len(self.failures)]
