"""Pickles that carry a format version, and hold lambdas and closures."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import cloudpickle

from .._fingerprint import fingerprint
from .._readable import readable
from .._storable import Storable

FORMAT_VERSION = 3
# In place of the digest of a fit's settings: they are the arguments that it was stored with.
AS_STORED = "as stored"


def _to_format_2(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held digests of the prior and of the simulator's bytecode. Those of data hold."""

    def identity(old: dict[str, str], names: tuple[str, ...]) -> dict[str, str]:
        data = {name: digest for name, digest in old.items() if name == "data"}
        return data | {"parameters": fingerprint([names, {}])}

    if "_identity" in state:
        state["_identity"] = identity(state["_identity"], state["_names"])
        state["_fitted_settings"] = AS_STORED
    if session := state.get("_session"):
        changes = {"identity": identity(session["identity"], session["names"]), "n_spent": 0}
        state["_session"] = session | changes
    return state


def _to_format_3(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """Only the inverse surrogate's state has changed, and the step lives with that class."""
    return getattr(cls, "_in_format_3", dict)(state)


# Entry n takes an estimator's class and its state in format n, and returns the state in format
# n + 1. Arguments that are objects lie pickled in state["_sealed"]. A new argument needs no step,
# and nor does a new fitted attribute for which a default on the class is right.
MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], dict[str, Any]]] = {
    1: _to_format_2,
    2: _to_format_3,
}

_PLAIN = (type(None), bool, int, float, str)


@cache
def _printed_plainly(cls: Any) -> Any:
    """scikit-learn breaks the lines only of an estimator that has its own ``__repr__``."""
    members = {"__repr__": Storable.__repr__, "__module__": cls.__module__}
    return type(cls)(cls.__name__, (cls,), members)


def _shown(value: Any) -> Any:
    """An estimator's twin for display, whose priors are readable at any depth."""
    if type(value) in (list, tuple):
        return type(value)(map(_shown, value))
    if not isinstance(value, StoredEstimator):
        return readable(value)
    arguments = {name: _shown(one) for name, one in value.get_params(deep=False).items()}
    twin = object.__new__(_printed_plainly(type(value)))
    vars(twin).update(vars(value) | arguments)
    return twin


class StoredEstimator(Storable):
    """Seals each argument that is an object on pickling, and opens it only when it is first used.

    So an argument may hold lambdas at any depth, and results load even where a simulator's
    libraries are missing, or another release of scipy cannot read the prior's distributions.
    """

    def __repr__(self, *limit: int, **named_limit: int) -> str:
        return _shown(self).__repr__(*limit, **named_limit)

    def _get_params_html(self, *arguments: Any, **named: Any) -> Any:
        """The table of arguments in scikit-learn's diagram for notebooks."""
        return Storable._get_params_html(_shown(self), *arguments, **named)  # noqa: SLF001

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        sealed = {k: v for k, v in state.pop("_sealed", {}).items() if k not in state}
        for name in self._get_param_names():
            if not isinstance(state.get(name), _PLAIN):
                sealed[name] = cloudpickle.dumps(state.pop(name))
        return state | {"_sealed": sealed, "_format": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_format")) > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this release "
                f"reads up to {FORMAT_VERSION}. Upgrade skbattery."
            )
        for step in range(version, FORMAT_VERSION):
            state = MIGRATIONS[step](type(self), state)
        super().__setstate__(state)
        for name in state["_sealed"]:  # A default would hide the sealed value.
            self.__dict__.pop(name, None)

    def __getattr__(self, name: str) -> Any:
        sealed = self.__dict__.get("_sealed", {})
        if name not in sealed:
            # Repeats the ordinary look-up for its message, which may be a property's own.
            return object.__getattribute__(self, name)
        try:
            self.__dict__[name] = cloudpickle.loads(sealed[name])
        except Exception as error:
            raise RuntimeError(
                f"The stored {name} cannot be loaded here ({error!r}). The results are intact. "
                f"To go on, assign it anew: estimator.{name} = ..."
            ) from error
        return self.__dict__[name]
