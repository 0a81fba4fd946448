"""Read a circuit from its string."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NoReturn

from skbattery.models._base import reject_unknown
from skbattery.models._circuit.elements import KINDS
from skbattery.models._circuit.network import Element, Network

# Far beyond any circuit that a spectrum could identify.
_MAX_DEPTH, _MAX_ELEMENTS = 32, 500
_TOO_MANY = f"A circuit may have {_MAX_ELEMENTS} elements at most."
# Characters that an error shows on each side of its place.
_CONTEXT = 30
_TOKEN = re.compile(r"\s*(p\s*\(|[A-Za-z]+[0-9_]*|\S|$)")
_NAME = re.compile(r"([A-Za-z]+)([0-9_]*)")
# Each element of the short notation: its kind, the symbols of that kind's parameters, and the
# order in which they are listed.
_SHORT = {
    "R": ("R", ("R",), (0,)),
    "L": ("L", ("L",), (0,)),
    "C": ("C", ("C",), (0,)),
    "RC": ("K", ("R", "tau"), (1, 0)),
    "CPE": ("CPE", ("Q", "alpha"), (1, 0)),
    "RQ": ("Zarc", ("R", "tau", "alpha"), (1, 0, 2)),
    "W": ("W", ("sigma",), (0,)),
    "Ws": ("Ws", ("R", "tau"), (1, 0)),
    "Wo": ("Wo", ("R", "tau"), (1, 0)),
}


class Circuit:
    """A string's network, its parameters' names as listed, and its exchangeable blocks."""

    def __init__(self, text: str) -> None:
        if re.search(r"[0-9(),]", text):
            self.network = _Parser(text).circuit()
            self.names = [name for name, _ in self.network.parameters()]
            self.exchangeable = self.network.exchangeable()
            return
        words = [word.strip() for word in text.split("-")]
        elements: list[Element | Network] = []
        blocks: dict[str, list[tuple[str, ...]]] = {}
        self.names = []
        for i, word in enumerate(words):
            if word not in _SHORT or i == _MAX_ELEMENTS:
                start = sum(len(part) + 1 for part in text.split("-")[:i])
                if i == _MAX_ELEMENTS:
                    _fail(text, start, _TOO_MANY)
                _fail(text, start, _unknown(word, _SHORT) + " In impedance.py's notation, number "
                      "every element, as in 'R0-p(R1,C1)'.")  # fmt: skip
            kind, symbols, order = _SHORT[word]
            elements.append(Element(kind, tuple(f"{symbol}{i}" for symbol in symbols)))
            self.names += (listed := tuple(f"{symbols[j]}{i}" for j in order))
            blocks.setdefault(word, []).append(listed)
        self.network = Network.of(False, elements)
        self.exchangeable = [group for group in blocks.values() if len(group) > 1]


read_circuit = lru_cache(maxsize=128)(Circuit)


class _Parser:
    """By recursive descent: a series is parts with "-" between, and a part an element or "p("."""

    def __init__(self, text: str) -> None:
        self._text, self._end = text, 0
        self._seen: set[str] = set()
        self._advance()

    def _advance(self) -> None:
        match = _TOKEN.match(self._text, self._end)
        assert match is not None
        self._token, (self._start, self._end) = match[1], match.span(1)

    def _expected(self, wanted: str) -> NoReturn:
        found = f"found {self._token[:_CONTEXT]!r}" if self._token else "the string ends"
        _fail(self._text, self._start, f"Expected {wanted}, but {found}.")

    def circuit(self) -> Element | Network:
        network = self._series(0)
        if self._token:
            self._expected("'-' or the end")
        return network

    def _series(self, depth: int) -> Element | Network:
        parts = [self._part(depth)]
        while self._token == "-":
            self._advance()
            parts.append(self._part(depth))
        return Network.of(False, parts)

    def _part(self, depth: int) -> Element | Network:
        if not (self._token.startswith("p") and self._token.endswith("(")):
            return self._element()
        opening = self._start
        branches: list[Element | Network] = []
        if depth == _MAX_DEPTH:
            _fail(self._text, opening, f"Parallel parts may be nested {_MAX_DEPTH} deep at most.")
        while not branches or self._token == ",":
            self._advance()
            branches.append(self._series(depth + 1))
        if not self._token:
            _fail(self._text, opening, "This 'p(' is never closed.")
        if self._token != ")":
            self._expected("'-', ',' or ')'")
        if len(branches) < 2:
            _fail(self._text, opening, "'p(' needs two or more branches, with commas between.")
        self._advance()
        return Network.of(True, branches)

    def _element(self) -> Element:
        name, text, start = self._token, self._text, self._start
        if not (match := _NAME.fullmatch(name)):
            self._expected("an element such as 'R0', or 'p('")
        kind, number = match.groups()
        if kind not in KINDS:
            _fail(text, start, _unknown(kind, KINDS))
        if not number.strip("_"):
            _fail(text, start, f"This element needs a number, as in '{kind}1'.")
        if name in self._seen:
            _fail(
                text, start, f"{name[:_CONTEXT]!r} occurs twice. Give each element its own number."
            )
        if len(self._seen) == _MAX_ELEMENTS:
            _fail(text, start, _TOO_MANY)
        self._seen.add(name)
        self._advance()
        n = len(KINDS[kind].quantities)
        return Element(kind, tuple(f"{name}_{i}" for i in range(n)) if n > 1 else (name,))


def _unknown(word: str, known: dict) -> str:
    try:
        reject_unknown([word[:_CONTEXT]], known, "circuit element")
    except ValueError as error:
        return str(error)
    return ""


def _fail(text: str, position: int, problem: str) -> NoReturn:
    first, last = max(position - _CONTEXT, 0), position + _CONTEXT
    shown = "".join(char if char.isprintable() else " " for char in text[first:last])
    lead, tail = "..." * (first > 0), "..." * (last < len(text))
    raise ValueError(
        f"{problem} See character {position + 1} of the circuit:\n"
        f"    {lead}{shown}{tail}\n    {' ' * (len(lead) + position - first)}^"
    )
