"""What `import jaxcvx` may cost and change."""

import subprocess
import sys

SCRIPT = """
import sys, jax
settings = dict(jax.config.values)
import jaxcvx
assert settings.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 3)  # raises once a back end has started
print(*sys.modules)
"""
LATER = "cvxpy matplotlib optax orbax pandas rich sklearn scipy.linalg scipy.optimize scipy.sparse"


def test_the_import_starts_no_back_end_and_leaves_large_packages_for_later():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    assert not set(LATER.split()) & set(done.stdout.split())
