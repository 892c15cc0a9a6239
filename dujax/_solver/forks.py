"""Where to split a corridor.

A mixture of paths can claim more than any law reaches only if its paths pass on opposite sides of
some point (u, z). Every quantile function passes on one side, so splitting there loses nothing. To
stay in the other half a path must be bent through the point, which costs it some of its Lagrangian.
The point at which that costs both sides most lowers the bounds of both halves most.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .corridor import Corridor, Fork
from .cutting_planes import Mixture
from .lattice import Lattice
from .staircase import TOUCHING, running

_TIE = 1e-8
"""A smaller cost for each unit of area bent is rounding."""


def choose(
    corridor: Corridor, lattice: Lattice, mixture: Mixture, is_stalled: Array
) -> tuple[Fork, Array]:
    """The best point at a level of the lattice, or halfway between two, and the mixture's excess.

    Where bending costs nothing, or has stopped lowering the bound, it is the point at which the
    paths lie furthest apart and claim most. The excess is all that they claim over their mixed law.
    """
    shares, prices = mixture.shares, lattice.prices(mixture.multipliers)
    paths = jnp.where(shares[:, None] > 0, mixture.paths, mixture.paths[jnp.argmax(shares)])
    masses, weights, path = corridor.masses, corridor.weights, np.arange(len(paths))
    gains = weights * lattice.payoffs[paths] - masses * prices[paths]
    areas = (masses + weights) * jnp.arcsinh(lattice.levels)[paths]
    parts = jnp.stack(jnp.broadcast_arrays(masses, weights, gains, areas), -1)
    sums = jax.vmap(jax.vmap(running, 1, 1))(parts)

    def split_at(
        crossings: Array, claim: Array, point: Float[Array, "3 2 1"]
    ) -> tuple[Array, Fork]:
        """`crossings` counts each path's cells below the two points."""
        level, payoff, price = point
        cell, share = _middle(corridor, crossings, shares)
        below = crossings > cell + share
        passed = jnp.where(~below & corridor.is_atom[cell], 1, share)[:, None]
        mass, weight, gain, area = (
            sums[path, crossings] - sums[:, cell] - passed * parts[:, cell]
        ).T

        def on_both_sides(amounts: Array) -> Array:
            amounts = shares * jnp.maximum(amounts, 0)
            return 1 / (1 / (amounts * below).sum(1) + 1 / (amounts * ~below).sum(1))

        cost = on_both_sides(jnp.where(below, 1, -1) * (gain - weight * payoff + mass * price))
        apart = on_both_sides((mass + weight) * jnp.arcsinh(level) - area)
        worth = jnp.where(is_stalled, 0, cost) + _TIE * apart * (claim + _TIE)
        exists = crossings.max() > crossings.min()
        fork = Fork(cell, share, level[jnp.argmax(worth), 0], exists)
        return jnp.where(exists, worth.max(), -1), fork

    counts = jnp.zeros((len(prices), len(paths)), int).at[paths, path[:, None]].add(1)
    crossings = jnp.cumsum(counts, 0)[:-1]
    rises = jnp.diff(lattice.payoffs)
    claims = _claims(sums[0, :, 0], sums[0, :, 1], crossings, shares, jnp.sign(rises))
    points = jnp.column_stack([lattice.levels, lattice.payoffs, prices])[..., None, None]
    points = jnp.concatenate([points[:-1], (points[:-1] + points[1:]) / 2], 2)
    worth, forks = jax.vmap(split_at)(crossings, claims, points)
    excess = (claims * abs(rises)).sum()
    return jax.tree.map(lambda part: part[jnp.argmax(worth)], forks), excess


def _claims(
    heads: Array,
    weights: Array,
    crossings: Int[Array, "levels paths"],
    shares: Array,
    slopes: Array,
) -> Float[Array, " levels"]:
    """How much more weight the paths put on the better side of each level than their mixed law."""
    mixed = jnp.interp((heads[crossings] * shares).sum(1) - slopes * TOUCHING, heads, weights)
    return jnp.maximum((mixed - (weights[crossings] * shares).sum(1)) * slopes, 0)


def _middle(
    corridor: Corridor, crossings: Int[Array, " paths"], shares: Array
) -> tuple[Array, Array]:
    """A cell and a share of it, among the disputed cells: at an atom or a corner if possible."""
    cell, sizes = jnp.arange(len(corridor.masses)), corridor.masses + corridor.weights
    edges, first, last = running(sizes), crossings.min(), crossings.max()
    goal = 0.25 * (edges[first] + edges[last]) + 0.5 * (shares * edges[crossings]).sum()
    atoms = corridor.is_atom & (cell >= first) & (cell < last)
    corners = corridor.owners != jnp.roll(corridor.owners, 1)
    corners &= (edges[:-1] > edges[first]) & (edges[:-1] < edges[last])
    options = jnp.where(atoms.any(), atoms, corners)
    distance = abs(edges[:-1] + corridor.is_atom * sizes / 2 - goal)
    nearest = jnp.argmin(jnp.where(options, distance, jnp.inf))
    holder = (edges[1:-1] < goal).sum()
    return (
        jnp.where(options.any(), nearest, holder),
        jnp.where(options.any(), 0, (goal - edges[holder]) / sizes[holder]),
    )
