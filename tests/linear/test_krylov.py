"""The largest eigenvalue of a map, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcvx.linear.krylov import largest_eigenvalue


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_largest_eigenvalue_in_magnitude_of_a_small_map_is_exact(dtype):
    found = jax.jit(lambda d: largest_eigenvalue(lambda x: d * x, d))
    for spectrum in [1, 2, 3], [3, 3, 3], [-3, 1, 2], [-3, 0, 3], [0, 0, 0], [0, 1e-9, 1e-15]:
        value = found(jnp.array(spectrum, dtype))
        assert float(value) == pytest.approx(
            max(map(abs, spectrum)), 200 * float(np.finfo(dtype).eps), 0
        )


def test_on_a_spectrum_with_no_gap_it_errs_upwards_by_little():
    d = jnp.linspace(0.0, 1.0, 5000)
    assert 1 <= largest_eigenvalue(lambda x: d * x, d) < 1.03
