"""Tests run in float64 under JAX's strictest promotion, and compile as little as they can.

Tests of float32 pass float32 inputs. Those that ask for `full_compiler` get XLA's usual optimiser.
"""

import gc
import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests.compiling import full_compiler, quick_compiler  # noqa: F401
from tests.decisions.conftest import compilations  # noqa: F401

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# This reaches the fixtures that outlive a test, which run before `quick_compiler`.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

_HALF_WRITTEN = "ignore:Error reading persistent compilation cache entry"


def pytest_configure(config):
    # xdist would hand out the files with the fewest tests last, and those compile the most.
    config.option.loadscopereorder = False
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", _cache_of_this_run(config))


def pytest_collection_finish():
    """Tracing makes millions of objects, and each full collection would visit every module's."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 20)


def _cache_of_this_run(config):
    if hasattr(config, "workerinput"):
        return config.workerinput["compilation_cache"]
    folder = tempfile.TemporaryDirectory(prefix="dujax-tests-")
    config.add_cleanup(folder.cleanup)
    return folder.name


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["compilation_cache"] = jax.config.values["jax_compilation_cache_dir"]


def pytest_collection_modifyitems(items):
    """JAX warns, and compiles, if it reads an entry that the other worker is still writing."""
    for item in items:
        if item.path.name != "test_cache.py":  # It has a cache of its own, and relies on this.
            item.add_marker(pytest.mark.filterwarnings(_HALF_WRITTEN))
