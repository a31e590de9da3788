"""An eager run on a mesh or an accelerator: a few calls of one compiled loop, whose results stay on their devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jboot._core.caches import cached
from jboot._core.compiler import compiler_options
from jboot._core.types import PyTree
from jboot._driver import devices
from jboot._driver.loop import Loop, Shares
from jboot._driver.plan import Plan
from jboot._driver.program import Outputs, Program
from jboot._driver.progress import Report


@cached
def _stages(program: Program, plan: Plan, shares: Shares, platform: str) -> tuple[Callable[..., Any], ...]:
    """The shared work, one call of the loop, and the joining of the calls' results."""
    once = functools.partial(jax.jit, compiler_options=compiler_options(plan.shared_effort, platform))
    call = functools.partial(shares.run, Loop(program, plan.batch_size, plan.batches_per_call))
    tuned = jax.jit(call, compiler_options=compiler_options(plan.effort, platform))
    return once(devices.on_every_device(program.prepare, shares.mesh)), tuned, once(shares.join)


def run_on_devices(
    program: Program,
    plan: Plan,
    arguments: list[Any],
    shares: Shares,
    where: devices.Placement,
    report: Report,
    check: Callable[[PyTree], None],
) -> Outputs | None:
    """Returns None if some resample needs a fallback that the program lacks."""
    prepare, call, join = _stages(program, plan, shares, where.device.platform)
    shared, once = prepare(arguments)
    check(once)
    parts = []
    for done in range(0, plan.share, plan.call_size):
        parts.append(call(shared, np.int32(done)))
        jax.block_until_ready(parts[-2:-1])  # the call before, so that the device is never idle
        report(shares.total * done // plan.share)
    whole = jax.block_until_ready(join(parts))
    return None if whole.needs_fallback else Outputs(whole.stacked, whole.summed, once)
