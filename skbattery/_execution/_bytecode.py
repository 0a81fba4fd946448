"""What a function's code does, and which of the values in its reach it changes."""

import dis
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Any

# These depend on line breaks, or on whether an import stands in the same notebook cell.
_LAYOUT = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "RESUME", "NOT_TAKEN"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_ATTRIBUTE_LOADS = {"LOAD_ATTR", "LOAD_METHOD"}
_CONSTANT_LOADS = {"LOAD_CONST", "LOAD_SMALL_INT"}
_ITEM_STORES = {"STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"}
# Not "update": that is how parameters are put into a set whose other entries matter.
_MUTATORS = {
    *("add", "append", "appendleft", "clear", "discard", "extend", "fill", "insert"),
    *("move_to_end", "pop", "popitem", "popleft", "remove", "setdefault"),
}

ANY_ITEM = ("item", ...)
Step = tuple[str, Any]


@dataclass(frozen=True)
class Access:
    """A use of a variable: ``state.log["n"] = 0`` writes ("attr", "log"), ("item", "n")."""

    name: str
    is_global: bool
    path: tuple[Step, ...]
    writes: bool


def operations(code: CodeType) -> list[tuple[str, Any]]:
    """The instructions, free of file names, line numbers and docstrings."""
    kept: list[dis.Instruction] = []
    position = {}
    for instruction in dis.get_instructions(code):
        position[instruction.offset] = len(kept)
        if instruction.opname not in _LAYOUT:
            kept.append(instruction)
    return [
        (
            "LOAD_ATTR" if i.opname in _ATTRIBUTE_LOADS else i.opname,
            position.get(i.argval) if i.opcode in _JUMPS else _argument(code, i),
        )
        for i in kept
    ]


def _argument(code: CodeType, instruction: dis.Instruction) -> Any:
    if instruction.opcode in dis.hasconst and instruction.arg is not None:
        return code.co_consts[instruction.arg]  # dis leaves the names of keywords unresolved.
    if instruction.opname == "FORMAT_VALUE":
        return instruction.arg
    return instruction.argval


def accesses(code: CodeType) -> Iterator[Access]:
    """Every use of a variable in the code and in the functions that it defines."""
    instructions = [i for i in dis.get_instructions(code) if i.opname not in _LAYOUT]
    # The target of an assignment starts where its variable does, whatever is computed between.
    stores = {_start(i): i for i in instructions if i.opname in {*_ITEM_STORES, "STORE_ATTR"}}
    for at, instruction in enumerate(instructions):
        operation, is_global = instruction.opname, instruction.opname.endswith("_GLOBAL")
        if operation == "STORE_GLOBAL" or (
            operation == "STORE_DEREF" and instruction.argval in code.co_freevars
        ):
            yield Access(instruction.argval, is_global, (), writes=True)
        elif operation in ("LOAD_GLOBAL", "LOAD_DEREF") or "LOAD_FAST" in operation:
            path = _path(instructions, at + 1)
            name = instruction.argval
            if isinstance(name, tuple):  # From Python 3.13, one instruction loads two variables.
                yield Access(name[0], False, (), writes=False)
                name = name[1]
            store = stores.get(_start(instruction)) if _start(instruction) else None
            if path and path[-1][0] == "store":
                yield Access(name, is_global, (*path[:-1], path[-1][1]), writes=True)
            elif store is not None and store.opname in _ITEM_STORES:
                yield Access(name, is_global, (*path, ANY_ITEM), writes=True)
            else:
                yield Access(name, is_global, path, writes=False)
                if path and path[-1][0] == "attr" and path[-1][1] in _MUTATORS:
                    yield Access(name, is_global, (*path[:-1], ANY_ITEM), writes=True)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            for access in accesses(constant):
                if access.is_global or access.name in constant.co_freevars:
                    # A variable of this function is not the captured value of the same name.
                    own = not access.is_global and access.name not in code.co_freevars
                    if not (own and access.writes and not access.path):
                        yield access


def _start(instruction: dis.Instruction) -> tuple[int | None, int] | None:
    where = instruction.positions
    if where is None or where.col_offset is None:
        return None
    return where.lineno, where.col_offset


def _path(instructions: list[dis.Instruction], at: int) -> tuple[Step, ...]:
    """The attributes and constant keys that follow a variable. A last one may be stored to."""
    path: list[Step] = []
    while True:
        ahead = instructions[at : at + 3]
        names = [i.opname for i in ahead] + [""] * 3
        if names[0] in _ATTRIBUTE_LOADS:
            path.append(("attr", ahead[0].argval))
            at += 1
        elif names[0] == "STORE_ATTR":
            return (*path, ("store", ("attr", ahead[0].argval)))
        elif names[0] == "COPY" and ahead[0].arg == 1 and names[1] == "LOAD_ATTR":  # x.a += ...
            return (*path, ("store", ("attr", ahead[1].argval)))
        elif names[0] not in _CONSTANT_LOADS or not isinstance(ahead[0].argval, str | int):
            return tuple(path)
        elif names[1] == "BINARY_SUBSCR" or (names[1] == "BINARY_OP" and ahead[1].argrepr == "[]"):
            path.append(("item", ahead[0].argval))
            at += 2
        elif names[1] == "STORE_SUBSCR" or names[1] == names[2] == "COPY":  # x[k] += ...
            return (*path, ("store", ("item", ahead[0].argval)))
        else:
            return tuple(path)
