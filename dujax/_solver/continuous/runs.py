"""Paths under a monotone polyline and two moments, without a visit to every cell.

A cell's best level rises with its place in the order of the densities. So on each piece a path has
three runs of cells: those on its start, those inside it, and those on its end. A binary search
finds where each run ends. Inside a piece the level is linear in the density, so a run's totals come
from prefix sums. The outermost cells stand for the tails, and each is a run of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax.kernels import while_loop
from ..arrays import argmax, at, count_below, total
from ..staircase import Staircase
from ..tables import Sums, Tables, jets
from ..tuning import ContinuousDual
from . import planes
from .planes import Descent, Mixture, Solved

_ROUNDING = 4e-16
"""Of a difference of two prefix sums, relative to the larger."""


_Each = Float[Array, "5 pieces"]
"""One number for each run: the first cell, the three runs of a piece, and the last cell. An
outermost cell has mass on one piece only."""


class _Path(NamedTuple):
    ends: Int[Array, " 3*pieces+1"]
    """The first cell of each inner run, and then the last cell."""
    masses: _Each
    means: _Each
    """Of the density."""
    levels: _Each
    """At those means."""
    slopes: _Each
    """Of the level in the density."""
    true_payoff: Float[Array, ""]
    """Under φ itself, rather than its polygon."""

    def row(self, totals: Array) -> Float[Array, " row"]:
        return jnp.concatenate([totals, *(part.ravel() for part in self)], dtype=float)

    @classmethod
    def of(cls, tables: Tables, row: Array) -> "_Path":
        pieces = len(tables.knots) - 1
        ends, rest = jnp.split(row[len(tables.guess) + 1 : -1], [3 * pieces + 1])
        masses, means, levels, slopes = rest.reshape(4, 5, pieces)
        return cls(ends.astype(jnp.int32), masses, means, levels, slopes, row[-1])


class _Runs(NamedTuple):
    """What the prefix sums say of the cells in each run. Densities are measured from the least."""

    masses: _Each
    first: _Each
    """The density of the first cell."""
    last: _Each
    means: _Each
    scatters: _Each
    """Σ mass · (density - mean)²"""
    noise: _Each
    """The rounding of that."""
    true_weights: _Each
    true_scatters: _Each
    """Σ true weight · (density - mean)"""


class _Lagrangian(NamedTuple):
    """On each piece, density · U less the price of the level, for a unit of mass."""

    low: Float[Array, " pieces"]
    high: Float[Array, " pieces"]
    origin: Float[Array, " pieces"]
    payoff: Float[Array, "2 pieces"]
    price: Float[Array, "3 pieces"]

    @classmethod
    def of(cls, tables: Tables, reach: Array, multipliers: Array) -> "_Lagrangian":
        pieces, least = tables.pieces, _sums(tables).least
        low, high = jnp.maximum(pieces.start, -reach), jnp.minimum(pieces.stop, reach)
        payoff, *facts = pieces.coefficients.swapaxes(0, 1)
        price = sum(multipliers[k] * fact for k, fact in enumerate(facts)) - least * payoff
        # No cell may choose a piece that is padding, or out of reach.
        price = jnp.where((np.arange(3) == 0)[:, None] & (low >= high), jnp.inf, price)
        return cls(low, high, pieces.origin, payoff[:2], price)

    def levels(self, densities: Array) -> Float[Array, "... pieces"]:
        slope, bend = densities * self.payoff[1] - self.price[1], self.price[2]
        chord = slope - bend * ((self.low - self.origin) + (self.high - self.origin))
        end = jnp.where(chord > 0, self.high, self.low)
        free = jnp.clip(self.origin + slope * (0.5 / bend), self.low, self.high)
        return jnp.where(bend > 0, free, end)

    def gains(self, densities: Array) -> Float[Array, "... pieces"]:
        offsets = self.levels(densities) - self.origin
        constant, slope = (densities * self.payoff[k] - self.price[k] for k in range(2))
        return constant + offsets * (slope - self.price[2] * offsets)


def solve(tables: Tables, reach: Array, floor: Array, query: Array) -> tuple[Solved, Staircase]:
    """The best mixture of paths whose levels are within `reach`, and a step for each run."""

    def step(now: Descent) -> Descent:
        return planes.cut(tables, now, *_best_path(tables, reach, now.master.query))

    first = planes.start(tables, _first_rows(tables, reach), query)
    last = while_loop(lambda now: now.is_open(floor), step, first)
    mixture, paths = last.mixture, _paths(tables, last.mixture)
    steps = Staircase((mixture.shares[:, None, None] * paths.masses).ravel(), paths.levels.ravel())
    return Solved(mixture, mixture.value, last.master.centre, last.master.bound), steps


def _sums(tables: Tables) -> Sums:
    assert tables.sums is not None
    return tables.sums


def _first_rows(tables: Tables, reach: Array) -> Float[Array, "3 row"]:
    """A central path, and two that leave it in an outermost cell to go as far as they may."""
    sums, pieces = _sums(tables), len(tables.knots) - 1
    inner = sums.totals[0], sums.totals[1] + sums.least * sums.totals[0], sums.totals[3]
    outer = jnp.stack([*tables.cells[:2], sums.outer_weights])
    masses, weights, true_weights = jnp.insert(outer, 1, jnp.stack(inner), 1)
    ends = jnp.asarray(np.append(1, np.full(3 * pieces, len(sums.densities) - 1)))
    # Three runs hold all the cells, and the levels need not lie on their piece.
    places = np.eye(5)[[0, 1, 4], :, None] * np.eye(pieces)[0]
    zeros = jnp.zeros((5, pieces))

    def row(levels: Array) -> Array:
        values = tables.evaluate(levels)
        totals = jnp.vstack([weights * values[0], masses * values[1:]]).sum(1)
        own_masses, own_levels = (total(part[:, None, None] * places) for part in (masses, levels))
        path = _Path(ends, own_masses, zeros, own_levels, zeros, (true_weights * values[0]).sum())
        return path.row(totals)

    low, high = jnp.clip(tables.knots[::pieces], -reach, reach)
    return jax.vmap(row)(jnp.clip(1e300 * np.array([[0, 0, 0], [-1, 0, 0], [0, 0, 1]]), low, high))


def _best_path(tables: Tables, reach: Array, multipliers: Array) -> tuple[Array, Array]:
    """The Lagrangian's maximum, and the row of a path that reaches it."""
    lagrangian = _Lagrangian.of(tables, reach, multipliers)
    ends = _ends(_sums(tables).densities, lagrangian)
    runs = _measured(tables, lagrangian, ends)
    first, last = lagrangian.levels(runs.first), lagrangian.levels(runs.last)
    slopes = jnp.where(runs.last != runs.first, (last - first) / (runs.last - runs.first), 0)
    levels = jnp.clip(first + slopes * (runs.means - runs.first), first, last)

    # Rounding may cost the path its slope, but the bound keeps all that the slope could gain.
    is_blurred = slopes**2 * runs.noise > ContinuousDual.BLURRED * (1 + slopes**2 * runs.scatters)
    most = jnp.minimum(slopes**2 * (runs.scatters + runs.noise), runs.masses * (last - first) ** 2)
    lost, slopes = jnp.where(is_blurred, multipliers[1] * most, 0), jnp.where(is_blurred, 0, slopes)

    values, rises, bends = jets(tables.coefficients[:, :, None], levels - lagrangian.origin)
    weights = runs.masses * (runs.means + _sums(tables).least)
    payoffs = weights * values[0] + rises[0] * slopes * runs.scatters
    true_payoffs = runs.true_weights * values[0] + rises[0] * slopes * runs.true_scatters
    uses = runs.masses * values[1:] + bends[1:] / 2 * slopes**2 * runs.scatters
    sums = jnp.concatenate([jnp.stack([lost, true_payoffs, payoffs]), uses]).sum((1, 2))
    row = _Path(ends, runs.masses, runs.means, levels, slopes, sums[1]).row(sums[2:])
    return sums[0] + sums[2] - (multipliers * sums[3:]).sum(), row


def _ends(densities: Array, lagrangian: _Lagrangian) -> Int[Array, " 3*pieces+1"]:
    count, pieces = len(densities), len(lagrangian.low)
    is_earlier = np.tri(pieces, dtype=bool)
    halvings = (count - 2).bit_length()

    def halve(step: Array, ends: Array) -> Array:
        trials = ends + (2 ** (halvings - 1) >> step)
        probes = at(densities, trials - 1)
        levels, gains = lagrangian.levels(probes[:2]), lagrangian.gains(probes[2, :, None])
        earlier = jnp.where(is_earlier, gains, -jnp.inf).max(1)
        later = jnp.where(is_earlier, -jnp.inf, gains).max(1)
        stays = levels[0] <= lagrangian.low, levels[1] < lagrangian.high, earlier >= later
        return jnp.where(jnp.stack(stays) & (trials < count), trials, ends)

    # The rows end the cells on each piece's start, those before its end, and all on the piece.
    ends = lax.fori_loop(np.int32(0), np.int32(halvings), halve, jnp.ones((3, pieces), jnp.int32))
    ends = jnp.clip(ends, jnp.pad(ends[2, :-1], (1, 0), constant_values=1), ends[2])
    return jnp.pad(ends.T.ravel(), (1, 0), constant_values=1)


def _measured(tables: Tables, lagrangian: _Lagrangian, ends: Array) -> _Runs:
    inner = jnp.stack(_inner_runs(_sums(tables), ends)).reshape(len(_Runs._fields), -1, 3)
    (masses, weights, _), sums, zeros = tables.cells, _sums(tables), jnp.zeros(2)
    densities = weights / masses - sums.least
    is_chosen = argmax(lagrangian.gains(densities[:, None]))[1][:, None] == np.arange(len(inner[0]))
    outer = _Runs(masses, densities, densities, densities, zeros, zeros, sums.outer_weights, zeros)
    outer = jnp.where(is_chosen, jnp.stack(outer)[..., None], 0)
    return _Runs(*jnp.concatenate([outer[:, :1], inner.swapaxes(1, 2), outer[:, 1:]], 1))


def _inner_runs(sums: Sums, ends: Array) -> _Runs:
    """In the order of the cells, along one axis."""
    edges = at(sums.prefixes, ends, 1)
    crosses = jnp.diff(edges[-1])
    differences = jnp.diff(edges[:-1]) + crosses * sums.totals[:, None]
    masses, firsts, seconds, true_weights, true_firsts = differences
    first, last = at(sums.densities, jnp.stack([ends[:-1], jnp.maximum(ends[1:] - 1, ends[:-1])]))
    least, most = jnp.minimum(first, last), jnp.maximum(first, last)
    means = jnp.clip(jnp.where(masses > 0, firsts / masses, 0), least, most)
    scatters = jnp.clip(seconds - means * firsts, 0, masses * (most - means) * (means - least))
    noise = _ROUNDING * (abs(edges[2, :-1]) + abs(edges[2, 1:]) + crosses * sums.totals[2])
    true_scatters = true_firsts - means * true_weights
    return _Runs(masses, first, last, means, scatters, noise, true_weights, true_scatters)


def _paths(tables: Tables, mixture: Mixture) -> _Path:
    return jax.vmap(lambda row: _Path.of(tables, row))(mixture.rows)


def levels_of(tables: Tables, mixture: Mixture, cells: Array) -> Float[Array, "paths cells"]:
    """The level of each path on these cells."""

    def of_one(path: _Path) -> Array:
        lines = jnp.stack([path.levels, path.slopes, path.means])
        outer = jnp.where(path.masses > 0, lines, 0)[:, ::4].sum(2)
        lines = jnp.hstack(
            [outer[:, :1], lines[:, 1:4].swapaxes(1, 2).reshape(3, -1), outer[:, 1:]]
        )
        levels, slopes, means = at(lines, count_below(path.ends, cells), 1)
        return levels + slopes * (at(_sums(tables).densities, cells) - means)

    return jax.vmap(of_one)(_paths(tables, mixture))


def true_value(tables: Tables, mixture: Mixture) -> Float[Array, ""]:
    """What the mixture's law pays under φ itself, rather than under its polygon."""
    paths, shares = _paths(tables, mixture), mixture.shares
    # Where the paths part inside a cell, the higher level gets more than its share of the weight.
    cells = (total(shares[:, None] * paths.ends) + 1e-9).astype(jnp.int32)
    bulges = jnp.where(jnp.diff(cells, prepend=-1) > 0, at(_sums(tables).bulges, cells), 0)
    levels = levels_of(tables, mixture, cells)
    payoffs = tables.evaluate(levels)[0]
    rises = jnp.where(levels[:, None] > levels, payoffs[:, None] - payoffs, 0)
    parted = (shares[:, None, None] * shares[:, None] * rises * 4 * bulges).sum()
    return (shares * paths.true_payoff).sum() + parted
