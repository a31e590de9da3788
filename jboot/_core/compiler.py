"""How hard XLA's CPU compiler tries. No option changes a formula, and none reaches an accelerator."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np


class Effort(NamedTuple):
    optimised: bool  # if not, it compiles three times as fast, and its own loops run several times as slowly
    one_core: bool = False  # for a thread that has a share of the resamples to itself


_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # while they last: as fast, and a third quicker to compile
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # XLA leaves AVX-512 off
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_multi_thread_eigen": False}
_refused: set[str] = set()


def _options(effort: Effort) -> dict[str, Any]:
    wanted = (
        _OLD_EMITTERS | (_WIDE_VECTORS if effort.optimised else _UNOPTIMISED) | (_UNSPLIT if effort.one_core else {})
    )
    return {name: value for name, value in wanted.items() if name not in _refused}


def compile_for_cpu(lowered: Any, effort: Effort) -> Any:
    """XLA's options come and go. Its error names one that it does not know, which is then left out for good."""
    while True:
        options = _options(effort)
        try:
            return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := {name for name in options if name in str(error)}):
                raise
            _refused.update(unknown)


@functools.cache
def compiler_options(effort: Effort, platform: str) -> dict[str, Any] | None:
    """For a `jit` that will compile later, so they are tried now on an empty program."""
    if platform != "cpu":
        return None
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        compile_for_cpu(jax.jit(lambda x: x).lower(np.int32(0)), effort)
    return _options(effort) or None
