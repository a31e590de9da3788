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
from jax.extend.core import JaxprEqn, Literal

from jboot._core.types import Index, PyTree

_FREE_TO_REPEAT = {"broadcast_in_dim", "iota"}  # fused where they are used, but real memory if hoisted


@dataclasses.dataclass(frozen=True, eq=False)
class Slot:
    """One value of the program; nested `jit` calls reuse their variables, so those cannot name it."""

    aval: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    equation: JaxprEqn
    inputs: list[Slot | Literal]
    outputs: list[Slot]


def _slots(values: Iterable[Slot | Literal]) -> Iterator[Slot]:
    return (value for value in values if isinstance(value, Slot))


def _needed_for(wanted: Iterable[Slot | Literal], steps: Sequence[Step], effects: bool) -> list[Step]:
    live, kept = set(_slots(wanted)), []
    for step in reversed(steps):
        if (effects and step.equation.effects) or live.intersection(step.outputs):
            live.update(_slots(step.inputs))
            kept.append(step)
    return kept[::-1]


def _evaluate(steps: Sequence[Step], known: dict[Slot, Any], wanted: Iterable[Slot | Literal]) -> list[Any]:
    def read(value: Slot | Literal) -> Any:
        return known[value] if isinstance(value, Slot) else value.val

    for step in steps:
        primitive = step.equation.primitive
        with step.equation.ctx.manager:
            out = primitive.bind(*map(read, step.inputs), **primitive.get_bind_params(step.equation.params))
        known.update(zip(step.outputs, out if primitive.multiple_results else [out], strict=True))
    return [read(value) for value in wanted]


class Program:
    """`task(b)`, traced once. The task is a pytree, whose leaves are the program's arguments."""

    def __init__(self, task: Callable[[Index], PyTree]) -> None:
        traced, self.shapes = jax.make_jaxpr(lambda task, b: task(b), return_shape=True)(task, np.int32(0))
        *self._arguments, self._number = (Slot(aval) for aval in traced.in_avals)
        self._constants: dict[Slot, Any] = {}
        steps: list[Step] = []
        self._outputs = self._inline(traced, [*self._arguments, self._number], steps)

        self.varying = {self._number}
        for step in steps:
            if step.equation.effects or self.varying.intersection(_slots(step.inputs)):
                self.varying.update(step.outputs)
        self.steps = self._per_resample(_needed_for(self._outputs, steps, effects=True))
        made = {slot for step in self.steps for slot in step.outputs} | {self._number}
        used = itertools.chain(*(step.inputs for step in self.steps), self._outputs)
        self.shared = list(dict.fromkeys(slot for slot in _slots(used) if slot not in made))
        self._shared_steps = _needed_for(self.shared, steps, effects=False)

    def _inline(self, closed: Any, arguments: Sequence[Slot | Literal], steps: list[Step]) -> list[Slot | Literal]:
        names: dict[Any, Slot | Literal] = dict(zip(closed.jaxpr.invars, arguments, strict=True))
        for variable, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
            names[variable] = slot = Slot(variable.aval)
            self._constants[slot] = value

        def rename(variables: Iterable[Any]) -> list[Slot | Literal]:
            return [v if isinstance(v, Literal) else names[v] for v in variables]

        for equation in closed.jaxpr.eqns:
            if equation.primitive.name == "jit":
                outputs = self._inline(equation.params["jaxpr"], rename(equation.invars), steps)
            else:
                steps.append(Step(equation, rename(equation.invars), [Slot(v.aval) for v in equation.outvars]))
                outputs = list(steps[-1].outputs)
            names.update(zip(equation.outvars, outputs, strict=True))
        return rename(closed.jaxpr.outvars)

    def _per_resample(self, steps: Sequence[Step]) -> list[Step]:
        wanted, kept = set(_slots(self._outputs)), []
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

    def prepare(self, arguments: Sequence[Any], constants: Sequence[Any]) -> list[Any]:
        """Does the work that all resamples share."""
        known = dict(zip([*self._arguments, *self._constants], [*arguments, *constants], strict=True))
        return _evaluate(self._shared_steps, known, self.shared)

    def resample(self, shared: Sequence[Any], b: Index) -> PyTree:
        """Does the rest, for one resample."""
        known = dict(zip(self.shared, shared, strict=True)) | {self._number: b}
        return jax.tree.unflatten(jax.tree.structure(self.shapes), _evaluate(self.steps, known, self._outputs))
