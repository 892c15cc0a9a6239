"""Place variance that the optimum does not need, where that costs nothing.

A thin part of the outermost step moves outwards, and all the free steps move the other way to keep
the mean. That is free if the thin part gains as much for each unit of mass as they do. It brings
the law no further from any reference. Variance that cannot be placed so escapes to an open end.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import at, pick
from ..tuning import Projection
from .program import Program

_SAME_GAIN = 1e-12
"""Gains that differ by this share are equal: the rounding of a long mean."""


class Placement(NamedTuple):
    way: Float[Array, ""]
    """-1 if the thin part leaves the lowest step, and 1 for the highest."""
    mass: Float[Array, ""]
    """That of the thin part, or 0 if nothing is placed."""


def choose(
    program: Program,
    densities: Array,
    levels: Array,
    is_free: Bool[Array, " cells"],
    is_real: Bool[Array, " cells"],
    atom_levels: Array,
    is_open: list[bool],
) -> Placement:
    """The end at which the thickest part can move. `densities` are the gains without the atoms."""
    masses, moves = jnp.where(is_real, program.masses, 0), is_free & is_real
    moved = jnp.where(moves, masses, 0).sum()
    going_rate = program.average(jnp.where(is_free, program.gains[0], 0)) / moved
    spare, index = program.spare(levels), jnp.arange(len(levels), dtype=jnp.int32)

    def at_end(way: int) -> Placement:
        outermost = way * jnp.where(is_real, way * index, -len(index)).max()
        density, level = at(densities, outermost), at(levels, outermost)
        differs = is_real & ((densities != density) | (levels != level))
        if program.limits is not None:  # The thin part must lie beyond every known quantile.
            differs |= way * program.limits[int(way > 0)] < jnp.inf
        first_other = jnp.where(differs, way * index, -len(index)).max()
        stretch = jnp.where(way * index > first_other, masses, 0).sum()
        stretch = jnp.minimum(stretch, (1 - atom_levels if way > 0 else atom_levels).min(initial=1))
        room = _room(program, levels, is_free, -way)
        most = jnp.minimum(stretch / 2, (room * moved / 2) ** 2 / spare)
        is_costless = way * (density - going_rate) >= -_SAME_GAIN * (1 + abs(density))
        is_placed = (spare > 0) & is_costless & (most >= Projection.THINNEST)
        # A power of 2 stays put as the problem's numbers move, so the law has a derivative.
        mass = 2 ** jnp.floor(jnp.log2(most) + _SAME_GAIN)
        return Placement(jnp.full((), float(way)), jnp.where(is_placed, mass, 0))

    first, *others = (at_end(way) for way, is_so in zip((-1, 1), is_open, strict=True) if is_so)
    return pick(others[0].mass > first.mass, others[0], first) if others else first


def _room(program: Program, levels: Array, is_free: Array, way: int) -> Array:
    """How far all the free levels can move together in this direction."""
    if program.limits is None:
        return jnp.full((), jnp.inf)
    pinned = jnp.where(is_free, way * jnp.inf, levels)
    beyond = np.array([way * np.inf])
    following = jnp.append(pinned[1:], beyond) if way > 0 else jnp.append(beyond, pinned[:-1])
    limit = program.limits[int(way > 0)]
    room = jnp.minimum(way * (limit - levels), way * (following - levels))
    return jnp.where(is_free, room, jnp.inf).min()


def place(
    placement: Placement, masses: Array, levels: Array, is_free: Array, is_outer: Array, std: Array
) -> tuple[Float[Array, " steps"], Float[Array, ""]]:
    """How far each step moves, and how far the thin part of the outer step does.

    The levels are measured from the mean.
    """
    way, is_placed = placement.way, placement.mass > 0
    thin = jnp.where(is_placed, placement.mass, 1)
    spare = jnp.where(is_placed, std**2 - (masses * levels * levels).sum(), 1)
    moving = jnp.where(is_free, masses - jnp.where(is_outer, placement.mass, 0), 0)
    moved = jnp.where(is_placed, moving.sum(), 1)
    lead = way * (jnp.where(is_outer, levels, 0).sum() - (moving * levels).sum() / moved)
    # The variance gained is thin · ((1 + thin / moved) · distance² + 2 · lead · distance).
    root = jnp.sqrt(lead**2 + (1 + thin / moved) * spare / thin)
    distance = jnp.where(is_placed, way * (root - lead) / (1 + thin / moved), 0)
    return jnp.where(is_free, -thin * distance / moved, 0), distance
