"""A circuit as a tree of elements in series and in parallel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skbattery.models._base import Params
from skbattery.models._circuit.elements import KINDS, Quantity

Block = tuple[str, ...]


@dataclass(frozen=True)
class Element:
    """``names`` are those of its parameters, in the order of its kind's quantities."""

    kind: str
    names: Block

    @property
    def shape(self) -> str:
        return self.kind

    def parameters(self, by_shape: bool = False) -> Iterator[tuple[str, Quantity]]:
        yield from zip(self.names, KINDS[self.kind].quantities, strict=True)

    def impedance(self, w: np.ndarray, params: Params) -> np.ndarray:
        return KINDS[self.kind].impedance(w, *(params[name] for name in self.names))

    def exchangeable(self) -> list[list[Block]]:
        return []


@dataclass(frozen=True)
class Network:
    is_parallel: bool
    parts: tuple[Element | Network, ...]

    @classmethod
    def of(cls, is_parallel: bool, parts: list[Element | Network]) -> Element | Network:
        """Without needless levels, so that like parts become siblings."""
        flat: list[Element | Network] = []
        for part in parts:
            if isinstance(part, Network) and part.is_parallel == is_parallel:
                flat += part.parts
            else:
                flat.append(part)
        return cls(is_parallel, tuple(flat)) if len(flat) > 1 else flat[0]

    @property
    def shape(self) -> str:
        """Equal for networks that differ only in names and in the order of their parts."""
        shapes = sorted(part.shape for part in self.parts)
        return f"{'p' if self.is_parallel else 's'}({','.join(shapes)})"

    def parameters(self, by_shape: bool = False) -> Iterator[tuple[str, Quantity]]:
        """As written, or in an order that all networks of this shape share."""
        for part in sorted(self.parts, key=lambda one: one.shape) if by_shape else self.parts:
            yield from part.parameters(by_shape)

    def impedance(self, w: np.ndarray, params: Params) -> np.ndarray:
        impedances = (part.impedance(w, params) for part in self.parts)
        if self.is_parallel:
            return 1 / sum(1 / one for one in impedances)  # type: ignore[return-value]
        return sum(impedances)  # type: ignore[return-value]

    def exchangeable(self) -> list[list[Block]]:
        """Siblings of one shape. Groups may not overlap, so the outermost are taken."""
        alike: dict[str, list[Element | Network]] = {}
        for part in self.parts:
            alike.setdefault(part.shape, []).append(part)
        groups = []
        for parts in alike.values():
            groups += [list(map(_block, parts))] if len(parts) > 1 else parts[0].exchangeable()
        return groups


def _block(part: Element | Network) -> Block:
    """A posterior is ordered by each block's first name, so that one says how slow it is."""
    ranked = sorted(part.parameters(by_shape=True), key=lambda pair: pair[1].value)
    return tuple(name for name, _ in ranked)
