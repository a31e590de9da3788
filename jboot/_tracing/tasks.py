"""Work that may call users' functions, and the cache that keys it on what they compute."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import jax

from jboot._core.caches import F, cached
from jboot._core.compiler import Effort, compiler_options
from jboot._core.records import Record, static
from jboot._core.tracing import is_debugging, is_eager, jax_option, library_call
from jboot._core.types import PyTree
from jboot._tracing.function import StandIn, UnreadError, is_traceable
from jboot._tracing.marks import Mark, marked
from jboot._tracing.traced import Signature

T = TypeVar("T")

_FEW_CELLS = 20_000  # arguments smaller than this take far longer to optimise for than to work on


class Task(Record):
    """A call of `function(*arguments, ..., **settings)`, for a function at module level. Settings are static."""

    function: Callable[..., PyTree] = static()
    settings: tuple[tuple[str, Any], ...] = static()
    arguments: tuple[PyTree, ...]

    def __init__(self, function: Callable[..., PyTree], /, *arguments: PyTree, **settings: Any) -> None:
        self._set(function=function, settings=tuple(settings.items()), arguments=arguments)

    def __call__(self, *more: Any, **keywords: Any) -> PyTree:
        return self.function(*self.arguments, *more, **dict(self.settings), **keywords)


class Shapes(NamedTuple):
    """A pytree with a stand-in for each function, and with only the types of its arrays."""

    structure: Any
    avals: tuple[Any, ...]

    def around(self, leaves: Any) -> PyTree:
        return jax.tree.unflatten(self.structure, leaves)


class _Unread(NamedTuple):
    lacking: tuple[tuple[int, Signature], ...]


def _jax_settings() -> Hashable:
    """Those that change what jboot's own code traces to. A user's function brings its own in its fingerprint."""
    options = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_device")
    return *map(jax_option, options), jax.sharding.get_abstract_mesh(), is_debugging()


@cached
def _attempt(analysis: Callable[..., Any], shapes: Shapes, options: tuple[Any, ...], settings: Hashable) -> Any:
    try:
        return analysis(shapes, *options)
    except UnreadError as unread:
        return _Unread(unread.lacking)


def analyse(analysis: Callable[..., T], tree: PyTree, *options: Hashable) -> tuple[T, list[Any]]:
    """`analysis(shapes of the tree, *options)`, from a cache, and the arrays that those shapes stand for.

    The analysis traces with stand-ins. Where one lacks a reading, the function is read here, outside every
    cache, and the analysis is tried again. The cache remembers that too, so a repeated call traces nothing but
    the user's functions.
    """
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_traceable)
    places = [i for i, node in enumerate(nodes) if is_traceable(node)]
    while True:
        leaves, detached = nodes, structure
        if places:
            stand_ins = {i: StandIn(i, nodes[i].readings) for i in places}
            replaced = jax.tree.unflatten(structure, [stand_ins.get(i, x) for i, x in enumerate(nodes)])
            leaves, detached = jax.tree.flatten(replaced)
        outcome = _attempt(analysis, Shapes(detached, tuple(map(jax.typeof, leaves))), options, _jax_settings())
        if not isinstance(outcome, _Unread):
            return outcome, leaves
        for number, signature in outcome.lacking:
            nodes[number] = nodes[number].having_read(signature)


def cached_by_shape(function: F) -> F:
    """For a function of the types of its arguments. It gets them as tracers, and must return none."""

    def analysis(shapes: Shapes) -> Any:
        found = []
        jax.make_jaxpr(lambda *leaves: found.append(function(*shapes.around(leaves))))(*shapes.avals)
        return found[0]

    @functools.wraps(function)
    @library_call
    def call(*arguments: PyTree) -> Any:
        return analyse(analysis, arguments)[0]

    return cast(F, call)


def as_own_call(function: Callable[[list[Any]], T], name: str) -> Callable[[list[Any]], T]:
    """For `jax.jit`. In a user's function, its program is then known by its identity, and need not be read."""

    def call(arrays: list[Any]) -> T:
        return function([marked(x, Mark.OWN_CALL) for x in arrays[:1]] + arrays[1:])

    call.__name__ = f"jboot.{name}"  # for profiles
    return call


class _Jitted:
    def __init__(self, shapes: Shapes) -> None:
        name = shapes.around(shapes.avals).function.__name__
        self._run = as_own_call(lambda leaves: shapes.around(leaves)(), name)
        self.nested = jax.jit(self._run)
        self._small = sum(math.prod(aval.shape) for aval in shapes.avals) < _FEW_CELLS
        if any(map(is_traceable, jax.tree.leaves(shapes.around(shapes.avals), is_leaf=is_traceable))):
            self.nested.trace(list(shapes.avals))  # so as to meet now any reading that is lacking

    @functools.cached_property
    def outermost(self) -> Callable[..., PyTree]:
        """Only an outermost `jit` takes options."""
        effort = Effort(optimised=not self._small)
        return jax.jit(self._run, compiler_options=compiler_options(effort, jax.default_backend()))


def compiled(function: F) -> F:
    """`jax.jit` for what runs once in a call. Its arguments may hold users' functions, and keywords are static."""

    @functools.wraps(function)
    @library_call
    def call(*arguments: PyTree, **settings: Any) -> PyTree:
        jitted, leaves = analyse(_Jitted, Task(function, *arguments, **settings))
        return (jitted.outermost if is_eager() else jitted.nested)(leaves)

    return cast(F, call)
