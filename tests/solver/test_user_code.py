"""The user's own functions and subclasses: read at every call, and only inside the support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dujax import RESULTS, Moments, best_case, distortions, utilities, worst_case
from tests.solver.problems import MEAN, STANDARD, assert_solved


def _scarf(strike):
    return (np.hypot(strike, 1) - strike) / 2


def test_a_changed_constant_is_read():
    strike = 0.0
    payoff = utilities.Custom(lambda x: jnp.maximum(x - strike, 0))
    for strike in (1.0, 2.0):
        assert_solved(worst_case(payoff, MEAN, STANDARD), _scarf(strike), 1e-5)


def test_an_array_that_is_changed_in_place_is_read():
    strikes = np.ones(1)
    payoff = utilities.Custom(lambda x: jnp.maximum(x - jnp.asarray(strikes)[0], 0))
    for strikes[0] in (1.0, 2.0):
        assert_solved(worst_case(payoff, MEAN, STANDARD), _scarf(strikes[0]), 1e-5)


def test_a_new_lambda_with_the_same_body_compiles_nothing(compilations):
    def solve():
        return worst_case(utilities.Custom(lambda x: jnp.maximum(x - 1.0, 0)), MEAN, STANDARD)

    first = solve()
    compilations.clear()
    second = solve()
    assert not compilations
    assert second.value == first.value


def test_a_changed_constant_in_a_distortion_is_read():
    """Under φ = uᵏ the worst mean of a standard law is (k - 1) / √(2k - 1)."""

    def phi(u):
        return u**power

    for power in (2.0, 5.0):
        solution = worst_case(utilities.Identity(), distortions.Custom(phi), STANDARD)
        assert_solved(solution, (power - 1) / np.sqrt(2 * power - 1), 1e-4)


class Excess(utilities.AbstractUtility):
    strike: jax.Array

    def rules(self):
        yield from ()

    def pieces(self):
        return utilities.StopLoss(self.strike).pieces()


class UpperHalf(distortions.AbstractDistortion):
    def rules(self):
        yield from ()

    def head(self, u):
        return jnp.maximum(2 * u - 1, 0)

    def tail(self, s):
        return jnp.minimum(2 * s, 1)

    def breaks(self):
        return jnp.array([0.5])


def test_subclasses_are_solved_and_differentiated():
    def solve(strike):
        solution = worst_case(Excess(strike), UpperHalf(), STANDARD)
        return solution.value, solution

    slope, solution = jax.grad(solve, has_aux=True)(jnp.asarray(1.5))
    assert_solved(solution, 2 * _scarf(1.5))
    assert slope == pytest.approx(1.5 / np.hypot(1.5, 1) - 1)


def test_a_subclass_keeps_its_float64_constants_without_a_warning_when_x64_is_off():
    def value(strike):
        return worst_case(Excess(strike), UpperHalf(), STANDARD).value

    with jax.enable_x64(False):
        assert jax.eval_shape(jax.grad(value), 1.5).dtype == np.float32


@pytest.mark.parametrize(("mean", "std"), [(1.05, 0.2), (2.0, 0.5), (0.3, 0.7), (1e4, 3e3)])
class TestWealthThatIsNeverNegative:
    """A concave U is highest at the mean, and lowest with an atom at 0 and one at E[X²] / E[X]."""

    def test_a_reciprocal(self, mean, std):
        problem = utilities.Custom(lambda x: -1 / x), MEAN, Moments(mean, std, lower=0.0)
        assert_solved(worst_case(*problem), -1 / mean, 1e-4)

    def test_a_square_root(self, mean, std):
        problem = utilities.Custom(lambda x: -jnp.sqrt(x)), MEAN, Moments(mean, std, lower=0.0)
        assert_solved(worst_case(*problem), -(mean**1.5) / np.hypot(mean, std), 1e-4)

    def test_a_logarithm(self, mean, std):
        problem = utilities.Custom(jnp.log), MEAN, Moments(mean, std, lower=0.0)
        assert_solved(worst_case(*problem), np.log(mean), 1e-4)
        least = best_case(*problem)
        assert least.value == least.bound == -np.inf and least.result == RESULTS.unbounded


@pytest.mark.slow
def test_a_custom_utility_under_a_custom_distortion_is_differentiated():
    """Under φ = u² the worst mean of a standard law is 1 / √3."""

    def value(slope):
        utility, distortion = utilities.Custom(lambda x: x), distortions.Custom(lambda u: u**2)
        return worst_case(slope * utility, distortion, STANDARD).value

    assert jax.grad(value)(2.0) == pytest.approx(3**-0.5, rel=1e-4)


def test_a_custom_function_of_a_traced_utility_keeps_the_precision():
    def solve(rate):
        inner = utilities.Exponential(rate)
        return worst_case(utilities.Custom(lambda x: inner(x)), MEAN, STANDARD).value

    assert jax.eval_shape(solve, -1.0).dtype == np.float64
