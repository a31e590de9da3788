"""A user's function as a pytree: its traces are the structure, and the arrays that they closed over the leaves.

No compiled program ever calls the Python function. It is traced with a `StandIn` in the function's place, which
replays a reading or else reports the one it lacks. See `analyse`.
"""

import functools
import types
from collections.abc import Callable
from typing import Any, Self

import jax

from jboot._core.caches import F
from jboot._core.types import PyTree
from jboot._inputs.options import describe
from jboot._tracing.fingerprint import Hashed
from jboot._tracing.hints import ESTIMATOR, hinting
from jboot._tracing.traced import Reading, Signature, read, same_constants, split


class UnreadError(Exception):
    """Stand-ins were called with arguments for which they have no reading."""

    def __init__(self, *lacking: tuple[int, Signature]) -> None:
        self.lacking = lacking  # each one's number, and the signature


class Traceable:
    """What a function and its stand-in share."""

    readings: dict[Signature, Reading]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        fields = tuple(item for item in vars(self).items() if item[0] != "readings")
        computations = tuple((signature, reading.computation) for signature, reading in self.readings.items())
        return [reading.constants for reading in self.readings.values()], (fields, computations)

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], constants: Any) -> Self:
        fields, computations = structure
        built = object.__new__(cls)
        vars(built).update(fields)
        built.readings = {
            s: Reading(computation, own) for (s, computation), own in zip(computations, constants, strict=True)
        }
        return built

    def _replace(self, **changes: Any) -> Self:
        built = object.__new__(type(self))
        vars(built).update(vars(self) | {"readings": dict(self.readings)} | changes)
        return built

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        outline, arrays = split((arguments, keywords))
        signature = Signature.of(outline, arrays)
        return self.having_read(signature).readings[signature].replay(arrays)

    def having_read(self, signature: Signature) -> Self:
        raise NotImplementedError


class StandIn(Traceable):
    """The function with this `number` among a task's, as a cached program sees it."""

    def __init__(self, number: int, readings: dict[Signature, Reading]) -> None:
        self.number, self.readings = number, readings

    def having_read(self, signature: Signature) -> Self:
        if signature not in self.readings:
            raise UnreadError((self.number, signature))
        return self


class Function(Traceable):
    """By default it is read afresh at every use, which is always right.

    A copy that `remembers` serves one call into jboot, and is read once for each signature. A `Result` then
    holds it as `kept`. A later pass that needs a signature it lacks has to read it again, and sets `in_doubt`
    unless its trace shows that it has not changed.
    """

    def __init__(self, function: Any, name: str, remembers: bool = False, kept: bool = False) -> None:
        self._source, self.name, self.remembers, self.kept = Hashed(function), name, remembers, kept
        self.in_doubt, self.readings = False, {}

    @property
    def python(self) -> Callable[..., Any]:
        return self._source.value

    def _read(self, signature: Signature) -> Reading:
        with hinting(self.name, self.python if self.name == ESTIMATOR else None):
            return read(self.python, signature)

    def _read_again(self, signature: Signature) -> tuple[Reading, bool]:
        """A reading for a kept function, and whether it is certainly of the function as it was."""
        fresh = self._read(signature)
        if not self.readings:
            return fresh, False
        first_signature, then = next(iter(self.readings.items()))
        now = self._read(first_signature)
        if now.computation != then.computation:
            return fresh, False
        if same_constants(now, fresh):  # it reads the same arrays at this shape, so the kept copies serve
            return fresh._replace(constants=then.constants), True
        return fresh, same_constants(now, then)

    def having_read(self, signature: Signature) -> Self:
        if signature in self.readings:
            return self
        reading, certain = self._read_again(signature) if self.kept else (self._read(signature), True)
        function = self if self.remembers else self._replace()
        function.readings[signature] = reading
        function.in_doubt |= not certain
        return function

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.python, self.name, False, self.kept)  # traces do not pickle

    def __deepcopy__(self, memo: Any) -> Self:
        return self._replace()

    def __repr__(self) -> str:
        return _name_of(self.python)


@jax.tree_util.register_static
class FixedFunction(Hashed):
    """One whose trace cannot change, so that a cached program may call it: a built-in estimator."""

    def __init__(self, function: Any, name: str) -> None:
        super().__init__(function)
        self.python, self.name = function, name

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with hinting(self.name):
            return self.python(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return FixedFunction, (self.python, self.name)

    def __repr__(self) -> str:
        return _name_of(self.python)


AnyFunction = Function | FixedFunction


def _name_of(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _is_built_in(function: Any) -> bool:
    if type(function) is functools.partial:
        options = (*function.args, *function.keywords.values())
        return _is_built_in(function.func) and all(isinstance(option, int | float | str) for option in options)
    # A wrapper can copy `__module__`, but not `__globals__`.
    is_plain = isinstance(function, types.FunctionType) and function.__closure__ is None
    return is_plain and function.__globals__.get("__name__", "").startswith("jboot._built_in.")


def declares(*, faster_unweighted: bool = False, coefficients: bool = False) -> Callable[[F], F]:
    """What a built-in estimator says of itself.

    Args:
        faster_unweighted: It does less work when told that all its weights are 1, by getting none.
        coefficients: It returns a number for each column of the first member of its data.
    """

    def declare(function: F) -> F:
        vars(function).update(_faster_unweighted=faster_unweighted, _coefficients=coefficients)
        return function

    return declare


def require_callable(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, but got {describe(function)}.")


def as_function(function: Any, name: str, remembers: bool = False) -> AnyFunction:
    """Only a wrapper that dies with the call into jboot may remember."""
    require_callable(function, name)
    return FixedFunction(function, name) if _is_built_in(function) else Function(function, name, remembers)


def is_traceable(node: Any) -> bool:
    return isinstance(node, Traceable)


def functions_in(tree: PyTree) -> list[Function]:
    return [node for node in jax.tree.leaves(tree, is_leaf=is_traceable) if isinstance(node, Function)]


def with_functions(tree: PyTree, **changes: Any) -> PyTree:
    """The tree with a copy of each function, changed as given."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_traceable)
    if not any(isinstance(node, Function) for node in nodes):
        return tree
    return jax.tree.unflatten(structure, [x._replace(**changes) if isinstance(x, Function) else x for x in nodes])
