"""A set of quantile functions, given by limits on each cell's level, and its two halves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .cells import Cells

SPARE_CELLS = 6
"""How many splits inside cells a corridor can remember. Forgetting one only loosens its bound."""


class Corridor(NamedTuple):
    """Cells in order. An atom is a cell of its own, with weight and no mass."""

    masses: Float[Array, " cells"]
    weights: Float[Array, " cells"]
    owners: Int[Array, " cells"]
    """Cells that were cut from the same cell share an owner."""
    low: Float[Array, " cells"]
    high: Float[Array, " cells"]

    @property
    def is_atom(self) -> Bool[Array, " cells"]:
        return (self.masses == 0) & (self.weights > 0)


class Fork(NamedTuple):
    """Split `cell` at `share` of its mass: what is left of that is ≤ `level`, or the rest is ≥."""

    cell: Int[Array, ""]
    share: Float[Array, ""]
    level: Float[Array, ""]
    exists: Bool[Array, ""]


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


def split(corridor: Corridor, fork: Fork, above: Array) -> Corridor:
    """The part of the corridor that passes above the fork's point, or the part below it."""
    slot = jnp.arange(len(corridor.masses) + 1)
    masses, weights, owners, low, high = jax.tree.map(
        lambda part: part[slot - (slot > fork.cell)], corridor
    )
    part = jnp.where(
        slot == fork.cell, fork.share, jnp.where(slot == fork.cell + 1, 1 - fork.share, 1)
    )
    is_atom = corridor.is_atom[fork.cell]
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
