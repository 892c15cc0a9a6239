"""The rules and the ladder over many lanes, in batches of a few fixed sizes."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._decisions import LeastDecision
from .._model.moments import Moments
from ._contract import Contract, with_budget
from ._failures import raise_if
from ._ladder import Ladder, ladder_at
from ._rules import Levels, Scalar, least_at_levels, least_robust

T = TypeVar("T")

# Sizes are powers of two between these, so that most runs find their compilation in the cache.
_SMALLEST, _LARGEST = 64, 1024


def robust_batch(
    contract: Contract, budgets: np.ndarray, moments: Moments
) -> tuple[LeastDecision, np.ndarray]:
    """`least_robust` for each lane's budget and moments, and whether all its solves were certified.

    One compiled search tells both: it first refuses uncertified solves, and is run again only if
    it met one. Solving at the answers to ask would cost a second compilation.
    """
    found = _batched(_robust, contract, budgets, moments, np.full(len(budgets), True))
    certified = np.isfinite(found.decision)
    if not certified.all():
        found = _batched(_robust, contract, budgets, moments, certified)
    raise_if(found, ~np.isfinite(found.decision))
    return found, certified


def levels_batch(contract: Contract, budgets: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`least_at_levels` for each lane's budget and levels."""
    return np.asarray(_batched(_at_levels, contract, budgets, levels))


def ladder_batch(contract: Contract, moments: Moments, capacities: np.ndarray) -> Ladder:
    """The ladder for each lane's moments and capacity."""
    return _batched(ladder_at, contract, moments, capacities)


def take(tree: T, index: Any) -> T:
    """The same lanes of every leaf."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def repeat(tree: T, count: int) -> T:
    """So many equal lanes."""
    return take(stack([tree]), np.zeros(count, int))


def stack(trees: list[T]) -> T:
    """One tree with a lane for each of these."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(trees))


def _robust(
    contract: Contract, budget: Scalar, moments: Moments, exact: jax.Array
) -> LeastDecision:
    return least_robust(with_budget(contract, budget), moments, exact)


def _at_levels(contract: Contract, budget: Scalar, levels: Levels) -> Scalar:
    return least_at_levels(with_budget(contract, budget), levels)


def _batched(function: Callable[..., T], contract: Contract, *lanes: Any) -> T:
    """`function(contract, *lane)` for each lane along the first axis, as NumPy arrays."""
    count = len(jax.tree.leaves(lanes)[0])
    size = int(np.clip(1 << (count - 1).bit_length(), _SMALLEST, _LARGEST))
    parts = []
    for start in range(0, count, size):
        padded = np.minimum(np.arange(start, start + size), count - 1)
        parts.append(jax.device_get(_mapped(function, contract, take(lanes, padded))))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


@eqx.filter_jit
def _mapped(function: Callable[..., T], contract: Contract, lanes: tuple[Any, ...]) -> T:
    return jax.vmap(lambda lane: function(contract, *lane))(lanes)
