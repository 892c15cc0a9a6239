"""The concave problem that is left once each cell is assigned to a region of U.

A nondecreasing piecewise-linear U is cut at its convex knots into concave regions. Inside one, the
cells that pool are those of the isotonic projection of weight / mass, whatever the multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._isotonic import isotonic_projection
from .multipliers import Concave, Multipliers, solve, total
from .standard import Problem, Standard

_FEASIBLE = 1e-7
"""How far the moments may be missed: the rounding of ℓ + τ · rate at the largest τ."""


def layout(problem: Problem) -> list[tuple[int, int]]:
    """The first and last piece of each region. A region bends down at most once."""
    bends = [problem.sign * bend for bend in (problem.utility.bends or ())[:: problem.sign]]
    regions = [(0, 0)]
    for piece, bend in enumerate(bends, 1):
        first, last = regions[-1]
        if bend < 0 and first == last:
            regions[-1] = (first, piece)
        else:
            regions.append((piece, piece))
    return regions


class Regions(NamedTuple):
    """For each region, U(z) = offset + steep · min(z, knot) + gentle · clip(z, knot, ceiling)."""

    floor: Float[Array, " regions"]
    knot: Float[Array, " regions"]
    ceiling: Float[Array, " regions"]
    steep: Float[Array, " regions"]
    gentle: Float[Array, " regions"]
    offset: Float[Array, " regions"]


def cut(view: Standard) -> Regions:
    pieces = view.pieces
    first, last = np.array(layout(view.problem)).T
    edges = jnp.concatenate([jnp.full(1, -jnp.inf), pieces.knots, jnp.full(1, jnp.inf)])
    floor, ceiling = edges[first], edges[last + 1]
    inside = jnp.clip(0, floor, ceiling)
    knot = jnp.where(first == last, inside, edges[last])
    steep, gentle = pieces.slopes[first], pieces.slopes[last]
    offset = pieces(inside) - steep * jnp.minimum(inside, knot) - gentle * jnp.maximum(inside, knot)
    return Regions(jnp.maximum(floor, view.support[0]), knot, ceiling, steep, gentle, offset)


class Assigned(NamedTuple):
    """Cells with their regions, pooled."""

    concave: Concave
    weights: Float[Array, " cells"]
    regions: Regions
    """One entry for each cell."""

    def payoffs(self, levels: Array) -> Array:
        of = self.regions
        above = jnp.clip(levels, of.knot, of.ceiling)
        return of.offset + of.steep * jnp.minimum(levels, of.knot) + of.gentle * above

    def dual(self, multipliers: Multipliers) -> Array:
        """The Lagrangian at its best levels: at least the value of any law with this assignment."""
        levels, masses = self.concave.levels(*multipliers), self.concave.masses
        linear, quadratic = multipliers.prices
        price = masses * levels * (linear + quadratic * levels)
        return quadratic + total(self.weights * self.payoffs(levels) - price)


def assign(
    regions: Regions, upper: Array, masses: Array, weights: Array, region: Int[Array, " cells"]
) -> Assigned:
    ratios = weights / jnp.where(masses > 0, masses, 1)
    members = region == jnp.arange(len(regions.floor))[:, None]
    pooled = jax.vmap(isotonic_projection, (None, 0))(ratios, jnp.where(members, masses, 0))

    def by_cell(rows: Array) -> Array:
        chosen = rows[0] + jnp.zeros_like(masses)
        for member, row in zip(members[1:], rows[1:], strict=True):
            chosen = jnp.where(member, row, chosen)
        return chosen

    of, ratios = jax.tree.map(by_cell, regions), by_cell(pooled)
    steep, gentle = ratios * of.steep, ratios * of.gentle
    return Assigned(
        Concave(masses, steep, gentle, of.floor, of.knot, of.ceiling, upper), weights, of
    )


class Solved(NamedTuple):
    multipliers: Multipliers
    bound: Float[Array, ""]
    """The dual value, or -inf if no law has this assignment."""
    value: Float[Array, ""]
    """What the levels reach, or -inf if they miss the moments."""


def optimise(assigned: Assigned, start: Multipliers | None = None) -> Solved:
    """Solve one assignment, or many that lie along the last axis."""
    cells = assigned.concave
    unknown = jnp.full_like(cells.upper, jnp.nan)
    multipliers, hopeless = solve(cells, start or Multipliers(unknown, unknown))
    levels = cells.levels(*multipliers)
    mean, variance = total(cells.masses * levels), total(cells.masses * levels**2)
    feasible = ~hopeless & (abs(mean) < _FEASIBLE * (1 + abs(multipliers.prices[0])))
    feasible &= variance < 1 + 1e-3 * _FEASIBLE
    value = total(assigned.weights * assigned.payoffs(levels)) - multipliers.prices[0] * mean
    bound = value + multipliers.prices[1] * (1 - variance)
    return Solved(
        multipliers, jnp.where(hopeless, -jnp.inf, bound), jnp.where(feasible, value, -jnp.inf)
    )
