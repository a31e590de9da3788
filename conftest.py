"""Settings for the tests, and for the examples in the docstrings and the manual."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboot


def pytest_collection_finish():
    """Tracing makes so many small objects that the collector would take a tenth of the time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jboot=jboot)


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """Each compiled program maps some memory, and a process may map only so many."""
    yield
    jax.clear_caches()
