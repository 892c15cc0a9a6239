"""Quantile functions with finitely many steps, and small array helpers."""

import functools
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

TOUCHING = 1e-12
"""Quantile levels this close are one level: the rounding of a cumulative sum of masses."""

_SHORT = 16
"""Up to this length, loops are written out: XLA fuses them, and does not fuse its own scans."""


Tree = TypeVar("Tree")


def pick(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` for PyTrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def total(x: Array) -> Array:
    """The sum over the first axis."""
    return sum(x[1:], x[0]) if 0 < len(x) <= _SHORT else x.sum(0)


def largest(x: Array) -> Array:
    """The maximum over the first axis."""
    return functools.reduce(jnp.maximum, x) if len(x) <= _SHORT else x.max(0)


def running(x: Array) -> Array:
    """The sums of the first 0, 1, …, n entries."""
    if len(x) > _SHORT:
        return jnp.append(jnp.zeros(1, x.dtype), jnp.cumsum(x, dtype=x.dtype))
    edges = jnp.arange(len(x) + 1)
    return sum((jnp.where(edges > i, x[i], 0) for i in range(len(x))), jnp.zeros((), x.dtype))


def remaining(x: Array) -> Array:
    """The sums of the last n, n - 1, …, 0 entries."""
    return running(x[::-1])[::-1]


def count_below(edges: Array, x: Array) -> Int[Array, "..."]:
    """How many of the sorted `edges` are at most x."""
    if len(edges) > 4 * _SHORT:
        return jnp.searchsorted(edges, x, side="right")
    return total((edges.reshape(-1, *[1] * x.ndim) <= x).astype(jnp.int32))


class Weights(Protocol):
    def weights_between(self, heads: Array, tails: Array) -> Array: ...
    def atoms(self) -> tuple[Array, Array]: ...


class Staircase(NamedTuple):
    """Sorted levels with their masses."""

    masses: Float[Array, " steps"]
    levels: Float[Array, " steps"]

    def moment(self, power: int) -> Array:
        return total(self.masses * self.levels**power)

    def tidy(self, size: int | None = None) -> "Staircase":
        """One step for each distinct level with mass, then padding that repeats the last level."""
        size = size or len(self.masses)
        levels = jnp.where(self.masses > 0, self.levels, -jnp.inf)
        if len(levels) <= _SHORT:
            return _tidy_short(self.masses, levels, size)
        highest = jnp.maximum.accumulate(jnp.append(-jnp.inf, levels))
        slots = jnp.clip(jnp.cumsum(highest[1:] > highest[:-1]) - 1, 0, size - 1)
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
        value = total(atoms * payoffs[self.reads(levels, payoffs)]) if len(atoms) else 0
        if spread:
            between = weights.weights_between(running(self.masses), remaining(self.masses))
            value += total(jnp.where(self.masses > 0, between * payoffs, 0))
        return jnp.asarray(value)


def _tidy_short(masses: Array, levels: Array, size: int) -> Staircase:
    slots = jnp.arange(size)
    merged, steps = jnp.zeros(size), jnp.full(size, -jnp.inf)
    slot, highest = jnp.asarray(-1), jnp.asarray(-jnp.inf)
    for mass, level in zip(masses, levels, strict=True):
        slot, highest = jnp.minimum(slot + (level > highest), size - 1), jnp.maximum(level, highest)
        merged += jnp.where(slots == slot, mass, 0)
        steps = jnp.where(slots >= slot, highest, steps)
    return Staircase(merged, steps)
