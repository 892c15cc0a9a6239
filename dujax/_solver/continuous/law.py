"""From a mixture of long paths to a sorted law with about one step for each cell."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arrays import argmax, at, total
from ..staircase import Staircase
from ..tables import Tables
from ..tuning import ContinuousLaw


def room(paths: int, cells: int) -> int:
    """The number of steps in the law of a mixture."""
    return cells + cells // ContinuousLaw.SPARE + 4 * paths


def in_order(tables: Tables, mixture: Staircase) -> Staircase:
    """A mixture, with one row for each path, as a sorted law. Its padding comes last."""
    pieces = tables.pieces_at(tables.piece_of(mixture.levels))
    values = pieces.values(mixture.levels)
    is_on_knot = (mixture.levels == pieces.start) | (mixture.levels == pieces.stop)
    masses, levels = (part.ravel() for part in _without_twins(mixture, values, is_on_knot))
    size, values = room(*mixture.masses.shape), values.reshape(len(values), -1)
    gaps = jnp.append(jnp.inf, _distances(values[:, 1:], values[:, :-1]))
    gaps = jnp.where(jnp.append(False, masses[:-1] > 0), gaps, jnp.inf)
    opens = (masses > 0) & (gaps > ContinuousLaw.SAME_LEVEL)
    # Paths that differ on most cells do so only where almost any law is optimal.
    is_pooled = (np.arange(len(masses)) % len(mixture.masses) > 0) & (gaps < ContinuousLaw.CLOSE)
    opens &= ~(is_pooled & (opens.sum() > size))

    slots = jnp.maximum(jnp.cumsum(opens, dtype=jnp.int32) - 1, 0)
    firsts = jnp.full(size, jnp.inf).at[jnp.where(opens, slots, size)].set(levels, mode="drop")
    terms = jnp.stack([masses, jnp.where(masses > 0, masses * (levels - at(firsts, slots)), 0)], 1)
    masses, moved = jnp.zeros((size, 2)).at[slots].add(terms, indices_are_sorted=True).T
    levels = jnp.where(masses > 0, firsts + moved / masses, jnp.inf)
    levels, masses = lax.sort((levels, masses), is_stable=False)
    levels = jnp.minimum(levels, jnp.where(masses > 0, levels, -jnp.inf).max())
    return Staircase(jnp.where(slots[-1] < size, masses, jnp.nan), levels)


def _distances(first: Array, second: Array) -> Array:
    """Between levels, by U and each f there, so that the two sides of a jump are far apart."""
    return total(abs(first - second) / (1 + abs(second)))


def _without_twins(mixture: Staircase, values: Array, is_on_knot: Array) -> Staircase:
    """Near the optimum a path comes as several close ones. They join the one with most mass."""
    masses, levels = mixture
    shares = masses.sum(1)
    main = argmax(shares)[1]
    own, distances = at(levels, main), _distances(values, at(values, main, 1)[:, None])
    is_twin = shares[:, None] * distances**2 <= ContinuousLaw.TWINS
    # What is left is no difference, which a fused multiply-add would not round to 0.
    taken, left = jnp.where(is_twin, masses, 0), jnp.where(is_twin, 0, masses)
    joined = total(taken)
    mean = own + total(taken * (levels - own)) / jnp.where(joined > 0, joined, 1)
    is_main = (np.arange(len(masses)) == main)[:, None]
    return Staircase(
        jnp.where(is_main, joined, left),
        jnp.where(is_main, jnp.where(at(is_on_knot, main), own, mean), levels),
    )
