"""The two multipliers of a concave problem, by a bracketed Newton loop.

Write the price of a level as (z - ℓ)² / 2τ, so that λ₁ = -ℓ/τ and λ₂ = 1/2τ. A cell's best level
is then either pinned to a kink, or free at ℓ + τ · rate. The mean rises with ℓ and, at mean zero,
the variance rises with τ, so both can be bracketed. While the same cells are pinned, the moment
equations have a closed form: that is the Newton step, and it is exact once the pins are right.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .staircase import pick

LEAST_STRETCH, MOST_STRETCH = 1e-8, 2e8
"""The range of τ. At the top the variance is spare, and its price adds 2.5e-9 to the bound."""

_FEW_CELLS = 12
"""Sums over up to this many cells are written out, which XLA vectorises over the batch."""

_ROUNDING = 4e-15
"""The mean is zero when it is this small beside ℓ."""

_STD_TOLERANCE = 5e-13
_MOST_STEPS = 300
_BOLD_STEPS = 2
"""So many steps move both multipliers before any bracket is known; they often suffice."""
_PATIENCE = 12
"""After so many steps, every other one that Newton cannot take is a bisection."""


class Concave(NamedTuple):
    """Cells that each maximise τ · ratio · U(z) - (z - ℓ)²/2, for a U that bends down once.

    `steep` and `gentle` are the ratio times U's slope below and above `knot`. U is flat above
    `ceiling`. Levels lie between `floor` and `upper`.
    """

    masses: Float[Array, " cells"]
    steep: Float[Array, " cells"]
    gentle: Float[Array, " cells"]
    floor: Float[Array, " cells"]
    knot: Float[Array, " cells"]
    ceiling: Float[Array, " cells"]
    upper: Float[Array, ""]

    def levels(self, base: Array, stretch: Array) -> Array:
        return self.respond(base, stretch)[0]

    def respond(self, base: Array, stretch: Array) -> tuple[Array, Array, Array]:
        """Each cell's level, whether it is free, and its rate if it is."""
        steep, gentle = base + stretch * self.steep, base + stretch * self.gentle
        on_steep = steep < self.knot
        on_gentle = ~on_steep & (gentle >= self.knot)
        level = jnp.where(on_steep, steep, jnp.maximum(gentle, self.knot))
        capped = level >= self.ceiling
        level = jnp.where(capped, jnp.maximum(self.ceiling, base), level)
        free = jnp.where(capped, base >= self.ceiling, on_steep | on_gentle)
        free &= (level >= self.floor) & (level < self.upper)
        rate = jnp.where(free & ~capped, jnp.where(on_steep, self.steep, self.gentle), 0)
        return jnp.minimum(jnp.maximum(level, self.floor), self.upper), free, rate


class Multipliers(NamedTuple):
    base: Float[Array, ""]
    """ℓ"""
    stretch: Float[Array, ""]
    """τ"""

    @property
    def prices(self) -> tuple[Array, Array]:
        """λ₁ and λ₂."""
        return -self.base / self.stretch, 0.5 / self.stretch

    @property
    def doubt(self) -> Array:
        """What rounding in the moments may be worth at these prices.

        Cells that only just fit have arbitrary prices, and tie with others whose prices are true.
        """
        return 1e-13 * (abs(self.base) + 0.5) / self.stretch


class _State(NamedTuple):
    base: Array
    stretch: Array
    base_low: Array
    base_high: Array
    stretch_low: Array
    stretch_high: Array
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def total(x: Array) -> Array:
    return sum(x[1:], x[0]) if len(x) <= _FEW_CELLS else x.sum(0)


def _is_hopeless(cells: Concave) -> Array:
    """A quick test that the floors alone break the mean, the variance or the upper limit."""
    floor = jnp.where(cells.masses > 0, cells.floor, 0)
    raised = cells.masses * jnp.maximum(floor, 0)
    rest = total(jnp.where(floor > 0, 0, cells.masses))
    too_wide = total(raised * jnp.maximum(floor, 0)) + total(raised) ** 2 / rest > 1 + 1e-9
    too_high = total(cells.masses * floor) > 1e-9
    return too_wide | too_high | (total(1 * (floor > cells.upper)) > 0)


def _first_guess(cells: Concave) -> Multipliers:
    """The multipliers if every cell were free on its steep side."""
    rate = total(cells.masses * cells.steep)
    spread = total(cells.masses * (cells.steep - rate) ** 2)
    stretch = jnp.where(spread > 1e-12, lax.rsqrt(spread), 1)
    return Multipliers(-stretch * rate, stretch)


class Solved(NamedTuple):
    multipliers: Multipliers
    is_hopeless: Bool[Array, ""]
    """Whether no law at all fits these cells."""


@jax.custom_batching.custom_vmap
def solve(cells: Concave, start: Multipliers) -> Solved:
    """Multipliers that give mean 0 and variance 1 or, if none do, an end of τ's range.

    A `start` of NaN asks for a cold start.
    """
    hopeless, zero = _is_hopeless(cells), jnp.zeros_like(start.base)
    start = pick(jnp.isnan(start.base), _first_guess(cells), start)
    state = _State(*start, zero - jnp.inf, zero + 1, zero, zero + jnp.inf, hopeless, jnp.int32(0))
    state = lax.while_loop(lambda state: ~state.done.all(), lambda s: _step(cells, s), state)
    return Solved(Multipliers(state.base, state.stretch), hopeless)


@solve.def_vmap
def _solve_batch(
    size: int, batched: list, cells: Concave, start: Multipliers
) -> tuple[Solved, Solved]:
    """The loop is elementwise after the cells' axis. With the batch last, it runs in SIMD lanes."""
    shape = start.base.shape[batched[1].base :]

    def last(x: Array, is_batched: bool) -> Array:
        x = x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
        lead = x.ndim - len(shape) - 1
        return jnp.moveaxis(x, 0, lead).reshape(*x.shape[1 : 1 + lead], -1)

    solved = solve(*jax.tree.map(last, [cells, start], batched))
    return jax.tree.map(lambda x: x.reshape(size, *shape), solved), jax.tree.map(
        lambda _: True, solved
    )


def _step(cells: Concave, state: _State) -> _State:
    base, stretch = state.base, state.stretch
    levels, free, rates = cells.respond(base, stretch)
    moving, pinned = jnp.where(free, cells.masses, 0), jnp.where(free, 0, cells.masses)
    mass = total(moving)
    per_mass = jnp.where(mass > 0, 1 / mass, 0)
    rate = total(moving * rates) * per_mass
    spread = total(moving * (rates - rate) ** 2)
    pinned_mean = total(pinned * levels)
    pinned_variance = total(pinned * levels**2) + pinned_mean**2 * per_mass
    # Both errors end in an operation that XLA will not repeat for each use, as it does cheap ones.
    size = 1 + abs(base)
    mean = (pinned_mean + mass * (base + stretch * rate)) / size
    surplus = jnp.sqrt(pinned_variance + stretch**2 * spread) - 1

    base_low = jnp.where(mean < 0, base, state.base_low)
    base_high = jnp.where(mean < 0, state.base_high, base)
    balanced = (abs(mean) <= _ROUNDING) | (base_high - base_low <= _ROUNDING * size)
    low = jnp.where(balanced & (surplus < 0), stretch, state.stretch_low)
    high = jnp.where(balanced & (surplus >= 0), stretch, state.stretch_high)
    settled = (abs(surplus) <= _STD_TOLERANCE) | (high - low <= _ROUNDING * stretch)
    settled |= (low >= MOST_STRETCH) | (high <= LEAST_STRETCH)
    done = state.done | (balanced & settled) | (state.steps >= _MOST_STEPS) | jnp.isnan(mean)

    newton = jnp.sqrt((1 - pinned_variance) / spread)
    by_newton = (newton > low) & (newton < high) & (newton < MOST_STRETCH)
    outer = balanced | ((state.steps < _BOLD_STEPS) & by_newton)
    # Where Newton fails, go just past the next point at which a pinned cell comes free.
    way = jnp.where(jnp.where(outer, surplus, mean) < 0, 1.0, -1.0)
    along_base, along_stretch = jnp.where(outer, -rate, 1) * way, outer * way
    distance = _next_release(cells, levels, pinned, state, along_base, along_stretch)
    impatient = (state.steps > _PATIENCE) & (state.steps % 2 == 0)

    # Free cells with a rate leave ℓ far behind as τ grows, so τ then grows in stages.
    most = jnp.where(rate > 0, jnp.minimum(64 * stretch, MOST_STRETCH), MOST_STRETCH)
    release = jnp.clip((stretch + way * distance) * (1 + 1e-9 * way), LEAST_STRETCH, most)
    halved = jnp.sqrt(jnp.maximum(low, LEAST_STRETCH) * jnp.minimum(high, 16 * most))
    fallback = jnp.where((release > low) & (release < high) & ~impatient, release, halved)
    next_stretch = jnp.where(by_newton, newton, jnp.minimum(fallback, MOST_STRETCH))
    next_stretch = jnp.where(outer, next_stretch, stretch)

    centred = jnp.where(mass > 0, -pinned_mean * per_mass - next_stretch * rate, base)
    inner = jnp.where(mass > 0, centred, base + way * (distance + abs(mean) * size))
    inside = (inner > base_low) & (inner < base_high) & ((mass > 0) | ~impatient)
    halved = jnp.where(base_low > -jnp.inf, (base_low + base_high) / 2, 4 * base - 4)
    next_base = jnp.where(outer, jnp.minimum(centred, 0), jnp.where(inside, inner, halved))
    return _State(
        jnp.where(done, base, next_base),
        jnp.where(done, stretch, next_stretch),
        jnp.where(outer, -jnp.inf, base_low),
        jnp.where(outer, 1.0, base_high),
        low,
        high,
        done,
        state.steps + 1,
    )


def _next_release(
    cells: Concave,
    levels: Array,
    pinned: Array,
    at: _State,
    along_base: Array,
    along_stretch: Array,
) -> Array:
    """How far (ℓ, τ) can move in this direction before a pinned cell's target reaches its pin."""

    def nearness(rate: Array) -> Array:
        gap = levels - (at.base + at.stretch * rate)
        return jnp.where((pinned > 0) & (gap != 0), (along_base + along_stretch * rate) / gap, 0)

    nearest = jnp.maximum(nearness(cells.steep), nearness(cells.gentle))
    nearest = (
        functools.reduce(jnp.maximum, nearest) if len(nearest) <= _FEW_CELLS else nearest.max(0)
    )
    return 1 / jnp.where(nearest > 0, nearest, 0)
