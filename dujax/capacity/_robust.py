"""The least capacity whose worst-case credit, over a set of loads, is within the budget.

The search and the solver are imported where they are traced, which a stored program never is.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.promotion import standard_promotion
from .._model.precision import epsilon, namespace
from .._model.solution import Solution
from ._arrays import floats, stack, take
from ._contract import Contract, with_budget
from ._credit import Credit, credit_table
from ._levels import ROUNDINGS, Amounts, Levels, credit_owed, least_at_levels, rounding
from ._programs import is_staged, prepare, program
from ._progress import progress
from ._sets import (
    LoadSet,
    ceilings,
    has_higher_moments,
    has_two_moments,
    search_rtol,
    spread,
    trimmed,
)

Scalar = Float[Array, ""]

_HIGHER_MOMENT_STEPS = 200
"""Further steps mostly go to the last digits of a bound, and a search makes dozens of solves."""

_STEP_WIDTH = 1e-10
"""A level nearer to a step than this share of its size may be past it, for the solver."""

_QUICK_SEARCHES = 64
"""A search on two moments takes a tenth as long as a call from Python, so a call makes so many."""


class Least(NamedTuple):
    """A least capacity, which is not finite if the search failed, and its derivative in budget."""

    capacity: Scalar
    price: Scalar
    on_plateau: Bool[Array, ""]


def least_robust(contract: Contract, loads: LoadSet) -> Least:
    """The least capacity for every load in the set."""
    enough = least_at_levels(contract, ceilings(contract, loads))
    searched = trimmed(contract, loads)
    if is_staged(contract, loads):
        found = _search_below((contract, searched), enough)
    else:
        budgets, places = np.reshape(contract.budget, 1), np.zeros(1, int)
        found = take(search_each(contract, budgets, stack([searched]), places), 0)
    return capped(floats(found), enough, search_rtol(loads))


@eqx.filter_custom_jvp
def _search_below(inputs: tuple[Contract, LoadSet], enough: Scalar) -> Least:
    """`_search`, with no derivative at a jump that is not the answer, since that may be NaN."""
    return _search(*inputs, np.False_)


@_search_below.def_jvp
@standard_promotion
def _search_below_jvp(
    primals: tuple[Any, Scalar], tangents: tuple[Any, Any]
) -> tuple[Least, Least]:
    (inputs, enough), moves = primals, tangents[0]
    is_moving = jax.tree.map(lambda move: move is not None, moves, is_leaf=lambda x: x is None)
    numbers, rest = eqx.partition(inputs, is_moving, is_leaf=lambda x: x is None)

    def search(numbers: Any) -> Least:
        contract, loads = eqx.combine(numbers, rest)
        return _search(contract, loads, np.False_)

    found, linear = jax.linearize(search, numbers)
    is_used = (found.capacity < enough * (1 - search_rtol(inputs[1]))) | (found.price != 0)
    return found, linear(jax.tree.map(lambda move: jnp.where(is_used, move, 0), moves))


def search_each(
    contract: Contract,
    budgets: Float[np.ndarray, " searches"],
    sets: LoadSet,
    places: Int[np.ndarray, " searches"],
    *,
    exact: bool = False,
    label: str = "",
) -> Least:
    """`least_robust` before it is `capped`, for each budget and its place in the stacked `sets`.

    A plan, a frontier and a backtest all run the one program, whatever their numbers of searches.
    With `exact`, a search fails as soon as an uncertified solve could be on either side of the
    budget. An answer is then the least, and not only safe.
    """
    size = _searches_per_call(sets)
    parts = []
    for start in progress(range(0, len(budgets), size), label):
        count = min(size, len(budgets) - start)
        rows = start + np.minimum(np.arange(size), count - 1)
        inputs = budgets[rows], take(sets, places[rows]), np.int32(count), np.bool_(exact)
        parts.append(take(_search_in_turn(contract, *inputs), np.s_[:count]))
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def prepare_search(
    contract: Contract, budgets: Float[np.ndarray, " budgets"], loads: LoadSet
) -> None:
    """Starts compiling the program that `search_each` runs on sets like this one."""
    rows = np.zeros(_searches_per_call(loads), int)
    sets = take(stack([loads]), rows)
    prepare(_search_in_turn, contract, budgets[rows], sets, np.int32(0), np.False_)


def _searches_per_call(loads: LoadSet) -> int:
    return _QUICK_SEARCHES if has_two_moments(loads) else 1


@program
def _search_in_turn(contract: Contract, budgets: Any, sets: Any, count: Any, exact: Any) -> Least:
    """The first `count` searches. Under `vmap` they would all wait for the slowest."""

    def search_next(row: Array, found: Least) -> Least:
        loads = jax.tree.map(lambda leaf: leaf[row], sets)
        one = _search(with_budget(contract, budgets[row]), loads, exact)
        return jax.tree.map(lambda column, value: column.at[row].set(value), found, one)

    blank = jnp.zeros_like(budgets)
    return jax.lax.fori_loop(0, count, search_next, Least(blank, blank, blank.astype(bool)))


@program
def _search(contract: Contract, loads: LoadSet, exact: Bool[ArrayLike, ""]) -> Least:
    from .._decisions import least_decision

    upper = _ample_capacity(contract, ceilings(contract, loads))
    arguments, rtol = (contract, loads, exact), search_rtol(loads)
    found = least_decision(
        _worst_credit, contract.budget, 0.0, upper, args=arguments, rtol=rtol, throw=False
    )
    return Least(found.decision, found.price, found.on_plateau)


def capped(found: Least, enough: Amounts, rtol: float) -> Least:
    """The search errs on the high side, but what the ceilings need is always `enough`."""
    is_above = (found.capacity >= enough * (1 - rtol)) & (found.capacity < np.inf)
    return found._replace(capacity=namespace(found, enough).where(is_above, enough, found.capacity))


def solve(contract: Contract, loads: LoadSet, capacity: Scalar) -> tuple[Scalar, Solution]:
    """The worst-case credit to plan against, and the solve behind it.

    An uncertified value may be too low, so the lesser of two proven bounds takes its place: the
    solver's and that of the ceilings.
    """
    from .._solver.api import MAX_STEPS, worst_case

    served, highest = contract.load_per_unit * capacity, ceilings(contract, loads)
    credit = _clear_of_ceilings(Credit.of(contract.credit), highest, served, spread(loads))
    steps = _HIGHER_MOMENT_STEPS if has_higher_moments(loads) else MAX_STEPS
    solution = worst_case(
        credit.shift(served), contract.reported, loads, throw=False, max_steps=steps
    )
    at_ceilings = credit_owed(contract, highest, capacity)
    proven = jnp.where(solution.certified, solution.value, solution.bound)
    is_tighter = at_ceilings + noise(contract, loads, highest) < proven
    return jnp.where(is_tighter, at_ceilings, proven), solution


def _clear_of_ceilings(credit: Credit, highest: Levels, served: Scalar, unit: Scalar) -> Credit:
    """The credit, with each step that a ceiling only touches moved out of the solver's reach.

    No load passes such a step, but to the solver a step has a width. Least capacities lie there.
    """
    thresholds, sizes = credit.table.thresholds, (abs(highest) + served)[:, None]
    gaps, blur = highest[:, None] - served - thresholds, ROUNDINGS * epsilon(sizes) * sizes
    width = 2 * blur + _STEP_WIDTH * (sizes + unit)
    moves = jnp.where((gaps <= blur) & (gaps > -width), width, 0).max(axis=0)
    moved = thresholds + jax.lax.stop_gradient(moves)
    return Credit(credit.table._replace(thresholds=moved), credit.is_open)


def noise(contract: Contract, loads: LoadSet, levels: Levels) -> Scalar:
    """How far a worst-case credit near the budget may be off, for a worst load at these levels."""
    return rounding(contract, levels) + search_rtol(loads) * contract.budget


def _worst_credit(capacity: Scalar, contract: Contract, loads: LoadSet, exact: Array) -> Scalar:
    credit, solution = solve(contract, loads, capacity)
    settled = solution.certified | (solution.value > contract.budget) | (credit <= contract.budget)
    return jnp.where(exact & ~settled, jnp.nan, credit)


def _ample_capacity(contract: Contract, levels: Levels) -> Scalar:
    """A capacity that leaves all the levels well below the first edge, whatever the rounding."""
    edges, highest = credit_table(contract.credit).edges, jnp.max(levels)
    first, last = edges.min(), edges.max()
    margin = (jnp.abs(highest) + jnp.abs(first) + (last - first)) / 16
    ample = (jnp.maximum(highest - first, 0) + margin) / contract.load_per_unit
    return jax.lax.stop_gradient(ample)
