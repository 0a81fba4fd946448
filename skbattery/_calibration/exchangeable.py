"""Read a declaration of exchangeable parameters."""

from __future__ import annotations

from typing import Any

from .._statistics.prior import JointPrior
from .._statistics.symmetry import MAX_ORDER, Group, Symmetry, alike_columns


def declared_groups(exchangeable: Any, simulator: Any, prior: JointPrior) -> list[Group] | None:
    """Groups of columns to order; an empty list asks for a search, and None for neither."""
    if exchangeable is None:
        return None
    kind = {column: i for i, columns in enumerate(alike_columns(prior)) for column in columns}
    is_auto = isinstance(exchangeable, str) and exchangeable == "auto"
    # Where one experiment has a parameter of its own, a swap of the shared ones changes it.
    own = {name.rpartition("__")[2] for name in (*prior.names, *prior.fixed) if "__" in name}
    shared = set(prior.names) - own if is_auto else set(prior.names)

    def signature(block: Any) -> tuple[int, ...] | None:
        columns = [prior.names.index(name) if name in shared else -1 for name in block]
        return tuple(kind[j] for j in columns) if set(columns) <= set(kind) else None

    if is_auto:
        # A model knows its structure, but only blocks with equal priors are exchangeable.
        groups = [
            [block for block in group if signature(block) == like]
            for group in getattr(simulator, "exchangeable", None) or ()
            for like in dict.fromkeys(filter(None, map(signature, group)))
        ]
        return [_columns(group, prior) for group in groups if len(group) > 1]

    groups = _as_groups(exchangeable)
    names = [name for group in groups for block in group for name in block]
    if len(set(names)) < len(names) or not set(names) <= set(prior.names):
        raise ValueError(f"exchangeable has {names}; it may name each of {list(prior.names)} once.")
    for group in groups:
        if signature(group[0]) is None or len(set(map(signature, group))) > 1:
            raise ValueError(
                f"The blocks {group} are not exchangeable, because their priors differ or are "
                "correlated. Give them equal priors, or leave exchangeable at 'auto'."
            )
    columns = [_columns(group, prior) for group in groups]
    if Symmetry(len(prior.names), tuple(columns)).order > MAX_ORDER:
        raise ValueError(f"exchangeable allows at most {MAX_ORDER} orders, which five blocks have.")
    return columns


def _columns(group: Any, prior: JointPrior) -> Group:
    return tuple(tuple(map(prior.names.index, block)) for block in group)


def _as_groups(declaration: Any) -> list[list[tuple[str, ...]]]:
    def is_list_of(value: Any, kind: Any) -> bool:
        return isinstance(value, list | tuple) and all(isinstance(item, kind) for item in value)

    def is_group(value: Any) -> bool:
        blocks = is_list_of(value, list | tuple) and all(is_list_of(b, str) and b for b in value)
        return blocks and len(value) > 1

    groups = [declaration] if is_group(declaration) else declaration
    if not (isinstance(groups, list | tuple) and all(map(is_group, groups))):
        raise ValueError(
            "exchangeable must be 'auto', None, two or more blocks such as "
            f"[('tau1', 'R1'), ('tau2', 'R2')], or a list of such groups; got {declaration!r}."
        )
    return [[tuple(block) for block in group] for group in groups]
