"""The list of placements in a Wasserstein ball, which takes the place of the moments."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.batches import one_by_one
from ..arrays import at, count_below, sort
from ..staircase import Staircase
from ..tables import MISS, Found, Incumbent, Tables
from . import placements
from .ball import Ball
from .concave import Concave, Solved
from .placements import Placements
from .regions import Regions, Rising


def search(tables: Tables, problem: Rising, regions: Regions) -> Found:
    (distance,), way, count = tables.distances, 1 - 2 * tables.route.reflects, len(problem.masses)
    reference = way * tables.cells.references[0, ::way]
    lower, upper = problem.knots[0], problem.knots[-1]
    starts = sort(problem.atom_cells.astype(float))[0].astype(jnp.int32)
    # Atoms at one level count once, at the last of them.
    weights = jnp.where(jnp.diff(starts, append=count) > 0, at(problem.atoms, starts), 0)
    starts = jnp.pad(starts, 1, constant_values=(0, count))
    ball = Ball.of(distance, problem.masses, reference, starts, upper)
    listed = _list_placements(ball, jnp.pad(weights, (1, 0)), regions)
    cells, solved, bound = one_by_one(_best_placement, ball, listed)

    group = count_below(starts[1:-1], np.arange(count, dtype=np.int32))
    levels = jnp.clip(jnp.maximum(ball.levels, at(solved.levels, group)), lower, upper)
    payoffs = cells.payoffs(jnp.maximum(solved.levels, at(ball.levels, starts[:-1])))
    size = tables.size(cells.weights, payoffs, solved.multipliers[0])
    law = Staircase(problem.masses[::way], way * levels[::way])
    return Found(Incumbent(law, solved.multipliers, solved.value, size, jnp.ones((), bool)), bound)


def _list_placements(ball: Ball, weights: Array, regions: Regions) -> Placements:
    """The cells are the stretches between the atoms, whose `weights` they take."""
    heads = at(ball.sums[0], ball.starts)
    highest = ball.levels[-1] + ball.distance.farthest(heads[-1] - heads[:-1])
    densities = jnp.zeros(placements.choices_of(len(weights), len(regions.floors)).shape)
    return Placements(jnp.diff(heads), weights, densities, jnp.stack(regions), highest * (1 + MISS))


def _best_placement(ball: Ball, listed: Placements) -> tuple[Concave, Solved, Array]:
    table = placements.table_of(listed)

    def duals(prices: Array) -> Array:
        def dual(rows: Array) -> Array:
            cells = Concave(listed.masses, listed.weights, *rows)
            return ball.dual(cells, jnp.maximum(prices[0], 1e-30))

        return jax.vmap(dual, 2)(table)

    return placements.best_placement(listed, table, ball.solve, duals, 1)
