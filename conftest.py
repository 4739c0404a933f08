"""Settings for the tests and the doctests: 64-bit mode, and no silent promotion."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcvx as cx

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Tests spend their time compiling small programs, which this shortens by about a third.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__[:2] == (0, 10):  # halves it again; an unknown flag would end the process
    os.environ["XLA_FLAGS"] = (
        f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
    )
# Simulated devices for the sharded forms. Everything else runs on the first.
jax.config.update("jax_num_cpu_devices", 4)

DATA = Path(os.environ.get("JAXCVX_DATA", Path(__file__).parent.parent / "shared" / "data"))


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(cx=cx, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def data():
    """The folder of public instances; the test is skipped where it is absent."""
    if not DATA.is_dir():
        pytest.skip("the public instances are not here; set JAXCVX_DATA")
    return DATA


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
