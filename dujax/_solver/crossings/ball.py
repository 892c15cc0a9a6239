"""The concave problem of one placement of the atoms, in a Wasserstein ball.

To put an atom at level t, the cheapest law raises the reference to t wherever it is lower, from the
atom up to the next one. With τ the inverse of the ball's multiplier, a block of atoms that share a
level sits where the slope of that cost is τ times the block's rate. Prefix sums give it in a binary
search, and the min-max formula of isotonic regression picks the blocks. The cost rises with τ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import at, count_below, running
from ..distances import Distance
from ..tables import MISS
from ..tuning import Crossings
from .concave import Concave, Solved

_RANGE = np.array([-Crossings.LOG_TAU, Crossings.LOG_TAU])
"""Of log τ."""


class Ball(NamedTuple):
    """The reference, on cells that end at each atom."""

    levels: Float[Array, " cells"]
    sums: Float[Array, "3 cells+1"]
    """Of mass times the level to the powers 0, 1 and 2."""
    starts: Int[Array, " groups+1"]
    """The first cell, the cell after each atom, and the end."""
    distance: Distance
    budget: Float[Array, ""]
    """What is left of the distance's budget once the reference is below the upper limit."""

    @classmethod
    def of(
        cls, distance: Distance, masses: Array, levels: Array, starts: Array, upper: Array
    ) -> "Ball":
        levels = lax.cummax(jnp.where(masses > 0, levels, levels.min()))
        excess = (masses * distance.cost(jnp.maximum(levels - upper, 0))).sum()
        sums = running(masses * jnp.stack([jnp.ones_like(levels), levels, levels**2]))
        return cls(levels, sums, starts, distance, distance.budget - excess)

    def cost(self, levels: Float[Array, " groups"]) -> Array:
        """The share of the budget that these levels take."""
        start, stop = self.starts[:-1], self.starts[1:]
        end = jnp.clip(count_below(self.levels, levels), start, stop)
        sums = at(self.sums, end, 1) - at(self.sums, start, 1)
        cost = self.distance.cost_of_raising(levels, *sums)
        return (jnp.maximum(cost, 0).sum() - self.budget) / self.distance.budget + 1

    def respond(self, cells: Concave, tau: Array) -> Float[Array, " groups"]:
        count = len(cells.weights)
        first, last = np.triu_indices(count)
        start, stop, weights = self.starts[first], self.starts[last + 1], running(cells.weights)
        distance, rises = self.distance, weights[last + 1] - weights[first]
        goal = distance.rate_at(tau) * cells.slopes[first] * rises
        before = at(self.sums, start, 1)

        def halve(_: Array, bracket: Array) -> Array:
            middle = (bracket[0] + bracket[1]) // 2
            mass, total, _ = at(self.sums, middle, 1) - before
            rate = distance.rate_of_raising(at(self.levels, middle), mass, total)
            return jnp.where((rate <= goal) == np.array([[True], [False]]), middle, bracket)

        cell = lax.fori_loop(0, len(self.levels).bit_length(), halve, jnp.stack([start, stop]))[0]
        mass, total, _ = at(self.sums, cell + 1, 1) - before
        blocks = distance.level_at_rate(goal, at(self.levels, cell), mass, total)
        blocks = jnp.where(goal > 0, blocks, -jnp.inf)
        # A block lies within one region.
        is_block = (cells.floors[first] == cells.floors[last]) & (stop > start)
        group = np.arange(count)
        holds = (first == group[:, None, None]) & (last >= group[:, None]) & is_block
        lowest = jnp.where(holds, blocks, jnp.inf).min(-1)
        levels = jnp.where(holds.any(-1) & (group[:, None] <= group), lowest, -jnp.inf).max(0)
        return jnp.maximum(jnp.minimum(levels, cells.ceilings), cells.floors)

    def value(self, cells: Concave, levels: Array) -> Array:
        """An atom reads the reference itself where that is higher."""
        own = jnp.maximum(levels, at(self.levels, self.starts[:-1]))
        return jnp.where(cells.weights > 0, cells.weights * cells.payoffs(own), 0).sum()

    def dual(self, cells: Concave, price: Array) -> Array:
        levels = self.respond(cells, 1 / price)
        return self.value(cells, levels) + price * (1 + self._noise - self.cost(levels))

    @property
    def _noise(self) -> Array:
        return 1e-15 / self.distance.budget

    def solve(self, cells: Concave) -> Solved:
        """Bracket τ, and mix the levels at the two ends so as to spend the budget."""

        def halve(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            bracket, levels, costs = state
            middle = jnp.where(step < 2, at(jnp.asarray(_RANGE), step % 2), bracket.mean())
            found = self.respond(cells, jnp.exp(middle))
            cost = self.cost(found)
            is_end = jnp.where(
                step < 2, step == np.arange(2), (cost <= 1) == np.array([True, False])
            )
            return (
                jnp.where(is_end, middle, bracket),
                jnp.where(is_end[:, None], found, levels),
                jnp.where(is_end, cost, costs),
            )

        state = jnp.asarray(_RANGE), jnp.zeros((2, len(cells.weights))), jnp.zeros(2)
        bracket, ends, costs = lax.fori_loop(0, Crossings.HALVINGS, halve, state)
        share = jnp.where(
            costs[1] > costs[0], jnp.clip((1 - costs[0]) / (costs[1] - costs[0]), 0, 1), 0
        )
        own = at(self.levels, self.starts[:-1])
        low, high = jnp.maximum(ends, jnp.minimum(own, cells.ceilings))
        levels = jnp.where(high > low, low + share * (high - low), low)
        fits, price = costs[0] <= 1 + MISS + self._noise, jnp.exp(-bracket[0])
        bound = self.value(cells, low) + price * jnp.maximum(1 - costs[0], 0)
        value = self.value(cells, levels)
        prices = jnp.where((costs[1] > 1) & (costs[0] <= 1), price, 0)[None]
        return Solved(
            levels,
            prices,
            jnp.where(fits, value, -jnp.inf),
            jnp.where(fits, jnp.where(prices[0] > 0, bound, value), -jnp.inf),
        )
