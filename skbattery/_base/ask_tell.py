"""Ask and tell: the loop, driven by a caller who runs the simulations."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._execution import Run, check_output
from . import validation
from .loop import Loop, Task, as_records, as_runs
from .reuse import Reuse
from .storage import StoredEstimator

# The relative gap that a round trip through text leaves between a point told and one asked for.
_EXACT = 1e-13
# In place of the digest of the settings of a fit whose simulator has been changed since.
_NEW_SIMULATOR = "new simulator"


class AskTellMixin(StoredEstimator):
    """The ``ask`` and ``tell`` of a :class:`SimulatingEstimator`.

    ``_session`` is plain data, and holds every point handed out and every result told before
    anything is computed from them. ``_live`` only saves replaying the search, and is not pickled.
    """

    _session: dict[str, Any]

    def ask(self, *data: Any) -> list[dict[str, float]]:
        """The parameter sets to simulate next, for simulators outside Python and laboratories.

        Parameters
        ----------
        *data
            The arguments of ``fit``, which only the first call needs. Once the fit is complete,
            other data or changed settings start a new one.

        Returns
        -------
        list of dict
            The part of the current batch that has not been told yet. Once it is empty, the
            estimator is fitted. The estimator may be pickled between any two calls.
        """
        if data or self._starts_without_data():
            with self._keeping_last_fit_on_error():
                self._open_session(data)
        self._catch_up()
        if "_session" not in self.__dict__:
            return []
        # The first design and the check span several batches, which are handed out in turn.
        session = self._session
        first, size = session["first"], session["batch_size"]
        end = first + ((min(session["pending"]) - first) // size + 1) * size
        return [
            dict(zip(session["names"], point.tolist(), strict=True)) | session.get("fixed", {})
            for index, point in session["pending"].items()
            if index < end
        ]

    def tell(self, params: Any, outputs: Any) -> Self:
        """Hand back results for any of the parameter sets asked for, in any order.

        Every valid result is kept, even if this raises. Telling one again does no harm.

        Parameters
        ----------
        params : dict, list of dict or DataFrame
            As :meth:`ask` gave them, to six digits or more. Fixed parameters may be left out.
        outputs : array-like or list of array-like
            What the simulator gives for each. None or NaN marks a failure.

        Returns
        -------
        self
        """
        if "_session" not in self.__dict__:
            raise ValueError("Nothing has been asked for, or the fit is complete. Call ask first.")
        pairs = _paired(params, outputs)
        refusals = []
        for point, output in pairs:
            try:
                self._session = _with_result(self._session, point, output)
            except ValueError as error:
                refusals.append(str(error))
        if refusals:
            raise ValueError(
                f"{len(refusals)} of {len(pairs)} results were refused and the others kept; ask() "
                f"lists what is still open. The first: {refusals[0]}"
            )
        self._catch_up()
        return self

    def set_params(self, **params: Any) -> Self:
        """Set constructor arguments, or those of a nested object as ``name__argument``."""
        changed = {name.partition("__")[0] for name in params}
        if changed & {"simulator", "objective"} and self.__sklearn_is_fitted__():
            self._fitted_settings = _NEW_SIMULATOR
        return super().set_params(**params)

    def _starts_without_data(self) -> bool:
        """Whether a bare ``ask()`` describes a whole fit, as it does for an optimizer."""
        if "_session" in self.__dict__:
            return False
        if not self.__sklearn_is_fitted__():
            return True
        arguments = inspect.signature(self.fit).parameters.values()
        needs_data = any(argument.default is argument.empty for argument in arguments)
        return not (needs_data or self.__dict__.get("_asked_with_data"))

    def _is_last_fit(self, task: Task) -> bool:
        last = self.__dict__.get("_identity"), self.__dict__.get("_fitted_settings")
        return last == (task.fingerprints(), self._settings())

    def _open_session(self, data: Sequence[Any]) -> None:
        if self.checkpoint is not None:
            raise ValueError("ask and tell write no checkpoint: pickle the estimator instead.")
        task = self._checked_task(data)
        identity = task.fingerprints()
        if "_session" in self.__dict__:
            begun = identity == self._session["identity"]
        else:
            begun = self._is_last_fit(task)
        if begun:
            return
        earlier = self._earlier(task)
        if task.function is not None and self.__dict__.get("_fitted_settings") == _NEW_SIMULATOR:
            earlier = self._confirmed(task, earlier)
        self._asked_with_data = bool(data)
        self._session = {
            "data": copy.deepcopy(list(data)),
            "identity": identity,
            "names": task.prior.names,
            "fixed": dict(task.prior.fixed),
            "shape": task.shape,
            "seed": validation.draw_seed(self.random_state),
            "earlier": as_records(earlier.runs),
            "n_spent": earlier.n_spent,
            "told": [],
            "pending": {},
        }
        self._keep(self._start(task, self._session["seed"], earlier))

    def _catch_up(self) -> None:
        """Once a batch is complete, take the next one or conclude. A failure changes nothing."""
        if "_session" not in self.__dict__ or self._session["pending"]:
            return
        session, loop = self._session, self.__dict__.pop("_live", None)
        with self._keeping_last_fit_on_error():
            task = self._checked_task(session["data"])
            self._require_same_problem(task)
            if loop is None or session["settings"] != self._settings():
                loop = self._start(task, session["seed"], _reuse(session, "earlier"))
            loop = loop.replayed({run.index: run for run in as_runs(session["told"])})
            if loop.pending:
                self._keep(loop)
                return
            self._conclude(loop)
        self._warn()

    def _keep(self, loop: Loop) -> None:
        self._session = self._session | {
            "settings": self._settings(),
            "batch_size": int(self.batch_size),
            "earlier": as_records(loop.earlier),
            "told": as_records(list(loop.own_runs.values())),
            "first": len(loop.runs),
            "pending": dict(loop.pending),
        }
        self._live = loop

    def _told(self, task: Task) -> Reuse:
        """The results of an unfinished session, which no new fit may discard."""
        session = self.__dict__.get("_session")
        if session is None or all(record["output"] is None for record in session["told"]):
            return Reuse()
        self._require_same_problem(task)
        return _reuse(session, "earlier", "told")

    def _require_same_problem(self, task: Task) -> None:
        if changed := task.differences(self._session["identity"]):
            raise ValueError(
                f"The results told so far belong to different {changed}, and have been kept. "
                "Undo the change to go on, or start again with sklearn.base.clone(estimator)."
            )

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_live", None)
        return state


def _reuse(session: dict[str, Any], *parts: str) -> Reuse:
    return Reuse([run for part in parts for run in as_runs(session[part])], session["n_spent"])


def _paired(params: Any, outputs: Any) -> list[tuple[Any, Any]]:
    if hasattr(params, "columns"):
        params = params.to_dict("records")
    elif hasattr(params, "keys"):
        return [(dict(params), outputs)]
    try:
        params = list(params)
        outputs = list(outputs.to_numpy() if hasattr(outputs, "columns") else outputs)
    except TypeError as error:
        raise TypeError(
            "tell takes a dict and its output, or a list of dicts and a list of outputs."
        ) from error
    if len(params) != len(outputs):
        raise ValueError(f"Got {len(params)} parameter sets but {len(outputs)} outputs.")
    return list(zip(params, outputs, strict=True))


def _with_result(session: dict[str, Any], point: Any, output: Any) -> dict[str, Any]:
    row, pending = _as_row(point, session["names"]), dict(session["pending"])
    for name, value in session.get("fixed", {}).items():
        if not validation.is_rounding_of(value, point.get(name, value)):
            raise ValueError(f"{dict(point)} was not asked for: {name!r} is fixed at {value}.")
    outcome = _outcome(output, session["shape"])
    if outcome[-1] == "shape":
        raise ValueError(f"The output for {dict(point)}: {outcome[1]}.")
    if session["shape"] is None and not pending:
        session = _reopened(session, row)
        pending = dict(session["pending"])
    gaps = dict(zip(pending, _gaps(row, list(pending.values())), strict=True))
    nearest = min(gaps.values(), default=np.inf)
    if nearest > _EXACT:
        # An open point may lie within rounding of one told before, and must not get its result.
        known = [*session["earlier"], *session["told"]]
        for record, gap in zip(known, _gaps(row, [r["params"] for r in known]), strict=True):
            if gap < min(nearest, validation.ROUNDED) and np.array_equal(
                record["output"], outcome[0]
            ):
                return session
            if gap <= _EXACT:
                raise ValueError(f"{dict(point)} has been told already, with another output.")
    if not nearest < validation.ROUNDED:
        raise ValueError(f"{dict(point)} was not asked for, or has been told already.")
    index = min(gaps, key=gaps.__getitem__)
    run = Run(index, pending.pop(index), *outcome)
    return session | {"pending": pending, "told": [*session["told"], *as_records([run])]}


def _reopened(session: dict[str, Any], row: np.ndarray) -> dict[str, Any]:
    """Where only the search can judge a shape, a batch that it refused may be corrected."""
    batch = [record for record in session["told"] if record["index"] >= session["first"]]
    gaps = _gaps(row, [record["params"] for record in batch])
    if not gaps.min() < validation.ROUNDED:
        return session
    old = batch[gaps.argmin()]
    told = [record for record in session["told"] if record is not old]
    return session | {"pending": {old["index"]: old["params"]}, "told": told}


def _as_row(point: Any, names: Sequence[str]) -> np.ndarray:
    try:
        row = np.array([float(point[name]) for name in names])
    except (LookupError, TypeError, ValueError):
        row = np.array([np.nan])
    if not (isinstance(point, Mapping) and np.isfinite(row).all()):
        raise ValueError(f"Each parameter set must be a dict with {list(names)}; got {point!r}.")
    return row


def _gaps(row: np.ndarray, points: Sequence[np.ndarray]) -> np.ndarray:
    others = np.reshape(points, (-1, len(row)))
    return (np.abs(row - others) / (np.maximum(np.abs(row), np.abs(others)) + 1e-300)).max(axis=1)


def _outcome(output: Any, shape: tuple[int, ...] | None) -> tuple[Any, Any, Any, Any]:
    if output is None or (isinstance(output, float | np.floating) and np.isnan(output)):
        return None, "reported as failed", None, "error"
    return check_output(output, shape)
