"""Warnings that come once a fit, however many runs and experiments give cause for them."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_given: ContextVar[set[str] | None] = ContextVar("given", default=None)


def warn_caller(text: str) -> None:
    """Warn at the user's line, however deep within the package this is called."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skbattery."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, UserWarning, stacklevel=level)


@contextmanager
def each_caution_once() -> Iterator[None]:
    """Drop the repeats of a caution within a block, or within a decorated function."""
    given = _given.get()
    token = _given.set(set() if given is None else given)
    try:
        yield
    finally:
        _given.reset(token)


class Cautions:
    """What a simulator has found to warn of, and what it has said since a fit began.

    The texts hold no parameter values, so that a repeat can be recognised.
    """

    def __init__(self) -> None:
        self.of_settings: list[str] = []
        self.of_runs: list[str] = []
        self._said: set[str] = set()

    def begin_fit(self) -> None:
        self._said.clear()
        self.of_runs.clear()

    def add(self, text: str) -> None:
        if text not in self.of_runs:
            self.of_runs.append(text)

    def warn(self, texts: list[str]) -> None:
        """Warn of what is new."""
        given = _given.get()
        for text in [text for text in texts if text not in self._said]:
            if given is None or text not in given:
                warn_caller(text)
            self._said.add(text)
            if given is not None:
                given.add(text)
