import jax.numpy as jnp
import numpy as np

from jaxcvx.core.logarithm import log1p_unit, log_positive


def test_the_series_agree_with_numpy_to_a_few_eps():
    small = np.geomspace(1e-300, 0.5, 2000)
    u = np.r_[-small, small, np.linspace(-0.5, 1, 2000)]
    np.testing.assert_allclose(log1p_unit(jnp.asarray(u)), np.log1p(u), rtol=7e-16)
    u = np.r_[np.geomspace(3e-308, 1e300, 4000), np.linspace(0.4, 2.1, 2000)]
    np.testing.assert_allclose(log_positive(jnp.asarray(u)), np.log(u), rtol=7e-16)
