"""The Lagrangian's maximum over levels in any order, against roots and against dense grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial

from dujax import Moments, distortions, utilities
from dujax._model.current import current
from dujax._solver.describe.assemble import describe
from dujax._solver.dual import corridor, vertices
from dujax._solver.dual.summits import highest
from dujax._solver.problem import Problem, choose_options


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_no_root_of_the_slope_is_higher_than_the_summit(degree):
    """The terms differ by many orders of magnitude, and a fifth of them are zero."""
    rng, count = np.random.default_rng(degree), 3000
    terms = rng.normal(size=(degree, count)) * 10.0 ** rng.choice([0, 0, -3, -9], (degree, count))
    terms *= rng.random(terms.shape) > 0.2
    start, stop = np.sort(rng.normal(size=(2, count)) * 10.0 ** rng.integers(0, 7, (2, count)), 0)
    origin = np.clip(0, start, stop)
    levels = np.asarray(jax.jit(highest)(list(terms), origin, start, stop))
    assert ((start <= levels) & (levels <= stop)).all()
    places = np.stack([levels, start, stop]) - origin
    for own, (level, *ends), grain in zip(terms.T, places.T, np.spacing(abs(levels)), strict=True):
        gain = Polynomial([0, *own])
        best = gain(np.clip([*gain.deriv().roots().real, *ends], *ends)).max()
        size = Polynomial(abs(gain.coef))  # Its terms are rounded, and so is the level.
        assert gain(level) >= best - 1e-13 * size(abs(level)) - size.deriv(2)(abs(level)) * grain**2


def _wave(x):
    return jnp.sin(2 * x) + jnp.sqrt(abs(x - 0.3)) * jnp.sign(x - 0.3)


def test_many_cells_skip_no_piece_that_serves_them():
    """U rises and falls, and so do the densities. At its cusp the mesh is divided unevenly."""
    known = Moments(0.0, 1.0, lower=-6.0, upper=6.0)
    problem = current(Problem(utilities.Custom(_wave), distortions.TverskyKahneman(0.7), known, 1))

    @jax.jit
    def solve(problem, options, multipliers):
        tables, _ = describe(problem, options)
        cells = corridor.whole(tables, 0)
        return tables, jax.lax.map(
            lambda own: vertices.best_path(tables, cells, own)[0], multipliers
        )

    multipliers = np.array([[0.0, 0.0], [1.0, 0.02], [0.4, 0.3], [-0.5, 1.0], [2.0, -0.1]])
    tables, gains = solve(problem, choose_options(problem, None, 1, 512), multipliers)
    assert (np.diff(tables.knots) >= 0).all()
    levels = np.append(np.linspace(-6, 6, 20_001), tables.knots)
    payoffs, *powers = np.asarray(jax.jit(type(tables).evaluate)(tables, levels))
    masses, weights = (np.asarray(part)[:, None] for part in tables.cells[:2])
    for own, gain in zip(multipliers, gains, strict=True):
        expected = (weights * payoffs - masses * (own @ powers)).max(1).sum()
        assert expected - 1e-12 <= gain <= expected + 1e-6
