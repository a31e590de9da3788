"""A task's traced program, split into what is the same for every resample and what is not.

The shared part (a sort, a factorisation, a fit to the full sample) runs once, and is differentiated once.
So an estimator or a scheme is written as one plain function, and needs no separate step to prepare.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jboot._core.types import Index, PyTree
from jboot._driver import devices, rewrites
from jboot._driver.fallbacks import any_in_batch
from jboot._driver.rewrites import Spread
from jboot._tracing.marks import Mark, mark_of
from jboot._tracing.steps import Inliner, Slot, Step, Value, abstract, evaluate, needed_for, primitives_in, slots
from jboot._tracing.tasks import Shapes

_FREE_TO_REPEAT = {"broadcast_in_dim", "iota"}  # fused where they are used, but real memory if hoisted


class Outputs(NamedTuple):
    """What a task returns for one resample, and a run for all of them."""

    stacked: PyTree = None
    summed: PyTree = None
    once: PyTree = None  # of a run only: something worked out beside the shared work, such as the estimate
    task: Any = None  # of a run only: its task, holding the traces with which it ran


class Trace:
    """`task(b)`, traced once. The task's leaves are the program's arguments."""

    def __init__(self, shapes: Shapes, once: Callable[..., PyTree] | None, mesh: Mesh | None) -> None:
        def outputs(leaves: list[Any], b: Index) -> Outputs:
            found = shapes.around(leaves)(b)
            return found if isinstance(found, Outputs) else Outputs(found)

        def trace(leaves: list[Any]) -> tuple[Any, Any]:
            first = jax.make_jaxpr(lambda x: once and once(*shapes.around(x).arguments), return_shape=True)(leaves)
            return first, jax.make_jaxpr(outputs, return_shape=True)(leaves, np.int32(0))

        self.avals = list(shapes.avals if mesh is None else map(abstract, shapes.avals))
        (self.once, once_shapes), (self.jaxpr, each_shapes) = devices.as_on_a_device(trace, self.avals, mesh)
        self.shapes = each_shapes._replace(once=once_shapes)
        self.calls_host = bool(self.jaxpr.effects) or any("callback" in name for name in primitives_in(self.jaxpr))


class _Rewriter(Inliner):
    """Opens every `jit`, notes which values depend on the resample's number, and replaces some steps."""

    def __init__(self, varying: Iterable[Slot], fallbacks: bool, native_sorts: bool) -> None:
        super().__init__()
        self._fallbacks, self._native_sorts = fallbacks, native_sorts
        self.varying = set(varying)
        self.fallback_flags: dict[Value, None] = {}  # an ordered set
        self._flags_behind: dict[Slot, Value] = {}
        self._summing_to_n: set[Slot] = set()
        self._spreads: dict[Slot, Spread] = {}
        self._rows_of: dict[Slot, Sequence[Value]] = {}

    def add(self, step: Step) -> Sequence[Value]:
        if step.name == "jit":
            return self.inline(step.params["jaxpr"], step.inputs)
        if (mark := mark_of(step)) is not None:
            self._note(mark, *step.inputs)
            return step.inputs[:1]
        if (cheaper := self._cheaper(step)) is not None:
            return cheaper
        flags = next((self._flags_behind.get(slot) for slot in slots(step.inputs[:1])), None)
        if step.name == "cond" and flags is not None:
            if not self._fallbacks:
                self.fallback_flags[flags] = None
                return self.inline(step.params["branches"][0], step.inputs[1:])
            if not step.has_effects and any(slot in self._spreads for slot in slots(step.inputs)):
                operands = [self._spreads.get(v, v) if isinstance(v, Slot) else v for v in step.inputs]
                return self._call(step, rewrites.spreading_inside(step), *operands)
        if step.name == "convert_element_type" and flags is not None:  # `cond` takes its predicate as an integer
            self._flags_behind[step.outputs[0]] = flags
        if step.primitive is any_in_batch and isinstance(step.inputs[0], Slot):
            self._flags_behind[step.outputs[0]] = step.inputs[0]
        if step.has_effects or self._varies(step.inputs):
            self.varying.update(step.outputs)
        return super().add(step)

    def _varies(self, values: Iterable[Value]) -> bool:
        return not self.varying.isdisjoint(slots(values))

    def _note(self, mark: Hashable, value: Value, *evidence: Value) -> None:
        # Under a `vmap` inside the task, the value is no longer one resample's weights.
        if not isinstance(value, Slot) or value.aval.ndim != 1:
            return
        if mark is Mark.SUMS_TO_N:
            self._summing_to_n.add(value)
        if mark is Mark.ROW_OF and not self._varies(evidence[:1]):
            self._rows_of[value] = evidence
        if mark is Mark.SPREAD and not self._varies(evidence[1:]):
            self._spreads[value] = Spread(*evidence)

    def _call(self, step: Step, function: Callable[..., Any], *arguments: Any) -> Any:
        """Adds the steps of a function, under the settings of the step that it stands for."""
        with step.context.manager:
            avals = jax.tree.map(lambda v: v.aval, arguments)
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*avals)
            return jax.tree.unflatten(jax.tree.structure(shapes), self.inline(traced, jax.tree.leaves(arguments)))

    def _cheaper(self, step: Step) -> Sequence[Value] | None:
        """The step's outputs, if other steps may stand for it."""
        inputs = list(step.inputs)
        if self._native_sorts and (sort := rewrites.faster_sort(step)):
            return self._call(step, sort, *inputs)
        if rewrites.is_sum(step) and self._summing_to_n.intersection(slots(inputs)):
            return [self._call(step, rewrites.known_sum, *inputs)]
        for side, value in enumerate(inputs):
            others = inputs[:side] + inputs[side + 1 :]
            if isinstance(value, Slot) and value in self._rows_of and rewrites.adds_up_rows(step, self._varies(others)):
                return [
                    self._call(
                        step, functools.partial(rewrites.of_every_row, step, side), *self._rows_of[value], *others
                    )
                ]
            is_spread = isinstance(value, Slot) and value in self._spreads
            if is_spread and (function := rewrites.by_units(step, side, self._varies(others))):
                found = self._call(step, function, self._spreads[value], *others)
                if not isinstance(found, Spread):
                    return [found]
                self._spreads[step.outputs[0]] = found  # the step stays, for whatever needs the rows' weights
                break
        return None


def _per_resample(steps: Sequence[Step], varying: set[Slot], results: Sequence[Value]) -> list[Step]:
    wanted, kept = set(slots(results)), []
    for step in reversed(steps):
        free = step.name in _FREE_TO_REPEAT and wanted.intersection(step.outputs)
        if free or step.has_effects or varying.intersection(step.outputs):
            wanted.update(slots(step.inputs))
            kept.append(step)
    return kept[::-1]


class Program:
    """A trace as two flat lists of steps. Without `fallbacks`, it only says which resamples needed one."""

    def __init__(self, trace: Trace, fallbacks: bool = True, native_sorts: bool = False) -> None:
        self.trace = trace
        *self._arguments, self._number = (Slot(aval) for aval in trace.jaxpr.in_avals)
        each, once = (_Rewriter([self._number], fallbacks, native_sorts) for _ in range(2))
        self._outputs = each.inline(trace.jaxpr, [*self._arguments, self._number])
        self._once = once.inline(trace.once, self._arguments)
        self._constants, self.varying = each.constants | once.constants, each.varying
        self._flags = [*each.fallback_flags, *once.fallback_flags]
        results = [*self._outputs, *self._flags]
        self.steps = _per_resample(needed_for(results, each.steps, effects=True), self.varying, results)
        made = {slot for step in self.steps for slot in step.outputs} | {self._number}
        used = itertools.chain(*(step.inputs for step in self.steps), results)
        self.shared = list(dict.fromkeys(slot for slot in slots(used) if slot not in made))
        # What the two have in common, such as a factorisation, XLA finds and compiles once.
        self.shared_steps = needed_for(self.shared, each.steps, effects=False)
        self.shared_steps += needed_for([*self._once, *self._flags], once.steps, effects=True)

    def prepare(self, arguments: Sequence[Any]) -> tuple[list[Any], PyTree]:
        """Does the work that all resamples share. Returns what they need of it, and the task's `once`."""
        known = dict(zip(self._arguments, arguments, strict=True)) | self._constants
        values = evaluate(self.shared_steps, known, [*self.shared, *self._once])
        once = jax.tree.unflatten(jax.tree.structure(self.trace.shapes.once), values[len(self.shared) :])
        return values[: len(self.shared)], once

    def resample(self, shared: Sequence[Any], b: Index) -> tuple[Outputs, Array | None]:
        """Does the rest, for one resample. Its outputs are wrong if the flag beside them is true."""
        known = dict(zip(self.shared, shared, strict=True)) | {self._number: b}
        values = evaluate(self.steps, known, self._outputs)
        outputs = jax.tree.unflatten(jax.tree.structure(self.trace.shapes._replace(once=None)), values)
        flags = [jnp.any(flag) for flag in evaluate([], known, self._flags)]
        return outputs, functools.reduce(jnp.logical_or, flags) if flags else None


def flattened(
    function: Callable[[list[Any]], list[Array]], types: list[Any]
) -> tuple[list[Step], dict[Slot, Any], list[Slot], list[Value], list[Value]]:
    """A function's steps, constants, inputs and outputs, without its fallbacks; and the flags that call for those."""
    traced = jax.make_jaxpr(function)(types)
    inputs = [Slot(aval) for aval in traced.in_avals]
    rewriter = _Rewriter(inputs, fallbacks=False, native_sorts=False)
    outputs, flags = rewriter.inline(traced, inputs), list(rewriter.fallback_flags)
    return needed_for(outputs + flags, rewriter.steps, effects=False), rewriter.constants, inputs, outputs, flags


def rewritten(function: Callable[[PyTree], Array], argument: PyTree) -> Array:
    """`function(argument)` with the cheaper steps in place already, so that its derivative is cheaper too."""
    traced, leaves = jax.make_jaxpr(function)(argument), jax.tree.leaves(argument)
    arguments = [Slot(aval) for aval in traced.in_avals]
    rewriter = _Rewriter(arguments, fallbacks=True, native_sorts=False)
    outputs = rewriter.inline(traced, arguments)
    known = dict(zip(arguments, leaves, strict=True)) | rewriter.constants
    return evaluate(needed_for(outputs, rewriter.steps, effects=True), known, outputs)[0]
