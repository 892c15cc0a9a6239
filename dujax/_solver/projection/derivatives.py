"""Attach derivatives to the route's solution. Nothing is differentiated through the search.

The value's tangent is the Lagrangian's. That of the law and the prices solves the linearised
stationarity system, whose Hessian is diagonal in the steps' levels. Both rules are written in terms
of the solution itself, so they hold at every order and in both modes.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.deferred import deferred
from ..._jax.promotion import standard_promotion
from ..arrays import Tree, at
from ..derivatives.implicit import Answer
from ..problem import Problem
from ..tuning import Projection
from .lagrangian import Shift, Structure


@eqx.filter_custom_jvp
def attach(problem: Problem, structure: Structure, answer: Answer) -> Answer:
    """`answer`, as a function of `problem`."""
    return answer


@attach.def_jvp
@standard_promotion
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    problem, structure, answer = primals
    shift = _stationary(problem, structure)
    value = _tangent(lambda problem: structure.value(problem, shift), problem, tangents[0])
    tangent = deferred(_law_tangent, answer, problem, structure, tangents[0])
    return attach(problem, structure, answer), tangent._replace(value=value)


def _law_tangent(problem: Problem, structure: Structure, direction: Problem) -> Answer:
    def answer(problem: Problem) -> Answer:
        cells, stated = structure.moved(problem)[0], structure.stated(problem)
        shift = _stationary(problem, structure)
        return structure.answer(problem, cells, stated, shift, jnp.zeros_like(structure.whole))

    return _tangent(answer, problem, direction)


def _tangent(fn: Callable[[Problem], Tree], problem: Problem, direction: Problem) -> Tree:
    """The derivative of `fn` along `direction`, with arrays of zeros where it has none."""
    result, tangent = eqx.filter_jvp(fn, (problem,), (direction,))
    return jax.tree.map(lambda r, t: jnp.zeros_like(r) if t is None else t, result, tangent)


@eqx.filter_custom_jvp
def _stationary(problem: Problem, structure: Structure) -> Shift:
    """The shift that keeps the structure stationary: zero, but with a derivative."""
    return structure.no_shift()


@_stationary.def_jvp
@standard_promotion
def _stationary_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Shift, Shift]:
    problem, structure = primals
    shift = _stationary(problem, structure)

    def on_cells(of_steps: Shift) -> Shift:
        return of_steps._replace(levels=at(of_steps.levels, structure.steps))

    def gradient(problem: Problem, of_steps: Shift) -> Shift:
        cells, stated = structure.moved(problem)[0], structure.stated(problem)

        def lagrangian(of_steps: Shift) -> Array:
            further = jax.tree.map(jnp.add, shift, on_cells(of_steps))
            return structure.lagrangian(problem, cells, stated, further)

        return jax.grad(lagrangian)(of_steps)

    rest = structure.no_shift()
    push = _tangent(lambda problem: gradient(problem, rest), problem, tangents[0])
    hessian = jax.linearize(lambda of_steps: gradient(problem, of_steps), rest)[1]
    return shift, on_cells(_response(structure, hessian, push))


def _response(structure: Structure, hessian: Callable[[Shift], Shift], push: Shift) -> Shift:
    """The shift of the steps that cancels `push`. It exists even if the optimum is not unique."""
    dtype, count = structure.levels.dtype, len(structure.multipliers)
    small = float(jnp.finfo(dtype).eps) ** 0.5
    basis = jnp.eye(count + 1, dtype=dtype)
    columns = jax.vmap(hessian)(Shift(basis[:, :1] + structure.no_shift().levels, basis[:, 1:]))
    free = jnp.where(structure.pins < 0, structure.cells.masses, 0)
    masses = jax.ops.segment_sum(free, structure.steps, len(free), indices_are_sorted=True)
    curvature = jnp.where(structure.is_flat, 0, -columns.levels[0])
    coupling = columns.levels[1:]
    # Dividing by the masses first keeps the derivative from squaring a tiny one.
    masses = jnp.where(masses > 0, masses, jnp.inf)
    stiffness = jnp.where(structure.is_flat | (masses == jnp.inf), small, curvature / masses)
    give = coupling / masses / stiffness
    schur = (coupling[:, None] * give).sum(-1)
    sizes = jnp.where(jnp.diagonal(schur) > 0, jnp.diagonal(schur), jnp.inf) ** -0.5
    sizes = jax.lax.stop_gradient(sizes)
    inverse = jnp.linalg.inv(sizes[:, None] * schur * sizes + small * jnp.eye(count, dtype=dtype))

    def solve(left: Shift) -> Shift:
        unmet = left.multipliers + (give * left.levels).sum(1)
        prices = -sizes * (inverse * (sizes * unmet)).sum(1)
        return Shift((left.levels / masses) / stiffness + _combined(prices, give), prices)

    def left_by(move: Shift) -> Shift:
        levels = push.levels - curvature * move.levels + _combined(move.multipliers, coupling)
        return Shift(levels, push.multipliers + (coupling * move.levels).sum(1))

    move = solve(push)
    for _ in range(Projection.REFINEMENTS):
        move = jax.tree.map(jnp.add, move, solve(left_by(move)))
    return move


def _combined(factors: Array, rows: Array) -> Array:
    return (factors[:, None] * rows).sum(0)
