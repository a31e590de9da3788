"""A task's traced program, split into what is the same for every resample and what is not.

The shared part (a sort, a factorisation, a fit to the full sample) runs once, and is differentiated once.
So an estimator or a scheme is written as one plain function, and needs no separate step to prepare.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jboot._core.types import Index, PyTree
from jboot._driver import rare
from jboot._random import totals

_FREE_TO_REPEAT = {"broadcast_in_dim", "iota"}  # fused where they are used, but real memory if hoisted


@dataclasses.dataclass(frozen=True, eq=False)
class Slot:
    """One value of the program; nested `jit` calls reuse their variables, so those cannot name it."""

    aval: Any


Value = Slot | Literal


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Slot]


def _slots(values: Iterable[Value]) -> Iterator[Slot]:
    return (value for value in values if isinstance(value, Slot))


def _needed_for(wanted: Iterable[Value], steps: Sequence[Step], effects: bool) -> list[Step]:
    live, kept = set(_slots(wanted)), []
    for step in reversed(steps):
        if (effects and step.equation.effects) or live.intersection(step.outputs):
            live.update(_slots(step.inputs))
            kept.append(step)
    return kept[::-1]


def _evaluate(steps: Sequence[Step], known: dict[Slot, Any], wanted: Iterable[Value]) -> list[Any]:
    def read(value: Value) -> Any:
        return known[value] if isinstance(value, Slot) else value.val

    for step in steps:
        primitive = step.equation.primitive
        with step.equation.ctx.manager:
            out = primitive.bind(*map(read, step.inputs), **primitive.get_bind_params(step.equation.params))
        known.update(zip(step.outputs, out if primitive.multiple_results else [out], strict=True))
    return [read(value) for value in wanted]


def _primitives(jaxpr: Any, seen: set[int]) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for body in jaxprs_in_params(equation.params):
            if id(body) not in seen:
                seen.add(id(body))
                yield from _primitives(body, seen)


class Trace:
    """`task(b)`, traced once. The task is a pytree, whose leaves are the program's arguments."""

    def __init__(self, task: Callable[[Index], PyTree]) -> None:
        self.closed, self.shapes = jax.make_jaxpr(lambda task, b: task(b), return_shape=True)(task, np.int32(0))
        self.primitives = set(_primitives(self.closed.jaxpr, set()))
        self.calls_host = bool(self.closed.effects) or any("callback" in name for name in self.primitives)


class Program:
    """A trace as two flat lists of steps. A `hopeful` one leaves out the rare cases, and says if it met one."""

    def __init__(self, trace: Trace, hopeful: bool = False) -> None:
        self.trace, self._hopeful = trace, hopeful
        *self._arguments, self._number = (Slot(aval) for aval in trace.closed.in_avals)
        self._constants: dict[Slot, Any] = {}
        self._alarm_behind: dict[Slot, Slot] = {}
        self._alarms: list[Slot] = []
        self._marks: dict[Slot, tuple[str, list[Value]]] = {}
        self.varying = {self._number}
        steps: list[Step] = []
        self._outputs = self._inline(trace.closed, [*self._arguments, self._number], steps)
        results = [*self._outputs, *self._alarms]
        self.steps = self._per_resample(_needed_for(results, steps, effects=True), results)
        made = {slot for step in self.steps for slot in step.outputs} | {self._number}
        used = itertools.chain(*(step.inputs for step in self.steps), results)
        self.shared = list(dict.fromkeys(slot for slot in _slots(used) if slot not in made))
        self._shared_steps = _needed_for(self.shared, steps, effects=False)

    def _inline(self, closed: Any, arguments: Sequence[Value], steps: list[Step]) -> list[Value]:
        names: dict[Any, Value] = dict(zip(closed.jaxpr.invars, arguments, strict=True))
        for variable, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
            names[variable] = slot = Slot(variable.aval)
            self._constants[slot] = value

        def rename(variables: Iterable[Any]) -> list[Value]:
            return [v if isinstance(v, Literal) else names[v] for v in variables]

        for equation in closed.jaxpr.eqns:
            names.update(zip(equation.outvars, self._add(equation, rename(equation.invars), steps), strict=True))
        return rename(closed.jaxpr.outvars)

    def _add(self, equation: JaxprEqn, inputs: list[Value], steps: list[Step]) -> Sequence[Value]:
        name = equation.primitive.name
        if name == "jit":
            outputs = self._inline(equation.params["jaxpr"], inputs, steps)
            self._note_mark(equation.params["name"], inputs, outputs)
            return outputs
        if shorter := self._shortcut(equation, inputs):
            return self._inline(*shorter, steps)
        alarm = self._alarm_behind.get(inputs[0]) if inputs and isinstance(inputs[0], Slot) else None
        if name == "cond" and alarm is not None:
            self._alarms.append(alarm)
            return self._inline(equation.params["branches"][0], inputs[1:], steps)
        steps.append(step := Step(equation, inputs, [Slot(v.aval) for v in equation.outvars]))
        if name == "convert_element_type" and alarm is not None:  # `cond` takes its predicate as an integer
            self._alarm_behind[step.outputs[0]] = alarm
        if equation.effects or self._varies(inputs):
            self.varying.update(step.outputs)
        return step.outputs

    def _varies(self, values: Iterable[Value]) -> bool:
        return not self.varying.isdisjoint(_slots(values))

    def _note_mark(self, name: str, inputs: list[Value], outputs: Sequence[Value]) -> None:
        if name == rare.ALARM and self._hopeful:
            self._alarm_behind.update((slot, slot) for slot in _slots(outputs))
        # Under a `vmap` inside the task, the output is no longer one resample's weights.
        elif name in (totals.SUMMING_TO_N, totals.SPREAD) and [slot.aval.ndim for slot in _slots(outputs)] == [1]:
            self._marks[next(_slots(outputs))] = name, inputs if name == totals.SPREAD else list(outputs)

    def _shortcut(self, equation: JaxprEqn, inputs: list[Value]) -> tuple[Any, list[Value]] | None:
        """A shorter program for an equation of marked weights and shared values, with its arguments."""
        for side, value in enumerate(inputs):
            if isinstance(value, Slot) and value in self._marks:
                mark, drawn = self._marks[value]
                arguments = drawn + inputs[:side] + inputs[side + 1 :]
                if not self._varies(arguments[1:]) and (function := totals.shortcut(mark, equation, side)):
                    with equation.ctx.manager:
                        return jax.make_jaxpr(function)(*(v.aval for v in arguments)), arguments
        return None

    def _per_resample(self, steps: Sequence[Step], results: Sequence[Value]) -> list[Step]:
        wanted, kept = set(_slots(results)), []
        for step in reversed(steps):
            free = step.equation.primitive.name in _FREE_TO_REPEAT and wanted.intersection(step.outputs)
            if free or step.equation.effects or self.varying.intersection(step.outputs):
                wanted.update(_slots(step.inputs))
                kept.append(step)
        return kept[::-1]

    @property
    def constants(self) -> list[Any]:
        """The arrays that the task closed over."""
        return list(self._constants.values())

    @property
    def has_alarm(self) -> bool:
        return bool(self._alarms)

    def prepare(self, arguments: Sequence[Any], constants: Sequence[Any]) -> list[Any]:
        """Does the work that all resamples share."""
        known = dict(zip([*self._arguments, *self._constants], [*arguments, *constants], strict=True))
        return _evaluate(self._shared_steps, known, self.shared)

    def resample(self, shared: Sequence[Any], b: Index) -> tuple[PyTree, Array | None]:
        """Does the rest, for one resample. The alarm, which a whole batch shares, voids the results."""
        known = dict(zip(self.shared, shared, strict=True)) | {self._number: b}
        outputs = _evaluate(self.steps, known, self._outputs)
        alarm = rare.any_alarm([known[slot] for slot in dict.fromkeys(self._alarms)]) if self._alarms else None
        return jax.tree.unflatten(jax.tree.structure(self.trace.shapes), outputs), alarm
