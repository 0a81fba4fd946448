"""The base of every class whose pickles must outlive a new constructor argument."""

from __future__ import annotations

import inspect
from typing import Any

from sklearn.base import BaseEstimator

from ._stored import Public


class Storable(BaseEstimator, metaclass=Public):
    """Gives the constructor's arguments that a pickle lacks their defaults on loading.

    So the default of a new argument must mean what the class did before it had that argument, or
    else the class keeps the value that does in ``_first_defaults``.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_constructor_defaults(type(self)) | state)


def _constructor_defaults(cls: type) -> dict[str, Any]:
    """With those of its bases, to which a user's subclass may leave some arguments."""
    return {
        name: vars(base).get("_first_defaults", {}).get(name, argument.default)
        for base in reversed(cls.__mro__)
        if "__init__" in vars(base)
        for name, argument in inspect.signature(vars(base)["__init__"]).parameters.items()
        if argument.default is not argument.empty
    }
