"""What is compiled, how often, and how a batch is laid out."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dujax import Moments, best_case, distortions, utilities, worst_case
from dujax._jax import sealed
from dujax._jax.batches import DEVICE_BYTES
from dujax._solver import api
from dujax._solver.derivatives import implicit
from dujax._solver.dual import relaxation
from tests.solver.problems import MEAN, STANDARD, assert_solved

pytestmark = pytest.mark.slow


@pytest.fixture
def searches(monkeypatch):
    """A list that gains an entry whenever a search is traced."""
    traced, search = [], api.search

    def counted(tables):
        traced.append(tables.route)
        return search(tables)

    monkeypatch.setattr(api, "search", counted)
    return traced


def test_problems_of_one_size_share_their_search(searches):
    assert_solved(worst_case(utilities.StopLoss(0.75), MEAN, STANDARD), 0.25)
    assert len(searches) == 1
    assert_solved(best_case(utilities.PiecewiseLinear([0.0], [1, -1]), MEAN, STANDARD), -1)
    assert_solved(worst_case(utilities.Steps([3.0], [1.0]), MEAN, Moments(1, 1, lower=0)), 0.2)
    slope = jax.grad(lambda strike: worst_case(utilities.StopLoss(strike), MEAN, STANDARD).value)
    assert slope(0.75) == pytest.approx(-0.2)
    assert len(searches) == 1


def test_a_large_batch_lowers_for_cuda_in_chunks():
    def solve(threshold):
        softplus = utilities.Custom(lambda x: jnp.logaddexp(x - threshold, 0))
        return worst_case(softplus, distortions.Wang(0.5), STANDARD, throw=False).value

    lanes = jax.ShapeDtypeStruct((16_384,), float)
    text = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda"])(lanes).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "xla_cpu" not in text
    shapes = [[*map(int, shape.split("x"))] for shape in set(re.findall(r"<([\dx]+)xf64>", text))]
    assert 8 * max(map(np.prod, shapes)) <= DEVICE_BYTES


def test_a_batch_on_a_mesh_with_explicit_axes():
    mesh = jax.make_mesh((1,), ("batch",), (jax.sharding.AxisType.Explicit,))
    thresholds = jax.device_put(np.float32([0, 1]), jax.NamedSharding(mesh, jax.P("batch")))

    def excess(threshold):
        return worst_case(utilities.StopLoss(threshold), distortions.CVaR(0.9), STANDARD).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(excess)))(thresholds)
    np.testing.assert_allclose([values, slopes], [[3, 2], [-1, -1]], rtol=1e-6)


def test_float32_under_strict_promotion():
    one = jnp.float32(1)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        problem = utilities.StopLoss(one), distortions.CVaR(0.9 * one), Moments(0 * one, one)
        solution = worst_case(*problem)
    assert solution.value.dtype == np.float32 and solution.value == pytest.approx(2, rel=1e-6)


def test_the_values_gradient_traces_nothing_twice_and_no_derivative_of_the_law(monkeypatch):
    def refuse(*args):
        raise AssertionError("It was traced.")

    def value(strike):
        return worst_case(utilities.StopLoss(strike), MEAN, Moments(0.0, 1.0, upper=9.0)).value

    assert value(0.75) == pytest.approx(0.25)
    monkeypatch.setattr(implicit, "_law_tangent", refuse)
    monkeypatch.setattr(relaxation, "relax", refuse)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(value)))(np.array([0.75, 0])), [-0.2, -0.5]
    )


def test_a_few_lanes_outside_jit_compile_no_batch(monkeypatch):
    def value(mean, strike):
        return worst_case(utilities.StopLoss(strike), MEAN, Moments(mean, 1.0)).value

    monkeypatch.setattr(sealed, "in_chunks", None)
    means, strikes = np.array([0.0, 1.0, -2.0]), np.array([0.75, 3.0])
    values = jax.vmap(jax.vmap(value, (None, 0)), (0, None))(means, strikes)
    excess = means[:, None] - strikes[None]
    np.testing.assert_allclose(values, (np.hypot(1, excess) + excess) / 2)
