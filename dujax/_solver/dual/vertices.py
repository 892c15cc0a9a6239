"""The Lagrangian's maximum over levels in any order, where every piece has degree 4 at most.

Each cell takes the best of the summits of its polynomials, each clipped to its piece. Dropping the
order can only raise the maximum, so this is a bound for every problem. It is exact where the best
levels rise of themselves.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import argmax, at, pick
from ..tables import REMOTE, Tables, horner
from .corridor import Corridor, Path, totals
from .summits import highest

CANCELLED = 2e-15
"""A sum this small beside its terms is zero. Otherwise its rounding would rule the far levels."""

_FEW_PAIRS = 200

_BLOCK = 64
"""So many neighbouring cells share one list of the pieces that can serve them."""


def best_path(tables: Tables, cells: Corridor, multipliers: Array) -> tuple[Array, Path]:
    """The highest Σ weight · U - mass · λ·f, or -inf if some cell has no level, and its path."""
    count = len(tables.coefficients[0]) - 1
    terms = multipliers[:count, None] * tables.coefficients[:, 1:]
    prices, sizes = (
        sum(part.swapaxes(0, 1), jnp.zeros_like(tables.coefficients[:, 0]))
        for part in (terms, abs(terms))
    )
    pieces = tables.knots[:-1], tables.knots[1:], *tables.coefficients[:, 0], *prices, *sizes
    balls = multipliers[count:]
    if len(cells.masses) * len(tables.knots) <= _FEW_PAIRS:
        columns = [row[:, None] for row in pieces]
        gains, chosen, levels = argmax(*_summit(tables, cells, balls, columns), axis=0)
    else:
        # With the longer axis innermost, the work is done in vector registers.
        pieces = jnp.stack(pieces)
        choose = _by_cell if len(cells.masses) < len(tables.knots) else _by_piece
        chosen = choose(tables, cells, balls, pieces)
        gains, levels = _summit(tables, cells, balls, at(pieces, chosen, 1))
    path = Path(totals(tables, cells, tables.evaluate(levels, chosen), levels), levels, chosen)
    return jnp.where(cells.masses + cells.weights > 0, gains, 0).sum(), path


def _by_cell(tables: Tables, cells: Corridor, balls: Array, pieces: Array) -> Int[Array, " cells"]:
    """Each cell's best piece."""
    columns = jax.tree.map(lambda part: part[..., None], cells)
    return argmax(_summit(tables, columns, balls, pieces)[0])[1]


def _by_piece(tables: Tables, cells: Corridor, balls: Array, pieces: Array) -> Int[Array, " cells"]:
    """The same, by a loop over the pieces that can serve each block of cells."""
    count = len(cells.masses)

    def choose(block: tuple[Corridor, Array, Array]) -> Array:
        cells, first, last = block

        def compare(piece: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            gains = _summit(tables, cells, balls, at(pieces, piece, 1))[0]
            return jnp.fmax(gains, best[0]), jnp.where(gains > best[0], piece, best[1])

        start = jnp.full_like(cells.masses, -jnp.inf), jnp.zeros_like(cells.masses, jnp.int32)
        return lax.fori_loop(first, last + 1, compare, start)[1]

    if tables.ball_orders or tables.quantiles.size or len(tables.knots) < _BLOCK:
        last = (tables.knots[1:] < tables.knots[-1]).sum(dtype=jnp.int32)
        return choose((cells, jnp.int32(0), last))
    rows = jnp.pad(jnp.stack(cells[:5]), ((0, 0), (0, -count % _BLOCK)), "edge")
    blocks = Corridor(*rows.reshape(5, -1, _BLOCK), jnp.zeros((rows.shape[1] // _BLOCK, 0, _BLOCK)))
    return lax.map(choose, (blocks, *_windows(tables, blocks, pieces))).ravel()[:count]


def _windows(tables: Tables, blocks: Corridor, pieces: Array) -> tuple[Array, Array]:
    """The first and the last piece that can serve each block, if cells differ by density alone.

    U at the best level rises with the density. So it lies between its values at the best levels for
    the block's least and greatest density, and where it equals one of them, that level is as good.
    """
    is_real, none = blocks.masses > 0, jnp.zeros(0)
    densities = jnp.where(is_real, blocks.weights / blocks.masses, 0)
    greatest = densities.max(1)
    densities = jnp.append(jnp.where(is_real, densities, greatest[:, None]).min(1), greatest)
    limits = (jnp.full_like(densities, limit[0, 0]) for limit in (blocks.low, blocks.high))
    probes = Corridor(jnp.ones_like(densities), densities, *limits, none, none.reshape(0, 1))
    chosen = _by_cell(tables, probes, none, pieces)
    levels = _summit(tables, probes, none, at(pieces, chosen, 1))[1]
    least, most = tables.evaluate(levels, chosen)[0].reshape(2, -1, 1)

    own, (low, high) = tables.coefficients[:3, 0], pieces[:2] - tables.origins
    turn = jnp.clip(jnp.nan_to_num(-own[1] / (2 * own[2])), low, high)
    payoffs = horner(own, jnp.stack([low, turn, high]))
    serves = (payoffs.max(0) > least) & (payoffs.min(0) < most) & (least < most)
    index, chosen = np.arange(len(low), dtype=np.int32), chosen.reshape(2, -1, 1)
    return (
        jnp.where(serves, index, chosen.min(0)).min(1).clip(max=chosen.min(0)[:, 0]),
        jnp.where(serves, index, chosen.max(0)).max(1).clip(min=chosen.max(0)[:, 0]),
    )


def _summit(
    tables: Tables, cells: Corridor, ball_prices: Array, piece: Array | list[Array]
) -> tuple[Array, Array]:
    """Each cell's highest gain on a piece, and its level.

    The piece's rows are its ends, then the coefficients of U, of the price and of the price's terms.
    """
    origin, terms = jnp.clip(0, piece[0], piece[1]), tables.degree + 1
    low, high = jnp.maximum(piece[0], cells.low), jnp.minimum(piece[1], cells.high)
    # Padding at an open end holds no level of its own, and the rounding of its gain is vast.
    high = jnp.where((piece[0] == piece[1]) & (abs(origin) >= REMOTE), -jnp.inf, high)
    paid = [cells.weights * piece[2 + k] for k in range(terms)]
    net = [paid[k] - cells.masses * piece[2 + terms + k] for k in range(terms)]
    sizes = [abs(paid[k]) + cells.masses * piece[2 + 2 * terms + k] for k in range(terms)]
    prices = [
        cells.masses * (ball_prices[ball] / tables.radii[ball] ** order)
        for ball, order in enumerate(tables.ball_orders)
    ]
    best = None
    # A ball of order 1 is linear on either side of the cell's reference.
    for sides in itertools.product(
        *((-1, 1) if order == 1 else (0,) for order in tables.ball_orders)
    ):
        start, stop, whole, noise = low, high, list(net), list(sizes)
        for side, price, reference in zip(sides, prices, cells.references, strict=True):
            if side:
                whole[1], noise[1] = whole[1] - side * price, noise[1] + price
                start = jnp.maximum(start, reference) if side > 0 else start
                stop = jnp.minimum(stop, reference) if side < 0 else stop
            else:
                whole[1] -= 2 * price * (origin - reference)
                whole[2], noise[2] = whole[2] - price, noise[2] + price
        whole = [jnp.where(abs(whole[k]) <= CANCELLED * noise[k], 0, whole[k]) for k in range(1, terms)]
        level = highest(whole, origin, start, stop)
        if prices:
            # The gain is taken from a level near the references, where a small ball keeps its digits.
            near = jnp.clip(cells.references[0], start, stop)
            gain = horner(net, near - origin)
            gain += (level - near) * _chord(whole, near - origin, level - origin)
            for order, price, reference in zip(
                tables.ball_orders, prices, cells.references, strict=True
            ):
                gain -= price * abs(near - reference) ** order
        else:
            gain = horner([net[0], *whole], level - origin)
        if tables.degree > 2:
            # High powers cancel at a far level. Its rounding would outweigh what its thin mass pays.
            gain -= 10 * CANCELLED * horner([sizes[0], *map(abs, whole)], abs(level - origin))
        found = jnp.where(start <= stop, gain, -jnp.inf), level
        best = found if best is None else pick(found[0] > best[0], found, best)
    assert best is not None
    return best


def _chord(coefficients: list[Array], here: Array, there: Array) -> Array:
    """The slope between two points of a polynomial, given its coefficients from the linear one."""
    value = slope = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * here + coefficient
        slope = slope * there + value
    return slope
