"""φ's continuous part on the cells: its mean density, and how far a curved φ strays from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model.distortions.base import AbstractDistortion
from ..arrays import Rows, at, running
from ..describe.ends import EXPONENT_TOLERANCE, tail_bonus
from ..tuning import ProjectionGrid
from .cells import Cuts, at_edges, from_end

_NARROW = 1e-7
"""On a cell with less than this share of its distance from the end, a difference of φ is noise."""

_CANCELLED = 1e-9
"""Terms whose sum is less than this share of their sizes cancel."""

_OUTWARD = np.array([-1.0, 1.0])


class Weights(NamedTuple):
    densities: Float[Array, " cells"]
    whole: Float[Array, ""]
    sags: Float[Array, " cells+1"] | None
    """Lowered by this at each edge, the polygon of the payoff's φ lies below the curve."""
    powers: Float[Array, " 2"] | None
    """The r for which the weight on a mass s behaves like sʳ, at the two ends of the grid."""


def grid_of(distortion: AbstractDistortion, size: int) -> Rows:
    """The offsets of a curved φ's own edges."""
    if distortion._is_smooth:
        logits = _graded(size)
        return np.where(logits > 0, -1, 1) / (1 + np.exp(abs(logits)))
    # A staircase loses least when its cells share the cube root of mass · (change of density)².
    pilot = _graded(ProjectionGrid.PILOT)
    heads, tails = 1 / (1 + np.exp(-pilot)), 1 / (1 + np.exp(pilot))
    masses = -heads[1:] * tails[:-1] * np.expm1(-np.diff(pilot))
    changes = abs(jnp.diff(distortion.weights_between(*jnp.array([heads, tails])) / masses))
    bends = jnp.cbrt(masses * jnp.maximum(jnp.pad(changes, (0, 1)), jnp.pad(changes, (1, 0))) ** 2)
    shares = running(bends / (bends.sum() + ProjectionGrid.FLAT) + 1 / ProjectionGrid.PILOT)
    logits = jnp.interp(np.linspace(0, 1, size + 1) * shares[-1], shares, pilot)
    return jnp.where(logits > 0, -1, 1) * jax.nn.sigmoid(-abs(logits))


def _graded(size: int) -> np.ndarray:
    reach = np.arcsinh(ProjectionGrid.DEEPEST / ProjectionGrid.EVEN_LOGITS)
    return ProjectionGrid.EVEN_LOGITS * np.sinh(np.linspace(-reach, reach, size + 1))


def weigh(distortion: AbstractDistortion, cuts: Cuts, way: Array) -> Weights:
    """`way` is 1 if the payoff rises with the loss, and -1 if it falls."""
    if distortion.is_curved:
        return _curved(distortion, cuts, way)
    masses, cells = cuts.masses, jnp.arange(len(cuts.masses), dtype=jnp.int32)
    is_upper = cuts.is_upper[1:]
    middles = jnp.where(is_upper, cuts.offsets[1:] - masses / 2, cuts.offsets[:-1] + masses / 2)
    _, densities = jax.jvp(
        lambda offsets: from_end(distortion, cuts.breaks, offsets, is_upper, cells),
        (middles,),
        (jnp.ones_like(middles),),
    )
    return Weights(densities, distortion.head(jnp.ones(())), None, None)


def _curved(distortion: AbstractDistortion, cuts: Cuts, way: Array) -> Weights:
    edges = jnp.arange(len(cuts.offsets), dtype=jnp.int32)
    # At a break, the cells on the two sides of an edge have different densities.
    cells = jnp.stack([edges - 1, edges]) if len(cuts.breaks) else edges[None]
    (values, whole), (slopes, _) = jax.jvp(
        lambda offsets: at_edges(distortion, cuts, offsets, cells),
        (cuts.offsets,),
        (jnp.ones_like(cuts.offsets),),
    )
    masses, first, last = cuts.masses, slopes[-1, :-1], slopes[0, 1:]
    is_narrow = masses <= _NARROW * abs(cuts.offsets[1:])
    densities = jnp.where(is_narrow, (first + last) / 2, cuts.between(values[-1], whole) / masses)
    # The tangents at a convex cell's ends meet no further below its chord than this.
    turns = jnp.maximum(way * (densities - first), way * (last - densities))
    depths = jnp.pad((masses * jnp.maximum(turns, 0) / 2)[1:-1], 1)
    sags = jnp.pad(jnp.maximum(depths[:-1], depths[1:]), 1)
    return Weights(densities, whole, sags, end_powers(cuts, values[-1]))


def end_powers(cuts: Cuts, from_ends: Array) -> Float[Array, " 2"]:
    """The power law of each end's weight, from its last edge and one about twice as far in."""
    masses, last = abs(cuts.offsets), len(cuts.offsets) - 1
    lower = ((masses < 2 * masses[1]) & ~cuts.is_upper).sum(dtype=jnp.int32)
    upper = ((masses < 2 * masses[-2]) & cuts.is_upper).sum(dtype=jnp.int32)
    edges = jnp.array([[1, last - 1], [lower, last - upper]], jnp.int32)
    masses, weights = at(masses, edges), abs(at(from_ends, edges))
    # An end that is lighter than the mean density gains nothing, and its weight may underflow.
    is_heavy = (weights > masses).all(0)
    rises = jnp.diff(jnp.log(jnp.where(is_heavy, weights, masses)), axis=0)
    return (rises / jnp.diff(jnp.log(masses), axis=0))[0]


def with_tails(weights: Array, powers: Array) -> Float[Array, " cells"]:
    """The outermost cells get what a Pareto tail with their second moment earns under sʳ."""
    lower, upper = tail_bonus(jnp.full(2, 0.5, powers.dtype), powers)
    cells = jnp.arange(len(weights))
    bonus = jnp.where(cells == 0, lower, 0) + jnp.where(cells == cells[-1], upper, 0)
    return weights * (1 + bonus)


class Ends(NamedTuple):
    """For the lower end and the upper one."""

    exponents: Float[Array, " 2"]
    is_heavy: Bool[Array, " 2"]
    """Whether the density's square has no integral there."""
    pays: Bool[Array, " 2"]
    """Whether the heaviest terms reward a loss that moves outwards."""
    costs: Bool[Array, " 2"]
    """Whether they punish it. If they cancel, they do neither."""


def examine(distortion: AbstractDistortion, densities: Array, way: Array) -> Ends:
    """What a curved φ does beyond its grid."""
    terms = distortion._terms()
    if len(terms) == 1:
        exponents, leading = distortion.exponents(), densities[:: len(densities) - 1][None]
    else:
        each = jnp.stack([jnp.where(f == 0, jnp.inf, term.exponents()) for f, term in terms])
        exponents, last = each.min(0), jnp.full(1, np.exp(-ProjectionGrid.DEEPEST))
        weights = jnp.stack([f * term._at_both_ends(last)[:, 0] for f, term in terms])
        leading = jnp.where(each <= exponents + EXPONENT_TOLERANCE, weights, 0)
    outward, noise = way * _OUTWARD * leading.sum(0), _CANCELLED * abs(leading).sum(0)
    return Ends(exponents, exponents < 0.5 + EXPONENT_TOLERANCE, outward > noise, outward < -noise)
