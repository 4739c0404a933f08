"""NumPy arrays reach the device by a way of their own."""

import jax
import numpy as np
import pytest

from jaxcvx.core import arrays


@pytest.mark.parametrize("x64", [True, False])
def test_a_large_array_is_copied_whatever_its_layout(x64):
    host = np.arange(2**19, dtype=np.float64).reshape(-1, 4).T
    with jax.enable_x64(x64):
        device = arrays.on_device(host)
    expected, host[:] = host.copy(), -1
    assert device.dtype == (np.float64 if x64 else np.float32) and not device.committed
    assert np.array_equal(np.asarray(device), expected)
