"""Compiles jboot's jobs for an H100, with none present, and reads what XLA made: `make accelerator`.

Nothing runs, so there are no times. The host waits for the device at every turn of an open loop, which is one
whose length depends on the data. Only an iterative fit may have one.
"""

import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jboot
from benchmarks.timing import print_table
from jboot import learn, regression, schemes, stats, timeseries
from jboot._driver import devices

_N, _B, _MEMORY = 1000, 100_000, 80 * 10**9
_MOST_TURNS, _MOST_SCRATCH = 1000, _MEMORY / 4
_H100 = {  # NVIDIA's figures for the SXM model
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": _MEMORY,
    "memory_bandwidth": 3_350_000_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Job(NamedTuple):
    name: str
    run: Callable[[jax.Array, jax.Array], Any]  # of a design and a response
    iterative: bool = False


def _absent_gpu() -> Any:
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f"gpu_device_info {{ {figures} cuda_compute_capability {{ major: 9 }} }} platform_name: 'CUDA' "
    target += "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }"
    return topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices[0]


def _squared_error(beta: jax.Array, data: Any) -> jax.Array:
    return (data[1] - data[0] @ beta) ** 2


def _of_response(estimator: Any, **options: Any) -> Callable[..., Any]:
    return lambda x, y: jboot.bootstrap(0, estimator, y, _B, **options).std_error()


def _of_model(estimator: Any, **options: Any) -> Callable[..., Any]:
    return lambda x, y: jboot.bootstrap(0, estimator, (x, y), _B, **options).std_error()


def _raked_mean(x: jax.Array, y: jax.Array) -> jax.Array:
    data, margin = {"y": y, "a": x[:, 0] > 0, "b": x[:, 1] > 0}, {False: 1, True: 2}
    raked = jboot.rake({"a": margin, "b": margin})
    return jboot.bootstrap(0, lambda d, w: stats.mean(d["y"], w), data, _B, reweight=raked).std_error()


def _jobs() -> list[Job]:
    rows = np.arange(_N)
    of_rows = [schemes.Efron(), schemes.Balanced(), schemes.Poisson(), schemes.Bayesian(), schemes.Rademacher()]
    of_rows += [schemes.MOutOfN(100), schemes.Subsample(100), schemes.Stratified(rows % 7)]
    of_rows += [schemes.Clustered(rows % 300), schemes.CircularBlock(20), schemes.Stationary(20), schemes.Sieve(5)]
    survey = schemes.Survey(rows % 50, rows % 300)
    of_rows += [survey, schemes.Crossed(rows % 10, rows // 10)]
    of_rows += [schemes.Nested(rows % 7, rows % 30), schemes.Weights(lambda key, n: jax.random.uniform(key, (n,)))]
    of_rows.append(schemes.Exchangeable(lambda key, n: jax.random.uniform(key, (n,))))
    model = regression.ols, _squared_error
    return [
        *(Job(f"a mean, `{type(scheme).__name__}`", _of_response(stats.mean, scheme=scheme)) for scheme in of_rows),
        Job("a mean's default interval", lambda x, y: jboot.bootstrap(0, stats.mean, y, _B).interval()),
        Job("the same, n = 200", lambda x, y: jboot.bootstrap(0, stats.mean, y[:200], _B).interval()),
        Job(
            "a mean, `Crossed`, a sparse table", _of_response(stats.mean, scheme=schemes.Crossed(rows % 97, rows // 5))
        ),
        Job("a weighted total, `Survey`", _of_response(stats.total, scheme=survey, sample_weight=1.0 + rows)),
        Job("a mean with `counts`", _of_response(stats.mean, counts=1 + rows**2 % 977 * (rows % 3 == 0))),
        Job("the same, `Stratified`", _of_response(stats.mean, counts=1 + rows, scheme=schemes.Stratified(rows % 7))),
        Job(
            "a mean, `Replicates`",
            lambda x, y: _of_response(stats.mean, scheme=schemes.Replicates(x, kind="sdr"))(x, y),
        ),
        Job("a raked mean", _raked_mean),
        Job("`Sieve` of 10 series", lambda x, y: _of_response(stats.mean, scheme=schemes.Sieve(2))(y, x)),
        Job("`forecast_interval`", lambda x, y: timeseries.forecast_interval(0, y, 10, _B, order=3)),
        Job("`Multiplier`", lambda x, y: jboot.bootstrap_test(0, stats.total, y, schemes.Multiplier(), _B).pvalue),
        Job(
            "permutations in strata",
            lambda x, y: jboot.permutation_test(0, stats.corr, (y, y), _B, kind="pairings", strata=rows % 9).pvalue,
        ),
        Job("a gradient", jax.grad(_of_response(stats.std), argnums=1)),
        Job("`stats.median`", _of_response(stats.median)),
        Job("`jnp.median`", _of_response(jnp.median)),
        Job("`stats.auc`", lambda x, y: jboot.bootstrap(0, stats.auc, (x[:, 0] > 0, y), _B).std_error()),
        Job("`ols`", _of_model(regression.ols)),
        Job("`ols`, `Residual`", _of_model(regression.ols, scheme=schemes.Residual())),
        Job("`ols`, `Wild`", _of_model(regression.ols, scheme=schemes.Wild())),
        Job("`logistic`, `Glm`", _of_model(regression.logistic, scheme=schemes.Glm()), iterative=True),
        Job("`permutation_test`", lambda x, y: jboot.permutation_test(0, lambda s: s[0].mean(), (y, y), _B).pvalue),
        Job("`resampling_penalty`", lambda x, y: learn.resampling_penalty(0, *model, (x, y), _B)),
        Job("`rademacher_complexity`", lambda x, y: learn.rademacher_complexity(0, learn.linear_class(x), _B)),
        Job("`coverage`", lambda x, y: jboot.coverage(0, lambda k: jax.random.choice(k, y, (50,)), stats.mean, 0.0)),
    ]


def _report(job: Job, gpu: Any, faults: list[str]) -> list[Any]:
    on_gpu = jax.NamedSharding(jax.sharding.Mesh([gpu], ("gpu",)), jax.P())
    arguments = (jax.ShapeDtypeStruct(shape, jnp.float32, sharding=on_gpu) for shape in ((_N, 10), (_N,)))
    compiled = jax.jit(lambda *data: jax.tree.leaves(job.run(*data))).lower(*arguments).compile()
    text, scratch = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes
    turns = [int(count) for count in re.findall(r' while\(.*"known_trip_count":\{"n":"(\d+)"', text)]
    n_open, longest = text.count(" while(") - len(turns), max(turns, default=0)
    if (n_open and not job.iterative) or longest > _MOST_TURNS or scratch > _MOST_SCRATCH or "callback" in text:
        faults.append(job.name)
    return [
        job.name,
        len(re.findall(r" (?:fusion|custom-call|sort)\(", text)),  # a loop has one copy of its batch
        len(turns),
        longest,
        n_open,
        text.count(" sort("),
        f"{scratch / 1e9:.2f} GB",
    ]


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    gpu, faults = _absent_gpu(), []

    def rows() -> Iterator[list[Any]]:
        # A device that only compiles cannot be JAX's default, or report its memory, so the plan is told of it.
        with mock.patch.multiple(
            devices, placement=lambda *_: devices.Placement(gpu, False, False), memory_of=lambda _: _MEMORY
        ):
            yield from (_report(job, gpu, faults) for job in _jobs() if sys.argv[-1] in job.name or len(sys.argv) == 1)

    header = ["job", "kernels, with one batch", "fixed loops", "most turns", "open loops", "sorts", "scratch memory"]
    print_table(f"Compiled for an H100 by JAX {jax.__version__}: n = {_N:,}, B = {_B:,}", header, rows())
    if faults:
        sys.exit(f"An open or long loop, a host call or too much memory in: {'; '.join(faults)}")


if __name__ == "__main__":
    main()
