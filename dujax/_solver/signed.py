"""What the general search can take of a distortion that may have negative weights.

Its proofs need every weight to be at least 0. Many sums and differences have no negative weight
after all, which a rule checks. And if U is affine and the mean is known, E[U] is a constant, so a
multiple of the expectation can be added to φ, which lifts any density that is bounded below.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import _jax
from .._jax.tracers import without_derivative
from .._model.checks import Rule, is_traced
from .._model.current import current
from .._model.distortions.base import AbstractDistortion, AbstractWeighted, Combination
from .._model.distortions.linear import Expectation
from .._model.facts.base import AbstractFact
from .._model.facts.expectations import AbsoluteMoment, Mean
from .._model.facts.moments import Moments
from .._model.precision import namespace
from .._model.solution import Solution
from .._model.trend import Trend
from .problem import Problem

_PROBES = 1 / (1 + np.exp(np.linspace(0, 14, 1024)))
"""The masses from each end at which a density is read, besides those next to its breaks."""

_DEEP = np.array([1e-12, 1e-30])
"""At these it shows whether it is bounded."""

_ROUNDINGS = 64
"""A density that is negative by this many roundings of its terms is 0."""

_MARGIN = 1.01
"""The lift exceeds the lowest density that was seen, to cover what lies between the probes."""

_CURE = (
    "Negative weights can be solved for an affine utility such as `Identity()`: with a ball of "
    "order 2, two limits, or a mean and a deviation with at most one limit; and, if no atom is "
    "negative and the density is bounded below, with any facts that fix the mean"
)
_NEGATIVE = (
    "the distortion has a negative weight, and the search that this utility and these facts need "
    f"is proved only for weights of at least 0. {_CURE}"
)
_CANCELS = (
    "the terms of the distortion cancel at an end, so the weight of a far tail cannot be read. "
    "Write it without the terms that cancel"
)


class _Survey(NamedTuple):
    lowest: Float[Array, ""]
    """The least density, away from the far tails."""
    is_nonnegative: Bool[Array, ""]
    cancels: Bool[Array, " 2"]
    """Whether the terms' densities cancel at each end."""
    is_steep: Bool[Array, " 2"]
    """Whether some term's density grows without limit there."""


def _survey(distortion: AbstractDistortion) -> _Survey:
    distortion = without_derivative(distortion)
    edges = jnp.sort(jnp.pad(distortion.breaks(), 1, constant_values=(0, 1)).astype(float))
    levels = (edges[:-1] + jnp.diff(edges) * np.array([[1e-3], [0.5], [0.999]])).ravel()
    fixed = np.append(_DEEP, _PROBES)
    masses = jnp.concatenate([jnp.repeat(fixed, 2), jnp.minimum(levels, 1 - levels)])
    is_upper = jnp.append(np.tile([False, True], len(fixed)), levels > 0.5)

    def density(term: AbstractDistortion) -> Array:
        weigh = functools.partial(term._from_end, is_upper=is_upper)
        return jax.jvp(weigh, (masses,), (jnp.ones_like(masses),))[1]

    terms = jnp.stack([factor * density(term) for factor, term in distortion._terms()])
    # On a break itself, the terms need not agree on which side they are read.
    own = jnp.where(is_upper, 1 - edges[:, None], edges[:, None])
    terms = jnp.where((masses == own).any(0), 0, terms)
    net, sizes = terms.sum(0), abs(terms).sum(0)
    eps = max(jnp.finfo(x.dtype).eps for x in [net, *jax.tree.leaves(_numbers(distortion))])
    noise, deep = _ROUNDINGS * eps * sizes, 2 * len(_DEEP)
    return _Survey(
        net[deep:].min(),
        (net >= -noise).all() & (distortion.atoms()[1] >= 0).all(),
        (net < noise)[deep - 2 : deep],
        sizes[deep - 2 : deep] > _MARGIN * sizes[:2],
    )


def _numbers(distortion: AbstractDistortion) -> AbstractDistortion:
    return eqx.filter(distortion, eqx.is_inexact_array)


def _surveyed(distortion: AbstractDistortion) -> _Survey:
    """Concrete numbers are read at once, so that a refusal comes while `jit` is still tracing."""
    distortion = current(distortion)
    if is_traced(distortion):
        return _jax.call(_survey, distortion)
    with jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, _jax.call(_survey, distortion))


class _Unsigned(AbstractWeighted):
    """A distortion plus a multiple of the expectation, with the rule that no weight is negative."""

    parts: tuple[AbstractDistortion, ...]
    weights: tuple[Float[Array, ""], ...]
    is_valid: Bool[Array, " 2"]

    def rules(self) -> Iterator[Rule]:
        yield from self.parts[0].rules()
        yield Rule(self.is_valid[0], _NEGATIVE)
        yield Rule(self.is_valid[1], _CANCELS)

    @property
    def _is_signed(self) -> bool:
        return False

    def _trend(self) -> Trend:
        return self.parts[0]._trend()


def unsigned(problem: Problem) -> tuple[Problem, Callable[[Solution], Solution]]:
    """A problem with no negative weight, and the way from its solution to that of `problem`."""
    utility, distortion, one = problem.utility, problem.distortion, np.ones(())
    stating = [part for part in problem.facts._parts() if _stated_mean(part) is not None]
    if not (current(utility)._is_affine and stating):
        checked = _checked((distortion,), (one,), utility.is_curved)
        return Problem(utility, checked, problem.facts, problem.sign), lambda solution: solution

    lowest = _surveyed(distortion).lowest
    lift = namespace(lowest).asarray(-_MARGIN * lowest * (lowest < 0))
    at_mean = utility(_stated_mean(stating[0]))
    lifted = _checked((distortion, Expectation()), (one, lift), False)

    def restore(solution: Solution) -> Solution:
        dtype = solution.value.dtype
        base = (at_mean * distortion(1.0)).astype(dtype)
        base = jnp.where(jnp.isfinite(solution.value), base, lax.stop_gradient(base))
        value = solution.value + base
        margin = 2 * jnp.finfo(dtype).eps * lax.stop_gradient(abs(base))
        added = (lift * utility.pieces().slopes[0]).astype(dtype)
        multipliers, prices = solution.multipliers, list(solution.prices)
        place = next(i for i, part in enumerate(problem.facts._parts()) if part is stating[0])
        if isinstance(stating[0], Moments):
            multipliers = prices[place] = multipliers.at[0].add(-added)
        elif isinstance(stating[0], Mean):
            prices[place] -= added
        bound = solution.bound + base + problem.sign * margin
        changes = dict(value=value, bound=bound, multipliers=multipliers, prices=tuple(prices))
        return dataclasses.replace(solution, **changes)

    return Problem(utility - at_mean, lifted, problem.facts, problem.sign), restore


def _checked(parts: tuple, weights: tuple, is_curved: bool) -> _Unsigned:
    """A tail that cancels matters if U may grow faster than a line, or the tail is heavy."""
    found = _surveyed(Combination(parts, weights))
    is_readable = ~(found.cancels & (found.is_steep | is_curved)).any()
    is_valid = namespace(found).stack([found.is_nonnegative, is_readable])
    if not is_traced(is_valid) and not is_valid.all():
        raise ValueError(f"dujax: {_CANCELS if is_valid[0] else _NEGATIVE}.")
    return _Unsigned(parts, weights, is_valid)


def _stated_mean(fact: AbstractFact) -> Array | None:
    """The mean, if this fact gives it as one number."""
    if isinstance(fact, Moments | AbsoluteMoment) and not fact.mean.ndim:
        return fact.mean
    return fact.value if isinstance(fact, Mean) and not fact.value.ndim else None
