"""What a function closes over, so that rebinding it gives a new program and not a stale one.

`jax.jit` reads a closure once. People who never called `jit` do not expect that of a loop such as
`for n in sizes: simulate(0, experiment, 1000)`. Changes made inside a list or an array are still not seen.
"""

import contextlib
import dis
import functools
import types
from collections.abc import Iterator
from typing import Any


class _Same:
    """Equal for one and the same object, which it keeps alive so that its `id` is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> dict[str, tuple[str, ...]]:
    """The globals and the attributes that code reads, and all that it assigns to."""
    found: dict[str, list[str]] = {"globals": [], "attributes": [], "assigned": []}
    kinds = {"LOAD_GLOBAL": "globals", "LOAD_ATTR": "attributes", "LOAD_METHOD": "attributes"}
    kinds |= dict.fromkeys(("STORE_GLOBAL", "STORE_ATTR", "STORE_DEREF"), "assigned")
    for instruction in dis.get_instructions(code):
        if instruction.opname in kinds:
            found[kinds[instruction.opname]].append(instruction.argval)
    for inner in (constant for constant in code.co_consts if isinstance(constant, types.CodeType)):
        for kind, names in _names(inner).items():
            found[kind] += names
    return {kind: tuple(dict.fromkeys(names)) for kind, names in found.items()}


def _outside_values(function: types.FunctionType, owner: Any) -> Iterator[Any]:
    """A name that the function itself assigns to, such as a counter of calls, is not an input."""
    names = _names(function.__code__)
    spaces = [(function.__globals__, names["globals"]), (getattr(owner, "__dict__", {}), names["attributes"])]
    for space, read in spaces:
        yield from (space[name] for name in read if name in space and name not in names["assigned"])
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet bound
            if name not in names["assigned"]:
                yield cell.cell_contents


def snapshot(value: Any) -> tuple[Any, ...]:
    """A hashable record of what a callable, and the functions of its module that it calls, would read now."""
    found: list[Any] = []
    seen: set[int] = set()

    def visit(function: Any, module: str | None) -> None:
        if isinstance(function, functools.partial):
            function = function.func
        owner = getattr(function, "__self__", function)
        function = getattr(function, "__func__", function)
        function = function if isinstance(function, types.FunctionType) else type(function).__call__
        if not isinstance(function, types.FunctionType) or id(function) in seen:
            return
        home = function.__module__ or ""
        if home.partition(".")[0] in ("jax", "jboot") or module not in (None, home):
            return
        seen.add(id(function))
        for read in _outside_values(function, owner):
            found.append((type(read), read) if isinstance(read, int | float | str) else _Same(read))
            if callable(read) and not isinstance(read, type):
                visit(read, home)

    visit(value, None)
    return tuple(found)


def reads_parameter(function: Any, name: str | None) -> bool:
    """False only where a plain Python function's code shows that it never looks at the parameter."""
    if not isinstance(function, types.FunctionType) or name not in function.__code__.co_varnames:
        return True
    used = (i.argval for i in dis.get_instructions(function) if "LOAD" in i.opname)
    return any(name == value or (isinstance(value, tuple) and name in value) for value in used)
