"""Cutting planes that go all the way to the optimum, and the best mixture that they have found.

A path is handed to the master as one row of numbers: its totals, and then whatever describes it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import pick
from ..dual import master, targets
from ..dual.corridor import Path
from ..dual.master import Master
from ..progress import Progress
from ..tables import HUGE, MISS, Tables
from ..tuning import ContinuousDual

_NO_PART = 1e-13
"""A path that adds less than this to the mass and to every total is the program's rounding."""


class Mixture(NamedTuple):
    """Paths with shares. If no mixture meets the constraints, its value is -inf."""

    shares: Float[Array, " paths"]
    rows: Float[Array, "paths row"]
    value: Float[Array, ""]


class Solved(NamedTuple):
    """What a search within some reach leaves."""

    paths: Any
    """In the form that their kind of path takes."""
    value: Float[Array, ""]
    """Under the polygon, or -inf if no law was found."""
    multipliers: Float[Array, " constraints"]
    bound: Float[Array, ""]


class Descent(NamedTuple):
    master: Master
    mixture: Mixture
    mark: Float[Array, ""]
    """The gap when it last halved."""
    progress: Progress

    def is_open(self, floor: Array) -> Bool[Array, ""]:
        """Nothing below `floor` is of interest."""
        bound, value, count = self.master.bound, self.mixture.value, len(self.master.query)
        gap = bound - value
        is_wide = gap > ContinuousDual.GAP * jnp.clip(abs(value), ContinuousDual.LEAST_VALUE, HUGE)
        patience, most_steps = ContinuousDual.PATIENCE * count, ContinuousDual.MOST_STEPS * count
        is_lively = self.progress.lasts(patience, most_steps)
        return (bound > floor) & (value < HUGE) & is_wide & is_lively


def start(tables: Tables, rows: Float[Array, "3 row"], query: Array) -> Descent:
    """From a central path, and one to each end."""
    count = len(query)
    excess = rows[:, : count + 1] - jnp.pad(targets.favoured(tables, None, query), (1, 0))
    nothing = jnp.full((), -jnp.inf)
    none = Mixture(jnp.asarray(np.eye(count + 1)[0]), jnp.tile(rows[0], (count + 1, 1)), nothing)
    return Descent(master.start(excess, rows, query, query), none, -nothing, Progress.start())


def cut(tables: Tables, now: Descent, gain: Array, row: Array) -> Descent:
    """Add the plane of the best path at the master's query, given its Lagrangian and its row."""
    query = now.master.query
    path = Path(row[: len(query) + 1], row, jnp.zeros(len(row), jnp.int32))
    answer = gain, targets.favoured(tables, None, query), path
    size = jnp.maximum(abs(now.master.bound), ContinuousDual.LEAST_BOUND)
    accuracy = ContinuousDual.WALLED_GAP * size
    solved = master.advance(tables, now.master, lambda _: answer, accuracy)

    found = _mixture(tables, solved)
    best = pick(found.value > now.mixture.value, found, now.mixture)
    gap = solved.bound - best.value
    has_halved = gap <= now.mark / 2
    mark = jnp.where(has_halved, gap, now.mark)
    return Descent(solved, best, mark, now.progress.after(has_halved))


def is_met(errors: Array, terms: Array) -> Bool[Array, ""]:
    """Whether these errors in the constraints are rounding, beside the sizes of their terms."""
    return (abs(errors) <= MISS * (1 + terms)).all()


def _mixture(tables: Tables, solved: Master) -> Mixture:
    """The program's solution, measured against the constraints themselves."""
    shares, rows = solved.mixture()
    totals = rows[:, : len(shares)]
    shares = jnp.where(shares * jnp.maximum(abs(totals).max(1), 1) > _NO_PART, shares, 0)
    parts = shares[:, None] * totals
    sums = parts.sum(0)
    misses = sums[1:] - jnp.clip(sums[1:], *tables.ranges)
    is_law = is_met(misses, abs(parts[:, 1:]).sum(0)) & (abs(shares.sum() - 1) < 1e-12)
    # What a miss may be worth is taken off, so that the value is not beyond the truth.
    value = sums[0] - abs(solved.centre * misses).sum()
    return Mixture(shares, rows, jnp.where(is_law, value, -jnp.inf))
