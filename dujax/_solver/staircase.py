"""Quantile functions with finitely many steps, and small array helpers."""

from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

TOUCHING = 1e-12
"""Quantile levels this close are one level: the rounding of a cumulative sum of masses."""

_SHORT = 32
"""Up to this length, comparing all pairs compiles and runs faster than a scan or a search."""

Tree = TypeVar("Tree")


def pick(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` for PyTrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def running(x: Array) -> Array:
    """The sums of the first 0, 1, …, n entries."""
    if len(x) > _SHORT:
        return jnp.pad(lax.cumsum(x), (1, 0))
    return jnp.where(np.tri(len(x) + 1, len(x), -1, bool), x, 0).sum(1)


def running_max(x: Array) -> Array:
    """The largest of the first 1, 2, …, n entries."""
    if len(x) > _SHORT:
        return lax.cummax(x)
    return jnp.where(np.tri(len(x), dtype=bool), x, -jnp.inf).max(1)


def remaining(x: Array) -> Array:
    """The sums of the last n, n - 1, …, 0 entries."""
    return running(x[::-1])[::-1]


def count_below(edges: Array, x: Array) -> Int[Array, "..."]:
    """How many of the sorted `edges` are at most x."""
    if min(len(edges), x.size) > _SHORT:
        return jnp.searchsorted(edges, x, side="right")
    return (edges <= x[..., None]).sum(-1, dtype=jnp.int32)


class Weights(Protocol):
    def weights_between(self, heads: Array, tails: Array) -> Array: ...
    def atoms(self) -> tuple[Array, Array]: ...


class Staircase(NamedTuple):
    """Sorted levels with their masses."""

    masses: Float[Array, " steps"]
    levels: Float[Array, " steps"]

    def moment(self, power: int) -> Array:
        return jnp.sum(self.masses * self.levels**power)

    def tidy(self, size: int | None = None) -> "Staircase":
        """One step for each distinct level with mass, then padding that repeats the last level."""
        size = size or len(self.masses)
        levels = jnp.where(self.masses > 0, self.levels, -jnp.inf)
        highest = running_max(levels)
        rises = (highest > jnp.append(-jnp.inf, highest[:-1])).astype(jnp.int32)
        slots = jnp.clip(running(rises)[1:] - 1, 0, size - 1)
        if size <= _SHORT:
            slot = np.arange(size)[:, None]
            masses = jnp.where(slots == slot, self.masses, 0).sum(1)
            return Staircase(masses, jnp.where(slots <= slot, highest, -jnp.inf).max(1))
        merged = jnp.full(size, -jnp.inf).at[slots].max(levels, indices_are_sorted=True)
        masses = jnp.zeros(size).at[slots].add(self.masses, indices_are_sorted=True)
        return Staircase(masses, jnp.where(masses > 0, merged, highest[-1]))

    def reads(self, atom_levels: Array, payoffs: Array) -> Int[Array, " atoms"]:
        """The step that each atom reads: of two that touch it, the one that pays more."""
        starts = jnp.where(self.masses > 0, running(self.masses)[:-1], jnp.inf)[1:]
        left = count_below(starts, atom_levels - TOUCHING)
        right = count_below(starts, atom_levels + TOUCHING)
        return jnp.where(payoffs[left] > payoffs[right], left, right)

    def value(self, weights: Weights, payoffs: Array, *, spread: bool = True) -> Array:
        """∫U(q)dφ for a tidy staircase. Without `spread`, φ is known to be atoms alone."""
        levels, atoms = weights.atoms()
        value = jnp.sum(atoms * payoffs[self.reads(levels, payoffs)]) if len(atoms) else 0
        if spread:
            between = weights.weights_between(running(self.masses), remaining(self.masses))
            value += jnp.sum(jnp.where(self.masses > 0, between * payoffs, 0))
        return jnp.asarray(value)
