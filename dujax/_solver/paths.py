"""The best nondecreasing path of points through a row of cells.

Let F(i, j) be the most that cells 0 to i can gain on points 0 to j. It is the larger of F(i, j - 1)
and F(i - 1, j) plus cell i's gain at point j. Both lie on the diagonal before i + j, so a whole
diagonal is one elementwise step, with a lane for each cell or each point, whichever are fewer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import native


class Windows(NamedTuple):
    """Cells, with the first and the last point that each may take."""

    masses: Float[Array, " cells"]
    weights: Float[Array, " cells"]
    first: Int[Array, " cells"]
    last: Int[Array, " cells"]


def best_path(
    cells: Windows, payoffs: Float[Array, " points"], prices: Float[Array, " points"]
) -> tuple[Float[Array, ""], Int[Array, " cells"]]:
    """The highest Σ weight · payoff - mass · price, or -inf if no path fits, and its points."""
    count, size = len(cells.masses), len(payoffs)
    by_cell, lanes = count <= size, min(count, size)
    border, initial = (0.0, -jnp.inf) if by_cell else (-jnp.inf, 0.0)
    # A cell that pads the row gains nothing anywhere, and no cell may take a point that does.
    rows = (cells, (0, 0, 0, size)), ((payoffs, prices, jnp.arange(size)), (0, 0, -1))
    (fixed, _), (passing, padding) = rows if by_cell else rows[::-1]
    fixed = [part.astype(float) for part in fixed]
    passing = [
        jnp.pad(part[::-1].astype(float), lanes, constant_values=pad)
        for part, pad in zip(passing, padding, strict=True)
    ]

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        diagonal, best, taken = state
        start = count + size - 1 - diagonal
        moving = [
            lax.dynamic_slice_in_dim(part, start, lanes, allow_negative_indices=False)
            for part in passing
        ]
        (mass, weight, first, last), (payoff, price, point) = (
            (fixed, moving) if by_cell else (moving, fixed)
        )
        beside = jnp.pad(best[:-1], (1, 0), constant_values=border)
        before, below = (beside, best) if by_cell else (best, beside)
        gain = jnp.where(
            (first <= point) & (point <= last), before + weight * payoff - mass * price, -jnp.inf
        )
        return diagonal + 1, jnp.maximum(gain, below), _written(taken, diagonal, gain > below)

    diagonals = count + size - 1
    state = jnp.int32(0), jnp.full(lanes, initial, float), jnp.zeros((diagonals, lanes), bool)
    _, best, taken = native.while_loop(lambda state: state[0] < diagonals, advance, state, lanes)
    return best[-1], _retrace(taken, count, size, by_cell)


def _retrace(
    taken: Bool[Array, "diagonals lanes"], count: int, size: int, by_cell: bool
) -> Int[Array, " cells"]:
    """Walk back from the last cell and the last point, a diagonal at a time."""

    def back(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cell, point, path = state
        at = cell + point, cell if by_cell else point
        rests = lax.dynamic_slice(taken, at, (1, 1), allow_negative_indices=False)[0, 0]
        rests |= point == 0
        return cell - rests, point - ~rests, _written(path, cell, point)

    start = jnp.int32(count - 1), jnp.int32(size - 1), jnp.zeros(count, jnp.int32)
    return lax.while_loop(lambda state: state[0] >= 0, back, start)[2]


def _written(rows: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
