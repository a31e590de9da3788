"""What only an eager run does: threads, and a first try without the rare cases."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboot
from jboot._driver import sizing
from jboot._driver.driver import bind, stack, stack_and_sum
from jboot._driver.loop import Execution
from jboot._driver.program import Program, Trace
from jboot._driver.rare import where_rarely
from tests.support import close, mean, run_python

LONG = np.linspace(1, 2, 5000)


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(sizing, "count_cores", lambda: 3)


def shifted(x, b):
    return (x + b).max(), x + b


@pytest.mark.usefixtures("three_cores")
@pytest.mark.parametrize("count", [100, 1000], ids=["one batch each", "several"])
def test_threads_cover_each_resample_once(count):
    assert sizing.choose_threads(Program(Trace(bind(shifted, LONG))), count) == 3
    stacked, total = stack_and_sum(bind(shifted, LONG), count)
    assert stacked.dtype == np.float64  # a setting of this thread alone
    close(stacked, 2 + np.arange(count))
    close(total, count * LONG + count * (count - 1) / 2)


@pytest.mark.usefixtures("three_cores")
def test_what_is_not_safe_side_by_side_gets_one_thread():
    def calls_back(x, b):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x + b, vmap_method="sequential"), None

    def fills_memory(x, b):
        return jnp.sin(jnp.outer(x + b, x)).sum(), None

    assert [sizing.choose_threads(Program(Trace(bind(f, LONG))), 1000) for f in (calls_back, fills_memory)] == [1, 1]


def test_users_own_threads_get_their_own_results():
    def spread(key):
        return float(jboot.bootstrap(key, mean, LONG, 500).std_error())

    with concurrent.futures.ThreadPoolExecutor(4) as pool:  # these threads work in 32 bits
        together = list(pool.map(spread, range(8)))
    close(together, [spread(key) for key in range(8)], rtol=1e-3)


def test_a_thread_may_outlive_the_main_one():
    code = """
        import os, threading
        def work():
            threading.main_thread().join()
            failed = True
            try:
                failed = jboot.bootstrap(0, jnp.mean, np.arange(300.0)).n_resamples != 9999
            finally:
                os._exit(failed)
        threading.Thread(target=work).start()
    """
    run_python(code)


@pytest.mark.usefixtures("three_cores")
def test_without_jit():
    stack(bind(shifted, LONG), 100)  # a run that is already compiled must not be taken
    with jax.disable_jit():
        close(stack(bind(shifted, LONG), 100)[0], 2 + np.arange(100))


def mended_at(x, special, b):
    return 1 / where_rarely(b == special, lambda: x.max(), (x + b).min() - 6)


@pytest.mark.parametrize("batch_size", [None, 70])
def test_jax_checks_only_the_true_results_for_infinities(batch_size):
    with jax.debug_infs(True):
        close(stack(bind(mended_at, LONG, 5), 200, Execution(batch_size))[4:7], [-1, 0.5, 1])
        with pytest.raises(FloatingPointError):
            stack(bind(mended_at, LONG, 4), 200, Execution(batch_size))


def sorted_at(x, special, b):
    return where_rarely(b == special, lambda: -jnp.sort(x * b)[-1], (x * b).max())


def test_a_hopeful_program_leaves_out_the_rare_case():
    trace = Trace(bind(sorted_at, LONG, 0))
    names = [{step.equation.primitive.name for step in Program(trace, hopeful).steps} for hopeful in (False, True)]
    assert ["cond" in found for found in names] == [True, False]


@pytest.mark.parametrize("special", [1, 600, 999, 1000], ids=["first batch", "middle", "last", "never"])
@pytest.mark.parametrize("batch_size", [None, 1000])
def test_a_rare_case_is_met_wherever_it_falls(special, batch_size):
    b = np.arange(1000)
    close(stack(bind(sorted_at, LONG, special), 1000, Execution(batch_size)), np.where(b == special, -2 * b, 2 * b))


def test_a_rare_case_is_met_on_a_mesh():
    execution = Execution(7, jax.sharding.Mesh(jax.devices(), ("resamples",)))
    close(stack(bind(sorted_at, LONG, 30), 40, execution)[29:32], [58, -60, 62])


def test_a_host_function_runs_once_for_each_resample():
    seen = []

    def noted(x, special, b):
        jax.debug.callback(seen.append, b)
        return sorted_at(x, special, b)

    jax.block_until_ready(stack(bind(noted, LONG, 3), 5))
    jax.effects_barrier()
    assert sorted(map(int, seen)) == list(range(5))
