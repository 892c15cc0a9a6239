"""Derivatives of a least decision where the cost jumps across the budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dujax import Moments, distortions, least_decision, utilities, worst_case


def place(numbers):
    mean, std, level, *_ = numbers
    return mean + std * jnp.sqrt(level / (1 - level))


def least(numbers, budget, throw=False):
    """The cost falls by `height` at Cantelli's level, and at the rate `tilt` before it."""

    def cost(x):
        *_, height, tilt = numbers
        return jnp.where(x < place(numbers), height + tilt * (place(numbers) - x), 0)

    return least_decision(cost, budget, throw=throw).decision


slopes_of = jax.jit(jax.vmap(jax.grad(least, (0, 1))))


def test_the_decision_moves_with_the_jump_and_not_with_the_budget():
    numbers = np.array(
        [
            [10, 2, 0.9, 1, 0],
            [10, 2, 0.9, 1, 3],
            [0, 3e3, 0.5, 1, 0],
            [1e-17, 2, 0.9999, 1, 0],
            [-4e-9, 2e-9, 0.9, 1e12, 0],
        ]
    )
    expected = np.pad(jax.vmap(jax.grad(place))(numbers[:, :3]), ((0, 0), (0, 2)))
    for share in (0.5, 0.0):
        of_numbers, of_budget = slopes_of(numbers, share * numbers[:, 3])
        np.testing.assert_allclose(of_numbers, expected, rtol=1e-4)
        np.testing.assert_array_equal(of_budget, 0)


def test_the_other_lanes_of_a_batch_keep_their_own_slopes():
    numbers, budgets = np.tile([10, 2, 0.9, 1, 3], (5, 1)), np.array([0.5, 4, 99, -1, np.nan])
    of_numbers, of_budget = slopes_of(numbers, budgets)
    np.testing.assert_allclose(of_numbers[:, 3], [0, 1 / 3, 0, 0, 0])
    np.testing.assert_allclose(of_numbers[:, 1], [3, 3, 0, 0, 0], rtol=1e-7)
    np.testing.assert_allclose(of_budget, [0, -1 / 3, 0, 0, 0])


def test_forwards_in_float32():
    numbers = np.float32([10, 2, 0.9, 1, 0])
    slopes = jax.jacfwd(least)(numbers, np.float32(0.5))
    assert slopes.dtype == np.float32
    np.testing.assert_allclose(slopes, jax.grad(place)(numbers), rtol=2e-3)


@pytest.mark.slow
def test_the_jump_of_a_worst_case():
    def capacity(numbers):
        def owed(capacity):
            mean, std, level = numbers
            step = utilities.Steps([capacity], [1.0])
            return worst_case(step, distortions.VaR(level), Moments(mean, std)).value

        return least_decision(owed, 0.5).decision

    numbers = np.array([10, 2, 0.9])
    np.testing.assert_allclose(jax.grad(capacity)(numbers), jax.grad(place)(numbers), rtol=1e-5)


def at(edge, numbers, throw):
    return least_decision(lambda x: jnp.where(x < edge(numbers), 1.0, 0), 0.5, throw=throw).decision


@pytest.mark.parametrize(
    ("derivative", "edge", "numbers", "message"),
    [
        (jax.grad, lambda a: 3 + jnp.floor(a), 1.0, "could not be measured"),
        (jax.grad, jnp.sum, np.ones(257), "at most 256 numbers"),
        (jax.hessian, jnp.square, 2.0, "no second derivative"),
    ],
    ids=["a jump that leaps", "too many numbers", "second order"],
)
def test_a_derivative_that_cannot_be_had_is_refused(derivative, edge, numbers, message):
    assert np.isnan(derivative(lambda a: at(edge, a, False))(numbers)).all()
    with pytest.raises((RuntimeError, ValueError), match=message):
        jax.block_until_ready(derivative(lambda a: at(edge, a, True))(numbers))
