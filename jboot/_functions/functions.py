"""Users' functions as parts of a compiled program's key, and what their traced programs show."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters.partial_eval import dce_jaxpr

from jboot._core.tracing import full_precision
from jboot._functions.closures import snapshot
from jboot._inputs.options import describe

WEIGHT_NAMES = ("weights", "weight", "w", "sample_weight")


def _identity(value: Any) -> Any:
    """Equal for two partials of one function and the same plain options, which people write afresh."""
    if type(value) is functools.partial:
        keywords = tuple((name, _identity(v)) for name, v in sorted(value.keywords.items()))
        return _identity(value.func), tuple(map(_identity, value.args)), keywords
    if type(value) is tuple:
        return tuple(map(_identity, value))
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), value


@jax.tree_util.register_static
class Function:
    """Makes any callable, hashable or not, a pytree with no leaves."""

    def __init__(self, function: Any, name: str = "function") -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function, but got {describe(function)}.")
        self.function = function
        self._identity = (_identity(function), snapshot(function))
        self._hash = hash(self._identity)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def is_outdated(self) -> bool:
        """Whether something that the function closes over has been rebound since it was wrapped."""
        return snapshot(self.function) != self._identity[1]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._identity == other._identity

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.function,)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


def weights_parameter(function: Callable[..., Any]) -> str | None:
    """The name of the second parameter, if that makes the function a weighted estimator."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(positional) > 1 and (positional[1].default is positional[1].empty or positional[1].name in WEIGHT_NAMES):
        return positional[1].name
    return None


def takes_any_arguments(function: Callable[..., Any]) -> bool:
    try:
        return any(p.kind == p.VAR_POSITIONAL for p in inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return True


def inputs_read(closed: Any, outputs: list[bool] | None = None) -> list[bool]:
    """Which arguments of a traced program its outputs depend on. Reading a shape does not count."""
    used = dce_jaxpr(closed.jaxpr, outputs or [True] * len(closed.jaxpr.outvars))[1]
    return used[len(used) - len(closed.in_avals) :]


@functools.lru_cache(maxsize=256)
def reads_its_key(function: Function) -> bool:
    with full_precision():
        return any(inputs_read(jax.make_jaxpr(function.function)(jax.eval_shape(jax.random.key, 0))))


def lazily_read(function: Callable[[Any], Any], data: Any) -> Callable[[int], bool]:
    """Says whether a function reads the i-th leaf of data, and traces it only if asked."""

    @functools.cache
    def flags() -> list[bool]:
        with full_precision():
            return inputs_read(jax.make_jaxpr(function)(data))

    return lambda i: flags()[i]
