"""Hold a derivative, or a solution's prices, against differences of certified values."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import dujax
from dujax import facts

MOVES = 64
"""How many random numbers move the facts of one problem."""

OFFSETS = np.array([-1, -0.1, 0.1, 1])
"""In steps."""


def moved(known: Any, moves: Any) -> Any:
    """The facts with each number that has a price moved, by a share of its size or of a tenth."""
    parts = [_moved(fact, jnp.roll(moves, -7 * i)) for i, fact in enumerate(known._parts())]
    return functools.reduce(operator.and_, parts)


def _moved(fact: Any, moves: Any) -> Any:
    if isinstance(fact, facts.Quotes):
        shifts = 0.1 * moves[: len(fact.strikes)]
        return facts.Quotes(fact.strikes, fact.low + shifts, fact.high + shifts)
    names = {
        dujax.Moments: ("mean", "std"),
        facts.Support: ("lower", "upper"),
        facts.Wasserstein: ("radius",),
    }
    for name, move in zip(names.get(type(fact), ("value",)), moves, strict=False):
        if (number := getattr(fact, name)) is not None:
            size = number if name == "radius" else 0.1 + abs(jnp.max(number))
            fact = eqx.tree_at(operator.attrgetter(name), fact, number + size * move)
    return fact


def by_prices(known: Any, moves: Any, prices: tuple[Any, ...]) -> Any:
    """The rate at which `prices` say that the value changes as the facts are `moved`."""
    rates = jax.jvp(lambda moves: _priced(moved(known, moves)), (0 * moves,), (moves,))[1]
    return sum((price * rate).sum() for price, rate in zip(prices, rates, strict=True))


def _priced(known: Any) -> list[Any]:
    """The numbers of each fact to which its price refers."""

    def of(fact: Any) -> Any:
        if isinstance(fact, dujax.Moments):
            return _raw_moments(fact)
        if isinstance(fact, facts.Support):
            return jnp.array([0.0 if x is None else x for x in (fact.lower, fact.upper)])
        if isinstance(fact, facts.Quotes):
            return fact.low
        return fact.radius if isinstance(fact, facts.Wasserstein) else jnp.max(fact.value)

    return [of(fact) for fact in known._parts()]


def _raw_moments(known: dujax.Moments) -> Any:
    shape = {0: 1.0, 1: 0.0, 2: 1.0} | known.standardised()

    def raw(power: int) -> Any:
        return sum(
            math.comb(power, k) * known.mean ** (power - k) * known.std**k * shape[k]
            for k in range(power + 1)
        )

    return jnp.stack([raw(power) for power in range(1, len(shape))])


def is_outside(
    slopes: np.ndarray,
    around: Callable[[np.ndarray], Any],
    base: Any,
    step: float,
    error: float,
    rounding: Any = 0.0,
) -> np.ndarray:
    """Which slopes lie beyond all their one-sided differences, for a long step and a short one.

    `around` solves at each of some offsets. At a kink, any slope between the two sides is right. A
    slope may be off by `error` times its own size and the answer's, and by what the gaps allow.
    Where the answer is 0, that leaves only its `rounding`.
    """
    outside = np.isfinite(slopes) & np.isfinite(base.value) & base.certified
    # Two kinks within one step can hide a slope, so a suspect is tried again more closely.
    for length in (step, step / 30):
        if not outside.any():
            break
        near = around(length * OFFSETS)
        with np.errstate(invalid="ignore"):
            differences = (near.value - base.value) / (length * OFFSETS[:, None])
            gaps = np.maximum((near.bound - near.value).max(0), base.bound - base.value)
            slack = error * (np.fmax(base.size, abs(base.value)) + abs(slopes)) + 2 * gaps / step
            slack += rounding
            is_among = (slopes >= differences.min(0) - slack) & (
                slopes <= differences.max(0) + slack
            )
        outside &= near.certified.all(0) & np.isfinite(differences).all(0) & ~is_among
    return outside
