"""A set of quantile functions, given by limits on each cell's level, and how to split it.

A mixture of paths claims more than any law can reach when its paths pass on opposite sides of a
point (u, z) at which φ is not convex. Every quantile function passes on one side of such a point,
so splitting there loses nothing and rules that mixture out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .cells import Cells
from .lattice import Lattice
from .staircase import TOUCHING, running

SPARE_CELLS = 6
"""How many splits inside cells a corridor can remember. Forgetting one only loosens its bound."""

_PREFERENCE = 4.0
"""A jump inside one cell is split before a harmful one of up to this times its area: narrowing
where a jump lies closes the gap quadratically, and narrowing a level does so only linearly."""


class Corridor(NamedTuple):
    """Cells in order. An atom is a cell of its own, with weight and no mass."""

    masses: Float[Array, " cells"]
    weights: Float[Array, " cells"]
    owners: Int[Array, " cells"]
    """Cells that were cut from the same cell share an owner."""
    low: Float[Array, " cells"]
    high: Float[Array, " cells"]


class Fork(NamedTuple):
    """Split `cell` at `share` of its mass: what is left of that is ≤ `level`, or the rest is ≥."""

    cell: Int[Array, ""]
    share: Float[Array, ""]
    level: Float[Array, ""]
    exists: Bool[Array, ""]
    narrows: Bool[Array, ""]
    """Whether it narrows a jump inside a cell, rather than a level."""


def whole(cells: Cells) -> Corridor:
    count, atoms = len(cells.masses), len(cells.atom_levels)
    keys = jnp.concatenate([2 * jnp.arange(count) + 1, 2 * cells.holding(cells.atom_levels)])
    masses, weights = (
        jnp.pad(cells.masses, (0, atoms)),
        jnp.append(cells.weights, cells.atom_weights),
    )
    # An empty cell between others would hide that a jump lies inside one, so it becomes a spare.
    is_empty = masses + weights == 0
    order = jnp.argsort(jnp.where(is_empty, 2 * count, keys))
    masses, weights = (jnp.pad(part[order], (0, SPARE_CELLS)) for part in (masses, weights))
    owners = jnp.minimum(jnp.arange(len(masses)), (~is_empty).sum() - 1)
    return Corridor(
        masses, weights, owners, jnp.full_like(masses, -jnp.inf), jnp.full_like(masses, jnp.inf)
    )


def choose(
    corridor: Corridor,
    lattice: Lattice,
    paths: Int[Array, "paths cells"],
    shares: Array,
    is_curved: bool,
    urge: Array,
) -> Fork:
    """The point that best separates the paths of a mixture.

    A positive `urge` asks to narrow a jump if there is one, and a negative one not to.
    """
    paths = jnp.where(shares[:, None] > 0, paths, paths[jnp.argmax(shares)])
    points = len(lattice.levels)
    counts = jax.vmap(lambda path: jnp.zeros(points, int).at[path].add(1))(paths)
    crossings = jnp.cumsum(counts, axis=1)[:, :-1]  # The cells at or below each point.
    first, last = crossings.min(0), crossings.max(0)
    heads, below = running(corridor.masses), running(corridor.weights)
    mean = shares @ heads[crossings]

    # The weight that the paths claim above each level, less what the mixed law would put there.
    rise = jnp.diff(lattice.payoffs)
    favoured = mean + jnp.where(rise > 0, -TOUCHING, TOUCHING)
    harm = jnp.maximum((jnp.interp(favoured, heads, below) - shares @ below[crossings]) * rise, 0)
    area = (shares @ abs(heads[crossings] - mean)) * jnp.diff(jnp.arcsinh(lattice.levels))
    inside = (
        corridor.owners[jnp.minimum(first, len(heads) - 2)] == corridor.owners[last - 1]
    ) | is_curved
    run = jnp.cumsum(counts.any(0))[:-1]
    sums = (
        jnp.zeros((points + 1, 2)).at[run].add(jnp.column_stack([harm * (last > first), area]))[run]
    )
    harmful, widest = jnp.argmax(sums[:, 0]), jnp.argmax(sums[:, 1] * inside)
    narrow = _PREFERENCE * 1e9**urge * sums[widest, 1] * inside[widest] > sums[harmful, 1]
    narrow |= sums[harmful, 0] <= 0
    at = jnp.where(narrow, widest, harmful)

    start = jnp.argmax(run == run[at])
    level = _valley(lattice, start, start + (run == run[at]).sum())
    cell, share = _middle(corridor, first[at], last[at], crossings[:, at], shares)
    return Fork(cell, share, level, last[at] > first[at], narrow)


def _valley(lattice: Lattice, start: Array, stop: Array) -> Array:
    """The knot between two points at which U sags furthest below its chord, or else the middle."""
    levels, payoffs = lattice.levels, lattice.payoffs
    low, high = levels[start], levels[stop]
    chord = payoffs[start] + (payoffs[stop] - payoffs[start]) * (levels - low) / (high - low)
    between = (
        (levels > low) & (levels < high) & (jnp.arange(len(levels)) % len(lattice.powers) == 0)
    )
    sag = jnp.where(between, chord - payoffs, 0)
    middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
    deep = sag.max() > 1e-9 * (1 + abs(payoffs[stop]) + abs(payoffs[start]))
    return jnp.where(deep, levels[jnp.argmax(sag)], middle)


def _middle(
    corridor: Corridor, first: Array, last: Array, crossings: Array, shares: Array
) -> tuple[Array, Array]:
    """A cell and a share of it, among the disputed cells: at an atom or an edge if there is one."""
    cell = jnp.arange(len(corridor.masses))
    disputed = (cell >= first) & (cell < last)
    sizes = jnp.where(disputed, corridor.masses + corridor.weights, 0)
    edges = running(sizes)
    goal = 0.25 * edges[-1] + 0.5 * (shares @ edges[crossings])
    is_atom = disputed & (corridor.masses == 0) & (corridor.weights > 0)
    is_edge = (
        (corridor.owners != jnp.roll(corridor.owners, 1))
        & (edges[:-1] > 0)
        & (edges[:-1] < edges[-1])
    )
    options = jnp.where(is_atom.any(), is_atom, is_edge)
    nearest = jnp.argmin(jnp.where(options, abs(edges[:-1] + is_atom * sizes / 2 - goal), jnp.inf))
    holder = (edges[1:] < goal).sum()
    share = (goal - edges[holder]) / sizes[holder]
    return jnp.where(options.any(), nearest, holder), jnp.where(options.any(), 0, share)


def split(corridor: Corridor, fork: Fork, above: Array) -> Corridor:
    """The part of the corridor that passes above the fork's point, or the part below it."""
    slot = jnp.arange(len(corridor.masses) + 1)
    masses, weights, owners, low, high = jax.tree.map(
        lambda part: part[slot - (slot > fork.cell)], corridor
    )
    part = jnp.where(
        slot == fork.cell, fork.share, jnp.where(slot == fork.cell + 1, 1 - fork.share, 1)
    )
    is_atom = (corridor.masses[fork.cell] == 0) & (corridor.weights[fork.cell] > 0)
    # An atom's own level is on one side or the other, so both parts limit it.
    low = jnp.where(above & (slot > fork.cell), jnp.maximum(low, fork.level), low)
    high = jnp.where(~above & (slot <= fork.cell + is_atom), jnp.minimum(high, fork.level), high)
    return _forget(Corridor(masses * part, weights * part, owners, low, high))


def _forget(corridor: Corridor) -> Corridor:
    """Join the two neighbours with one owner whose limits matter least."""
    masses, weights, owners, low, high = corridor
    sizes = masses + weights
    lost = sizes[:-1] * jnp.diff(jnp.arctan(high)) + sizes[1:] * jnp.diff(jnp.arctan(low))
    empty = sizes == 0
    lost = jnp.where(empty[:-1] | empty[1:], 0, lost)
    left = jnp.argmin(jnp.where(jnp.diff(owners) == 0, lost, jnp.inf))
    slot = jnp.arange(len(masses) - 1)

    def joined(values: Array, both: Array) -> Array:
        return jnp.where(slot == left, both, jnp.where(slot < left, values[:-1], values[1:]))

    return Corridor(
        joined(masses, masses[:-1] + masses[1:]),
        joined(weights, weights[:-1] + weights[1:]),
        joined(owners, owners[1:]),
        lax.cummax(joined(low, jnp.where(empty[:-1], low[1:], low[:-1]))),
        lax.cummin(joined(high, jnp.where(empty[1:], high[:-1], high[1:])), reverse=True),
    )
