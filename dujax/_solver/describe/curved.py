"""Curved functions, which the tables hold as parabolas on the safe side of them.

A curved U is replaced by parabolas above it. A curved f gives two constraints: the parabolas below
it keep the high end of its range, and those above it the low end. So the tables allow every true
law, and pay it at least its true value.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..problem import Problem
from ..tables import padded_size
from . import mesh
from .asymptotes import Asymptotes, Remainder
from .frame import Frame
from .functions import Functions, gauge, levels_of, named_losses, parabolas, support
from .reach import Reach, reach_of

OVERFLOW = 1e200
"""Larger values are clipped to this. Even the thinnest mass then earns more than `HUGE` from it."""

_DEEP = 1e3
"""In units, a depth at which a roof need not be close."""

_MESH_SHARE = 0.005
"""The mesh is refined until its error is this share of the tolerance."""


def tabulate(
    problem: Problem, frame: Frame, far: Asymptotes | None, tolerance: Array, width: int
) -> Functions:
    """`width` is the number of intervals that one refinement of the mesh divides."""
    functions = problem.functions
    curved = [index for index, function in enumerate(functions) if function.is_curved]
    is_rough = not all(function._is_smooth for function in functions)

    def curves(losses: Array) -> Array:
        return jnp.stack([functions[index].curve(losses) for index in curved])

    knots, reach = _first_knots(problem, frame, curves), reach_of(problem)
    hidden = jnp.zeros(len(curved))
    if is_rough:
        peaks, hidden = mesh.audit(curves, frame, knots[0], knots[1])
        knots = jnp.append(knots, peaks)
    centres, bases, units = _gauge(problem, frame, knots, reach)
    if far is not None:
        functions = [Remainder(problem.utility, far, frame), *functions[1:]]

    def scaled(losses: Array) -> Array:
        own = units[np.array(curved)].reshape(-1, *[1] * losses.ndim)
        whole = jnp.stack([functions[index]._continuous(losses) for index in curved])
        return jnp.clip(whole / own, -OVERFLOW, OVERFLOW)

    def weight(levels: Array, ends: Array) -> Array:
        return reach.error_weights(levels, ends, centres, units)

    # The usual numbers of first knots share one size, and so one search.
    size = padded_size(max(len(knots), 256)) + 2 * width * mesh.ROUNDS + 1
    found = mesh.refine(
        scaled, frame, knots, weight, _MESH_SHARE * tolerance, width, size, is_rough
    )
    values = jnp.stack([function(found.knots) for function in functions])
    is_broken = found.is_broken | _overflows_abruptly(
        values, found.knots, frame.scale + abs(centres)
    )
    values = jnp.clip((values - bases[:, None]) / units[:, None], -OVERFLOW, OVERFLOW)
    rows = []
    for index, value in enumerate(values):
        if index not in curved:
            members = (functions[index]._rows(found.knots) - bases[index]) / units[index]
            rows.append(
                (jnp.clip(members, -OVERFLOW, OVERFLOW), jnp.zeros((len(members), size - 1)))
            )
            continue
        below, above = zip(*(part[:, curved.index(index)] for part in found[1:4]), strict=True)
        if index:
            rows.append(tuple(-part for part in _roof(-value, -below[0], *below[1:])))
        rows.append(_roof(value, *above))
    values, bumps = (jnp.vstack(part) for part in zip(*rows, strict=True))
    # 0 is a knot wherever it is inside the support, so no piece has it inside.
    levels = levels_of(problem, frame, found.knots)
    table = parabolas(levels, values, bumps, values[:, 0])
    if far is not None:
        table = jnp.pad(table, ((0, problem.order - 2), (0, 0), (0, 0)))
        table = table.at[:, 0].add(far.table(levels) / units[0])
    unseen = (hidden / abs(units[np.array(curved)])).max()
    return Functions(
        found.knots, levels, table, bases, units, centres[0], unseen, is_broken, found.jumps
    )


def _first_knots(problem: Problem, frame: Frame, curves: mesh.Curves) -> Float[Array, " knots"]:
    """The two limits, and then the others in no order, with the upper limit for any outside."""
    ends = support(problem, frame)
    if any(limit is not None for limit in problem.limits):
        # A function such as x log x is NaN at a limit only as it is computed.
        ends += jnp.isnan(curves(ends)).any(0) * np.array([1, -1]) * frame.grain(ends)
    inward = [
        end + way * jnp.maximum(frame.scale * mesh.INWARD, frame.grain(end))
        for limit, end, way in zip(problem.limits, ends, (1, -1), strict=True)
        if limit is not None
    ]
    knots = jnp.concatenate([frame.loss(mesh.LEVELS), named_losses(problem, frame), *inward])
    return jnp.append(ends, jnp.where((knots > ends[0]) & (knots < ends[1]), knots, ends[1]))


def _gauge(problem: Problem, frame: Frame, knots: Array, reach: Reach) -> tuple[Array, ...]:
    """Each function at the centre, its base and its unit."""
    samples = jnp.append(knots, jnp.clip(frame.centre, knots[0], knots[1]))
    values = jnp.stack([function(samples) for function in problem.functions])
    centres = jnp.nan_to_num(values[:, -1], posinf=0, neginf=0)
    # Beside a limit a function may have a pole, which says nothing of its size elsewhere.
    is_clear = jnp.minimum(samples - knots[0], knots[1] - samples) > 1e-3 * frame.scale
    values = jnp.where(is_clear | (np.arange(len(samples)) < 2), values, centres[:, None])
    levels = frame.level(samples)
    facts = np.array(reach.facts, int)
    weights = reach.weight(levels, reach.usage(values[facts], centres[facts]))
    return centres, *gauge(problem, levels, values, centres, lambda _: weights)


def _overflows_abruptly(values: Array, knots: Array, sizes: Array) -> Bool[Array, ""]:
    """Whether a function is infinite next to a modest value, as log(1 + exp(x)) is at 710."""
    is_modest = abs(values) < 1e15 * (1 + sizes[:, None])
    overflows = jnp.isinf(values) & (knots > knots[0]) & (knots < knots[-1])
    return (overflows[:, 1:] & is_modest[:, :-1] | overflows[:, :-1] & is_modest[:, 1:]).any()


def _roof(values: Array, bumps: Array, has_no_peak: Array, lifts: Array) -> tuple[Array, Array]:
    """Values at the knots and bumps that lie above a function with these.

    Beside a pole the parabola towers over both ends, and the higher end is a far lower roof.
    """
    tops, bottoms = (side(values[:-1], values[1:]) for side in (jnp.maximum, jnp.minimum))
    is_steep = (bumps > 1.5 * (tops - bottoms)) & (bottoms < tops - 0.1) | (bottoms <= -OVERFLOW)

    def raised(is_flat: Array) -> Array:
        ends = jnp.where(is_flat, tops, jnp.stack([values[:-1], values[1:]]) + lifts)
        return jnp.maximum(jnp.append(ends[0], values[-1]), jnp.append(values[0], ends[1]))

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Far down, a parabola that passes its ends at all may pass every other value too."""
        towers = has_no_peak & (bottoms < -_DEEP) & (bumps > abs(jnp.diff(raised(state[0]))))
        return state[0] | towers, (towers & ~state[0]).any()

    start = is_steep & has_no_peak, jnp.ones((), bool)
    is_flat = lax.while_loop(lambda state: state[1], spread, start)[0]
    return raised(is_flat), jnp.where(is_flat, 0, bumps)
