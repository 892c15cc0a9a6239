"""A solve under JAX's switches, on other devices, and in a thread that outlives the main one.

Run as a script, this file is a process with two devices.
"""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dujax import Moments, distortions, utilities, worst_case

pytestmark = pytest.mark.slow

STRIKES, VALUES, SLOPES = np.array([0.75, 0]), [0.25, 0.5], [-0.2, -0.5]
"""Scarf's bound on the mean excess of a standard law, and its derivative."""


def _solve(strike, payoff=None):
    payoff = utilities.StopLoss(strike) if payoff is None else payoff.shift(strike)
    return worst_case(payoff, distortions.Expectation(), Moments(0.0, 1.0))


def _value(strike, payoff=None):
    return _solve(strike, payoff).value


@pytest.mark.parametrize(
    "switch", [jax.disable_jit, jax.debug_nans, jax.debug_infs], ids=["jit", "nans", "infs"]
)
def test_switches_for_debugging(switch):
    with switch(True):
        assert jax.value_and_grad(_value)(STRIKES[0]) == pytest.approx((VALUES[0], SLOPES[0]))
        np.testing.assert_allclose(jax.vmap(_value)(STRIKES), VALUES)


def test_an_empty_batch():
    assert jax.eval_shape(jax.vmap(_value), np.zeros(0)).shape == (0,)


def _on_a_mesh(fn, devices):
    mesh = jax.make_mesh((devices,), ("batch",), (jax.sharding.AxisType.Auto,))
    return jax.shard_map(jax.vmap(fn), mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))


def test_the_derivative_of_a_law_under_a_custom_utility_is_traced_inside_shard_map():
    payoff = utilities.Custom(lambda x: jnp.maximum(x - 1.0, 0))
    slopes = jax.grad(lambda strike: _solve(strike, payoff).law.levels[0])
    assert jax.eval_shape(_on_a_mesh(slopes, 1), STRIKES).shape == (2,)


def test_two_devices_and_a_late_thread():
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    settings["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    done = subprocess.run(
        [sys.executable, __file__], env=os.environ | settings, capture_output=True, text=True
    )
    assert done.stdout == "passed\n", done.stderr


def test_loading_the_solver_inside_jit_does_not_trace_the_caller_twice():
    script = """
import jax, dujax
from dujax import utilities
traces = []
caller = jax.jit(lambda x: traces.append([dujax.worst_case, dujax.least_decision]) or x)
caller(1.0), caller(2.0)
print(len(traces))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "1\n", done.stderr


def _after_the_main_thread():
    threading.main_thread().join()
    for device in jax.devices():
        with jax.default_device(device):
            value = _value(STRIKES[0])
        assert value.devices() == {device} and value == pytest.approx(VALUES[0])
    found = jax.jit(_on_a_mesh(jax.value_and_grad(_value), 2))(STRIKES)
    np.testing.assert_allclose(found, [VALUES, SLOPES])
    print("passed")


if __name__ == "__main__":
    threading.Thread(target=_after_the_main_thread).start()
