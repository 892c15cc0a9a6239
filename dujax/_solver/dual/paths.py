"""The best nondecreasing path of points through a row of cells.

Let F(i, j) be the most that cells 0 to i can gain on points 0 to j. It is the larger of F(i, j - 1)
and F(i - 1, j) plus cell i's gain at point j. Both lie on the diagonal before i + j, so a whole
diagonal is one elementwise step. Many cells are taken a strip at a time, and each strip visits only
the points that its cells may take.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import at, written

Gain = Callable[[Array, Array], Array]

_BITS = 64
"""A word holds a lane's choices on so many diagonals."""


def _lanes(cells: int) -> int:
    """LLVM unrolls a loop shorter than 16 in place of putting it in vector registers."""
    return min(-(-cells // 16) * 16, 64)


def best_path(
    gain: Gain,
    cells: Float[Array, "fields cells"],
    points: Float[Array, "fields points"],
    ranges: Int[Array, "2 cells"],
) -> tuple[Float[Array, ""], Int[Array, " cells"]]:
    """The highest Σ gain(cell, point), and the point of each cell.

    `ranges` holds the first and the last point that each cell may take. A cell of zeros gains 0.
    """
    count, size = cells.shape[1], points.shape[1]
    lanes = _lanes(count)
    passing = jnp.pad(points[:, ::-1], ((0, 0), (lanes, lanes)))

    def strip(before: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
        return _sweep(gain, own[0], own[1], passing, before)

    spare = ((0, 0), (0, -count % lanes))
    rows, best = (jnp.pad(cells, spare), jnp.pad(ranges, spare, "edge")), jnp.zeros(size + lanes)
    if count <= lanes:
        best, taken = strip(best, rows)
    else:
        strips = tuple(row.reshape(len(row), -1, lanes).swapaxes(0, 1) for row in rows)
        best, taken = lax.scan(strip, best, strips)
    return best[size - 1], _retrace(taken.reshape(-1, *taken.shape[-2:]), ranges[1])


def _sweep(
    gain: Gain, cells: Array, ranges: Array, passing: Array, before: Float[Array, " points"]
) -> tuple[Float[Array, " points"], Int[Array, "words lanes"]]:
    """From F before a strip to F at its last cell, and where each cell takes a point."""
    lanes, size = cells.shape[1], len(before)
    first, last = ranges[0].min(), ranges[1].max()
    opens, closes = (ranges + np.arange(lanes, dtype=np.int32)).astype(float)

    def advance(diagonal: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        below, taken, after = state
        points = lax.dynamic_slice_in_dim(
            passing, size - 1 - diagonal, lanes, 1, allow_negative_indices=False
        )
        beside = written(jnp.pad(below[:-1], (1, 0)), jnp.int32(0), at(before, diagonal))
        is_open = (opens <= diagonal) & (diagonal <= closes)
        gains = jnp.where(is_open, beside + gain(cells, points), -jnp.inf)
        is_taken = gains > below
        best = jnp.where(is_taken, gains, below)
        word, bit = _place(diagonal)
        taken = written(taken, word, at(taken, word) | jnp.where(is_taken, bit, 0))
        return best, taken, written(after, diagonal, best[-1])

    state = (
        jnp.full(lanes, -jnp.inf),
        jnp.zeros((size // _BITS + 1, lanes), jnp.int64),
        jnp.full(size, -jnp.inf),
    )
    best, taken, after = lax.fori_loop(first, last + lanes, advance, state)
    after = jnp.pad(after[lanes - 1 :], (0, lanes - 1))
    return jnp.where(np.arange(size, dtype=np.int32) >= last, best[-1], after), taken


def _place(diagonal: Array) -> tuple[Array, Array]:
    size = np.int32(_BITS)
    return lax.div(diagonal, size), jnp.int64(1) << lax.rem(diagonal, size).astype(jnp.int64)


def _retrace(
    taken: Int[Array, "strips words lanes"], last: Int[Array, " cells"]
) -> Int[Array, " cells"]:
    """Walk back from the last cell and the last point, a diagonal at a time."""
    lanes = np.int32(taken.shape[2])

    def back(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cell, point, path = state
        point, lane = jnp.clip(at(last, cell), 0, point), lax.rem(cell, lanes)
        word, bit = _place(point + lane)
        place = lax.div(cell, lanes), word, lane
        choices = lax.dynamic_slice(taken, place, (1, 1, 1), allow_negative_indices=False)[0, 0, 0]
        rests = (choices & bit != 0) | (point == 0)
        return cell - rests, point - ~rests, written(path, cell, point)

    start = jnp.int32(len(last) - 1), jnp.int32(2**30), jnp.zeros_like(last)
    return lax.while_loop(lambda state: state[0] >= 0, back, start)[2]
