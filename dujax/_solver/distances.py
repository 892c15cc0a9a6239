"""The constraint of a Wasserstein ball, as the questions that the searches ask of it.

Every other constraint is a piecewise polynomial of the level, and is a row of the tables. This one
depends on the cell too: its f is the distance from the cell's reference q₀, in radii, to the power
of the order. Each order is a class here, and a search need not know which it has.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .arrays import at, count_below, running
from .staircase import Edges, Located, Staircase

Terms = list[Array]
"""The coefficients of a polynomial, from the constant one."""


class Distance(eqx.Module):
    """f = (|level - q₀| / radius)^order, whose mean is at most 1. A gap is level - q₀."""

    radius: Float[Array, ""]

    order: ClassVar[int]
    has_kink: ClassVar[bool]
    """Whether f has one where the gap is 0."""
    is_polyline: ClassVar[bool]
    """Whether f is straight on each side, so that a linear program can hold it."""
    sides: ClassVar[tuple[int, ...]]
    """The signs of the gap on which f is one polynomial. A side of 0 is the whole line."""

    @property
    def budget(self) -> Array:
        """The most that the mean `cost` may be."""
        return self.radius**self.order

    def cost(self, gaps: Array) -> Array:
        return abs(gaps) ** self.order

    def usage(self, gaps: Array) -> Array:
        """f itself: the cost as a share of the budget."""
        return self.cost(gaps / self.radius)

    def farthest(self, masses: Array) -> Array:
        """How far each of these masses can move, if it takes the whole budget."""
        return self.radius / masses ** (1 / self.order)

    def rate_at(self, tau: Array) -> Array:
        """The `rate_of_raising` at which f's mean has the slope τ."""
        return tau * self.budget / self.order

    def range_on(self, side: int, reference: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The part of a range of levels that lies on one side."""
        if side > 0:
            return jnp.maximum(low, reference), high
        if side < 0:
            return low, jnp.minimum(high, reference)
        return low, high

    @abc.abstractmethod
    def jets(self, gaps: Array, sides: Array) -> tuple[Array, Array, Array]:
        """f with its first two derivatives, which are those on the given sides of a kink."""

    @abc.abstractmethod
    def charged(
        self, gains: Terms, sizes: Terms, side: int, price: Array, gap: Array
    ) -> tuple[Terms, Terms]:
        """A polynomial less `price` times the cost on one side, and the sizes of its terms.

        Its origin lies at `gap`. Its constant term is left as it is.
        """

    @abc.abstractmethod
    def cost_of_raising(self, levels: Array, mass: Array, first: Array, second: Array) -> Array:
        """The cost of a stretch of q₀ that lies below a level, given its ∫1, ∫q₀ and ∫q₀².

        For a stretch that lies above the level, it is right up to its sign.
        """

    @abc.abstractmethod
    def rate_of_raising(self, levels: Array, mass: Array, first: Array) -> Array:
        """The slope of `cost_of_raising` in the level, divided by the order."""

    @abc.abstractmethod
    def level_at_rate(self, rate: Array, top: Array, mass: Array, first: Array) -> Array:
        """The level at which raising a stretch of q₀ has this rate, or inf if none does.

        The stretch ends with the last step of q₀ at whose level, `top`, the rate is not passed.
        """

    @abc.abstractmethod
    def minorant(self, ends: tuple[Array, Array], weights: Array) -> Array:
        """A Bernstein coefficient of a polynomial that is at most the cost on an interval.

        `ends` are the gaps at the interval's ends, and `weights` their blossom weights.
        """

    @staticmethod
    @abc.abstractmethod
    def on_steps(
        law: Staircase, edges: Edges, under: Located, reference: Staircase
    ) -> Float[Array, "3 2 steps"]:
        """The cost of each step of a law, with its slope and curvature to the left and right.

        `under` holds q₀ and q₀², where q₀ is the quantile function of `reference`.
        """


class AbsoluteDistance(Distance):
    order: ClassVar[int] = 1
    has_kink: ClassVar[bool] = True
    is_polyline: ClassVar[bool] = True
    sides: ClassVar[tuple[int, ...]] = (-1, 1)

    def jets(self, gaps: Array, sides: Array) -> tuple[Array, Array, Array]:
        return self.usage(gaps), sides / self.radius, jnp.zeros_like(gaps)

    def charged(
        self, gains: Terms, sizes: Terms, side: int, price: Array, gap: Array
    ) -> tuple[Terms, Terms]:
        gains, sizes = list(gains), list(sizes)
        gains[1] -= side * price
        sizes[1] += price
        return gains, sizes

    def cost_of_raising(self, levels: Array, mass: Array, first: Array, second: Array) -> Array:
        return mass * levels - first

    def rate_of_raising(self, levels: Array, mass: Array, first: Array) -> Array:
        return mass

    def level_at_rate(self, rate: Array, top: Array, mass: Array, first: Array) -> Array:
        return jnp.where(rate < mass, top, jnp.inf)

    def minorant(self, ends: tuple[Array, Array], weights: Array) -> Array:
        (low, high), (mixed, upper) = ends, weights
        lower = 1 - mixed - upper
        chord = (lower + mixed / 2) * abs(low) + (upper + mixed / 2) * abs(high)
        return chord - jnp.where((low < 0) & (high > 0), mixed * (high - low), 0)

    @staticmethod
    def on_steps(
        law: Staircase, edges: Edges, under: Located, reference: Staircase
    ) -> Float[Array, "3 2 steps"]:
        (masses, levels), (first, _) = law, under.integrals
        # The part of a step that lies above q₀ is found at the nearest level that q₀ spans.
        near = jnp.clip(levels, reference.levels[0], reference.levels[-1])
        below = jnp.nextafter(lax.stop_gradient(near), -jnp.inf)
        sides = lax.stop_gradient(jnp.stack([below, near]))
        passed = running(jnp.stack([reference.masses, reference.masses * reference.levels]))
        mass, integral = at(passed, count_below(reference.levels, sides), 1)
        mass, integral = mass - edges.heads[:-1], integral - under.primitives[0, :-1]
        integral = jnp.where(mass >= masses, first, jnp.where(mass > 0, integral, 0))
        slopes = 2 * jnp.where(mass >= masses, masses, jnp.where(mass > 0, mass, 0)) - masses
        values = near * slopes - (2 * integral - first) + masses * abs(levels - near)
        slopes = jnp.where(levels == near, slopes, jnp.sign(levels - near) * masses)
        return jnp.stack([values, slopes, jnp.zeros_like(values)])


class SquaredDistance(Distance):
    order: ClassVar[int] = 2
    has_kink: ClassVar[bool] = False
    is_polyline: ClassVar[bool] = False
    sides: ClassVar[tuple[int, ...]] = (0,)

    def jets(self, gaps: Array, sides: Array) -> tuple[Array, Array, Array]:
        radii = gaps / self.radius
        return self.cost(radii), 2 * radii / self.radius, jnp.full_like(gaps, 2) / self.budget

    def charged(
        self, gains: Terms, sizes: Terms, side: int, price: Array, gap: Array
    ) -> tuple[Terms, Terms]:
        gains, sizes = list(gains), list(sizes)
        gains[1] -= 2 * price * gap
        gains[2] -= price
        sizes[2] += price
        return gains, sizes

    def cost_of_raising(self, levels: Array, mass: Array, first: Array, second: Array) -> Array:
        return levels * (mass * levels - 2 * first) + second

    def rate_of_raising(self, levels: Array, mass: Array, first: Array) -> Array:
        return mass * levels - first

    def level_at_rate(self, rate: Array, top: Array, mass: Array, first: Array) -> Array:
        return (rate + first) / mass

    def minorant(self, ends: tuple[Array, Array], weights: Array) -> Array:
        (low, high), (mixed, upper) = ends, weights
        return (1 - mixed - upper) * low**2 + mixed * low * high + upper * high**2

    @staticmethod
    def on_steps(
        law: Staircase, edges: Edges, under: Located, reference: Staircase
    ) -> Float[Array, "3 2 steps"]:
        (masses, levels), (first, second) = law, under.integrals
        moved = masses * levels - first
        parts = levels * (moved - first) + second, 2 * moved, 2 * masses
        return jnp.broadcast_to(jnp.stack(parts)[:, None], (3, 2, len(masses)))


OF_ORDER: dict[int, type[Distance]] = {1: AbsoluteDistance, 2: SquaredDistance}
