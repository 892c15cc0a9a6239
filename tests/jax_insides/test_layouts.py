"""The three layouts give the same answers on every route, and a batch's size may be symbolic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dujax import RESULTS, Moments, distortions, facts, utilities, worst_case
from dujax._jax import call
from dujax._jax.batches import one_by_one
from dujax._jax.kernels import while_loop
from dujax._jax.sealed import sealed
from dujax._solver import api

LAYOUTS = ("kernels", "plain", "lockstep")

LANES = np.array(
    [
        # A strike, a deviation, and a place for a median or a lower limit.
        [0.75, 1.0, -0.5],
        [0.75, -1.0, -0.5],  # Bad.
        [0.75, 1.0, 1.5],  # Infeasible.
        [1.0, 1.0, -0.999],  # Slow: this median leaves the law almost no room.
        [-0.25, 2.0, -0.75],
    ]
)
IS_SOLVED = np.array([True, False, False, True, True])


def limited(std, place):
    return Moments(0.0, std) & facts.Support(lower=place)


def with_median(std, place):
    return Moments(0.0, std) & facts.Quantile(0.5, place)


EXCESS = utilities.StopLoss(0.0)
ROUTES = {
    "projection": (utilities.Identity(), distortions.CVaR(0.9), with_median),
    "continuous": (EXCESS, distortions.Wang(0.5), limited),
    "dual": (EXCESS, distortions.Expectation(), with_median),
    "crossings": (EXCESS, distortions.VaR(0.9), limited),
    "branching": (EXCESS, distortions.VaR(0.9), with_median),
}


def name_of(route):
    names = {"crossings": route.regions, "continuous": route.is_continuous}
    names |= {"branching": route.is_ordered, "dual": True}
    return next(name for name, applies in names.items() if applies)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_every_layout_gives_the_same_values_bounds_and_slopes(route, monkeypatch):
    utility, distortion, known = ROUTES[route]
    # A limit above the mean is refused outright, but only a search finds the median too far.
    no_law = RESULTS.infeasible if known is with_median else RESULTS.invalid_input
    searched, search = set(), api.search

    def noted(tables):
        searched.add(name_of(tables.route))
        return search(tables)

    def solve(lane):
        strike, std, place = lane
        problem = utility.shift(strike), distortion, known(std, place)
        solution = worst_case(*problem, throw=False, max_steps=30)
        return solution.value, (solution.bound, solution.result)

    def answers(layout):
        monkeypatch.setenv("DUJAX_LAYOUT", layout)
        solve_all = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))
        (values, (bounds, results)), slopes = solve_all(LANES)
        np.testing.assert_array_equal(results == RESULTS.successful, IS_SOLVED)
        assert (results == RESULTS.invalid_input)[1] and (results == no_law)[2]
        np.testing.assert_array_equal(np.isfinite(values), IS_SOLVED)
        np.testing.assert_array_equal(np.any(slopes, 1), IS_SOLVED)
        return values, bounds, slopes

    monkeypatch.setattr(api, "search", noted)
    usual, *others = map(answers, LAYOUTS)
    assert searched == {route} - {"projection"}
    for other in others:
        for found, expected in zip(other, usual, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def newton(square):
    """A search that is small, but long enough for a kernel."""

    def step(x):
        for _ in range(5):
            x = (x + square / x) / 2
        return x

    return while_loop(lambda x: abs(x * x - square) > 1e-9 * square, step, square)


def stages(_run, square):
    return one_by_one(newton, square)


def root(square):
    return sealed(stages, square)


def batch(squares):
    return jax.vmap(root)(squares)


def test_a_change_of_layout_is_seen_by_every_cache(monkeypatch):
    def program(layout):
        monkeypatch.setenv("DUJAX_LAYOUT", layout)
        return jax.jit(lambda squares: call(batch, squares)).lower(np.ones(7)).as_text()

    kernels, plain, lockstep = map(program, LAYOUTS)
    assert "xla_cpu_small_call" in kernels and "xla_cpu_small_call" not in lockstep
    assert "frontend_attributes" not in plain
    # Only in lockstep is there no loop over the lanes.
    assert [text.count("stablehlo.while") for text in (kernels, plain, lockstep)] == [2, 2, 1]
    assert program("") == kernels


def test_an_unknown_layout_is_refused(monkeypatch):
    monkeypatch.setenv("DUJAX_LAYOUT", "gpu")
    with pytest.raises(ValueError, match="DUJAX_LAYOUT must be kernels, plain or lockstep"):
        worst_case(EXCESS, distortions.Expectation(), Moments(0.0, 1.0))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_nested_batches_are_exported_with_symbolic_sizes(layout, monkeypatch):
    monkeypatch.setenv("DUJAX_LAYOUT", layout)
    squares = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, columns"), float)
    exported = jax.export.export(jax.jit(jax.vmap(batch)))(squares)
    for shape in [(1, 1), (5, 7), (2, 600)]:
        expected = 1.0 + np.arange(np.prod(shape)).reshape(shape)
        np.testing.assert_allclose(exported.call(expected**2), expected)


def test_values_and_slopes_are_exported_with_a_symbolic_batch_size():
    def value(strike):
        problem = EXCESS.shift(strike), distortions.Expectation(), Moments(0.0, 1.0)
        return worst_case(*problem, throw=False).value

    lanes = jax.ShapeDtypeStruct(jax.export.symbolic_shape("lanes"), float)
    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(value))))(lanes)
    strikes = jnp.linspace(-1, 2, 19)
    reach = np.hypot(1, strikes)
    expected = [(reach - strikes) / 2, (strikes / reach - 1) / 2]
    np.testing.assert_allclose(exported.call(strikes), expected, rtol=1e-6)
