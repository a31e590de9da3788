"""A function whose surroundings have changed is traced again, or refused: it is never stale."""

import jax
import jax.numpy as jnp
import pytest

import jboot
from tests.support import SKEWED, close, mean


class Power:
    def __init__(self):
        self.power, self.traces = 1, 0

    def __call__(self, x, weights):
        self.traces += 1
        return mean(x**self.power, weights)


def test_a_rebound_variable_or_attribute_is_seen():
    def draw(key):
        return jax.random.normal(key, (size,))

    estimator = Power()
    for size in (2, 3):
        estimator.power = size
        assert jboot.simulate(0, lambda key: draw(key), 4).shape == jboot.simulate(0, draw, 4).shape == (4, size)
        close(jboot.bootstrap(0, estimator, SKEWED, 20).estimate, (SKEWED**size).mean())
    traces = estimator.traces
    jboot.bootstrap(1, estimator, SKEWED, 20)
    assert estimator.traces == traces


def test_later_passes_see_the_function_as_the_first_did_or_say_so():
    power = 1
    weighted = jboot.bootstrap(0, lambda x, w: mean(x**power, w), SKEWED, 200)
    plain = jboot.bootstrap(0, lambda x: jnp.mean(x**power), SKEWED, 200)
    power = 3
    close(weighted.interval(0.5), jboot.bootstrap(0, mean, SKEWED, 200).interval(0.5))
    with pytest.raises(ValueError, match="has changed"):
        plain.interval(0.5)


def test_an_experiment_that_ignores_its_key_warns():
    with pytest.warns(jboot.BootstrapWarning, match="never reads its key"):
        jboot.simulate(0, lambda key: 1.0, 3)
