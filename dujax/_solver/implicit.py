"""Derivatives of a solution, by implicit differentiation of its stationarity system.

Nothing is differentiated through the search. The value's tangent is the Lagrangian's (the envelope
theorem), which needs no linear solve. The law's tangent solves the linearised system. Both rules
are written in terms of the solution itself, so they hold at every order and in both modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .staircase import Tree
from .standard import Problem, substitute
from .stationarity import Point, Shift, System


class Answer(NamedTuple):
    """The differentiable part of a solution, in the caller's units."""

    value: Float[Array, ""]
    masses: Float[Array, " steps"]
    levels: Float[Array, " steps"]
    multipliers: Float[Array, " moments"]


def in_callers_units(problem: Problem, system: System, point: Point, value: Array) -> Answer:
    """`value` is passed through, and the rest is converted."""
    sign, (masses, levels) = problem.sign, point.law
    mean, std = system.frame(problem, point.place)
    # Padding follows the last real step, so that the levels stay sorted as they move.
    real = system.point.law.masses > 0
    levels = jnp.where(real, levels, levels[real.sum() - 1])
    prices = sign * system.scale * substitute(point.multipliers, -sign * mean / std, sign / std)
    prices = jnp.pad(prices, (0, max([2, *problem.moments.standardised()]) - problem.order))
    losses = mean + sign * (std - system.widening) * levels
    return Answer(value, masses[::sign], losses[::sign], prices)


@eqx.filter_custom_jvp
def attach(problem: Problem, system: System, answer: Answer) -> Answer:
    """`answer`, as a function of `problem`."""
    return answer


@attach.def_jvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    problem, system, answer = primals
    shift = _stationary(problem, system)

    def value(problem: Problem) -> Array:
        return problem.sign * system.scale * system.lagrangian(problem, shift)

    # Reverse mode then keeps nothing for the law, which most callers never differentiate.
    @eqx.filter_checkpoint
    def describe(problem: Problem, system: System) -> Answer:
        point = system.shifted(problem, _stationary(problem, system))
        return in_callers_units(problem, system, point, jnp.zeros_like(answer.value))

    tangent = _tangent(lambda problem: describe(problem, system), problem, tangents[0])
    tangent = tangent._replace(value=_tangent(value, problem, tangents[0]))
    return attach(problem, system, answer), tangent


def _tangent(fn: Callable[[Problem], Tree], problem: Problem, direction: Problem) -> Tree:
    """The derivative of `fn` along `direction`, with arrays of zeros where it has none."""
    result, tangent = eqx.filter_jvp(fn, (problem,), (direction,))
    return jax.tree.map(lambda r, t: jnp.zeros_like(r) if t is None else t, result, tangent)


@eqx.filter_custom_jvp
def _stationary(problem: Problem, system: System) -> Shift:
    """The shift that keeps the system stationary: zero, but with a derivative."""
    return system.no_shift(problem)


@_stationary.def_jvp
def _stationary_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Shift, Shift]:
    problem, system = primals
    shift = _stationary(problem, system)
    gradient = jax.grad(system.lagrangian, argnums=1)
    push = _tangent(lambda problem: gradient(problem, shift), problem, tangents[0])
    push = jax.tree.map(jnp.negative, push)
    # Regularising by √ε balances its bias against rounding; one refinement removes most of both.
    small = float(jnp.finfo(system.scale.dtype).eps) ** 0.5
    _, hessian, inverse = system.linearised(
        problem, lambda at: gradient(problem, at), shift, small, small
    )
    rough = inverse(push)
    correction = inverse(jax.tree.map(jnp.subtract, push, hessian(rough)))
    return shift, jax.tree.map(jnp.add, rough, correction)
