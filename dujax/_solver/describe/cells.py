"""A distortion as cells of constant density.

A curved φ is replaced by the polygon of its tangents. Where φ is convex or concave between two
grid points, the curve (u, φ(u)) is a mixture of the polygon's vertices that moves monotonically
with u. The Lagrangian is linear in that curve, so its maximum under the polygon bounds every law
under φ, whatever the utility. The polygon's error is of second order in the cell width.

A search that splits a cell parts that mixture. It needs a polygon that pays every law at least what
φ does: one below φ if the payoff rises, and above φ if it falls. Chords then replace the tangents
that lie on the other side.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.distortions.base import AbstractDistortion
from ..arrays import at, count_below, running, sort
from ..problem import Problem
from ..tables import Cells, padded_size
from .frame import Frame

_DEEPEST = 69.0
"""The grid stops at this logit, a tail mass of 1e-30, which float32 can still hold."""

_SHALLOWEST = 27.6
"""It reaches at least this logit, a tail mass of 1e-12."""

_TAIL_LOSS = 2e-6
"""It goes on until pooling the rest of the tail would lose less than this from ∫φ′²."""

_PILOT = np.linspace(-_DEEPEST, _DEEPEST, 1025)

_NUDGE = 1e-9
"""Densities are read this far inside a cell, in logits, to get the right side of a break."""

_PARALLEL = 1e-6

Payoff = Callable[[Array], Array]


def cells_of(
    problem: Problem, frame: Frame, payoff: Payoff, side: Array, resolution: int, pad: bool
) -> Cells:
    """Cells that end at every corner. If `pad`, empty ones bring them to a common size.

    The polygon keeps below φ if `side` is 1, above it if -1, and to its tangents if 0.
    """
    distortion, corners = problem.distortion, problem.corners()
    if distortion.is_curved:
        grid = _grid(distortion, payoff, side, resolution)
        masses, weights = _polygon(distortion, grid, corners, side)
    else:
        spare = padded_size(len(corners) + 1) - len(corners) - 1 if pad else 0
        inner = sort(corners)[0] if len(corners) > 1 else corners
        edges = jnp.concatenate([jnp.zeros(1), inner, jnp.ones(1 + spare)])
        masses, weights = jnp.diff(edges), distortion.weights_between(edges, 1 - edges)
        weights = jnp.where(masses > 0, jnp.maximum(weights, 0), 0)
    references = []
    for ball in problem.known.balls:
        ends, middles = jnp.cumsum(ball.reference.masses), running(masses)[1:] - masses / 2
        step = count_below(ends / ends[-1], jnp.minimum(middles, 1 - 1e-15))
        references.append(frame.level(at(ball.reference.levels, step)))
    return Cells(masses, weights, jnp.array(references).reshape(-1, len(masses)))


def _between(distortion: AbstractDistortion, logits: Array) -> tuple[Array, Array]:
    """The masses and weights between sorted logits."""
    heads, tails = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
    masses = -heads[1:] * tails[:-1] * jnp.expm1(-jnp.diff(logits))
    return masses, jnp.maximum(distortion.weights_between(heads, tails), 0)


def _grid(distortion: AbstractDistortion, payoff: Payoff, side: Array, size: int) -> Array:
    """Logits that share out the error of a staircase evenly.

    That error is the sum of mass · (change of level)² over the cells, and is least when each cell
    holds the same share of its cube root. The level follows φ′ for a linear utility, except where
    φ′ runs against the payoff, which pools it. The other shares serve utilities whose optimum does
    not, and one goes to where two-point laws gain most.
    """
    middle, near = len(_PILOT) // 2, 1 / (1 + np.exp(abs(_PILOT)))
    beyond = distortion._from_end(jnp.asarray(near), _PILOT >= 0)
    masses, weights = abs(np.diff(near)), abs(jnp.diff(beyond))
    weights = weights.at[middle - 1].set(weights[middle - 2])
    low, high = -_depth(beyond[middle - 1 :: -1]), _depth(beyond[middle + 1 :])
    change = jnp.diff(weights / masses)
    bend = jnp.maximum(abs(jnp.pad(change, (0, 1))), abs(jnp.pad(change, (1, 0))))
    is_pooled = side * jnp.pad(change, (0, 1), "edge") < 0
    gains = abs(beyond * payoff(jnp.asarray(np.sign(_PILOT) * np.exp(abs(_PILOT) / 2))))[1:]
    gains = jnp.where(gains < jnp.inf, gains, 0)
    parts = {
        0.5: jnp.cbrt(masses * bend**2) * jnp.where(is_pooled, 0.25, 1),
        0.2: np.cbrt(masses),
        0.12: masses + weights,
        0.13: (gains / (gains.max() + 1e-300)) ** 2,
        0.05: np.ones_like(masses),
    }
    rows = jnp.stack(list(parts.values())) * ((_PILOT[:-1] >= low) & (_PILOT[1:] <= high))
    # The floor keeps rounding noise from claiming a share when φ is all but linear.
    shares = running((rows * (np.array(list(parts)) / (rows.sum(1) + 1e-2))[:, None]).sum(0))
    wanted = np.linspace(0, 1, size + 1) * shares[-1]
    return jnp.clip(jnp.interp(wanted, shares, _PILOT), low, high).at[0].set(low)


def _depth(beyond: Array) -> Array:
    """How far the grid must go, given the weight beyond each of the pilot's positive logits."""
    logits = _PILOT[-len(beyond) :]
    exponent = jnp.log(beyond[:-1] / beyond[1:]) / (logits[1] - logits[0])
    exponent = jnp.clip(exponent, 0.501, 1)
    loss = (1 - exponent) ** 2 / (2 * exponent - 1) * beyond[1:] ** 2 * np.exp(logits[1:])
    return jnp.where((loss > _TAIL_LOSS) | (logits[1:] < _SHALLOWEST), logits[1:], 0).max()


def _density(distortion: AbstractDistortion, logits: Array) -> Array:
    near = jax.nn.sigmoid(-abs(logits))
    weigh = functools.partial(distortion._from_end, is_upper=logits >= 0)
    return jax.jvp(weigh, (near,), (jnp.ones_like(near),))[1]


def _polygon(
    distortion: AbstractDistortion, grid: Array, corners: Float[Array, " corners"], side: Array
) -> tuple[Array, Array]:
    logits, is_corner = grid, np.zeros(len(grid), bool)
    if len(corners):
        exact = jnp.clip(jnp.log(corners) - jnp.log1p(-corners), grid[0], grid[-1])
        is_corner = np.append(is_corner, np.ones(len(corners), bool))
        logits, is_corner = jax.lax.sort_key_val(jnp.append(grid, exact), is_corner)
    masses, weights = _between(distortion, jnp.pad(logits, 1, constant_values=(-700, 700)))
    ends, masses, weights = (
        (masses[:: len(masses) - 1], weights[:: len(masses) - 1]),
        masses[1:-1],
        weights[1:-1],
    )
    first, last = _density(distortion, jnp.stack([logits[:-1] + _NUDGE, logits[1:] - _NUDGE]))
    # The tangents at a cell's two ends meet at this share of its mass.
    share = (last * masses - weights) / ((last - first) * masses)
    # Between nearly parallel tangents that is rounding, and may differ at each of its uses.
    share = jnp.where(abs(last - first) > _PARALLEL * first, share, 0.5)
    meets = (share >= 0) & (share <= 1) & (side * (last - first) >= 0)
    # A run of chords keeps closest to φ if its vertices lie next to the grid points.
    on_chord = jnp.where(side * (first - last) > _PARALLEL * first, 0.02, 0.5)
    left_mass = jnp.where(meets, share, on_chord) * masses
    left_weight = jnp.clip(jnp.where(meets, first * left_mass, on_chord * weights), 0, weights)
    left, whole = jnp.stack([left_mass, left_weight], 1), jnp.stack([masses, weights], 1)
    # Halves on either side of a grid point share its tangent, and are joined.
    if len(corners):
        slots = 1 + jnp.cumsum(jnp.stack([is_corner[:-1], jnp.ones_like(meets)], 1).ravel())
        halves = jnp.stack([left, whole - left], 1).reshape(-1, 2)
        joined = jnp.zeros((len(masses) + len(corners) + 3, 2)).at[slots].add(halves)[1:-1]
    else:
        joined = jnp.pad(left, ((0, 1), (0, 0))) + jnp.pad(whole - left, ((1, 0), (0, 0)))
    outer = jnp.stack(ends, 1)
    masses, weights = jnp.vstack([outer[:1], joined, outer[1:]]).T
    return masses, weights
