"""The caller's problem, what is known of it while it is traced, and the route that this allows."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model import checks
from .._model.checks import Numbers, Rule
from .._model.distortions.base import AbstractDistortion
from .._model.facts.base import MOST_EXPECTATIONS, AbstractFact
from .._model.facts.conditions import Conditions, support
from .._model.facts.moment_space import feasible_law
from .._model.facts.moments import Moments
from .._model.function import sampled_growth
from .._model.law import Law
from .._model.precision import epsilon
from .._model.utilities.base import AbstractUtility
from .distances import OF_ORDER
from .tables import SUMMIT_DEGREE, Route

LINEAR_TOLERANCE, CURVED_TOLERANCE = 1e-6, 1e-4

RESOLUTIONS = {"crossings": 8192, "dual": 4096, "slow": 1024}
"""The default number of cells that stand for a curved φ. A cell is slow where the search branches,
and where it meets the hundreds of pieces of a curved U."""

TAIL_CELLS = 1.5
"""A grid that is made before U is seen has so many times the cells, to serve a jump anywhere."""

FEW_CONSTRAINTS = 4
"""Cutting planes alone do not find more multipliers to enough digits."""

MOST_REFINEMENT = 32
MOST_KNOTS, MOST_CORNERS = 256, 128

NARROW = 1e-7
"""A deviation or radius of 0 is solved as this share of the scale, for a one-sided derivative."""

MOST_ASSIGNMENTS = 4096
"""Beyond this many ways to place the atoms in U's regions, branching is faster than listing."""

FEW_EXPECTATIONS = 4
"""On a few cells, column generation is quicker than cutting planes for more."""

FEW_CELLS = 64
"""A reference with more points is searched as a continuous law is."""


class Partition(NamedTuple):
    """Everything that divides the quantile levels into cells."""

    distortion: AbstractDistortion
    quantile_levels: tuple[Float[Array, ""], ...]
    references: tuple[Law, ...]

    def corners(self) -> Float[Array, " corners"]:
        """The quantile levels at which φ, its density, a limit or a reference jumps, unsorted."""
        parts = [self.distortion.atoms()[0], self.distortion.breaks()]
        parts += [jnp.reshape(level, 1) for level in self.quantile_levels]
        for reference in self.references:
            ends = jnp.cumsum(reference.masses)
            parts.append(ends[:-1] / ends[-1])
        return jnp.concatenate(parts).astype(float)


class Layout(eqx.Module):
    """How to make many cells from the `Partition` alone, whatever U and the other facts are."""

    resolution: int = eqx.field(static=True, default=0)
    way: int = eqx.field(static=True, default=0)
    """For the continuous dual, 1 if φ's density rises and -1 if it falls. Otherwise it is 0."""
    has_sums: bool = eqx.field(static=True, default=False)


class Problem(eqx.Module):
    """`sign` is +1 for a worst case and -1 for a best case."""

    utility: AbstractUtility
    distortion: AbstractDistortion
    facts: AbstractFact
    sign: int = eqx.field(static=True)
    is_steep: bool = eqx.field(static=True, default=False)
    """Whether U seems to grow as fast as an odd top moment, which then cannot escape for free."""

    def rules(self) -> Iterator[Rule]:
        for part in (self.utility, self.distortion, self.facts):
            yield from part.rules()

    @property
    def known(self) -> Conditions:
        return self.facts._conditions()

    @property
    def moments(self) -> Moments | None:
        return next((fact for fact in self.facts._parts() if isinstance(fact, Moments)), None)

    @property
    def is_plain(self) -> bool:
        """Whether moments are all that is known."""
        return isinstance(self.facts, Moments)

    @property
    def limits(self) -> tuple[Array | None, Array | None]:
        return support(self.known)

    @property
    def functions(self) -> list[AbstractUtility]:
        """U, and then each function whose expectation is known."""
        return [self.utility, *(known.function for known in self.known.expectations)]

    @property
    def members(self) -> list[int]:
        """How many functions each of `functions` stands for. A strip has one for each strike."""
        return [1, *(len(known.ranges) for known in self.known.expectations)]

    @property
    def top_moment(self) -> int:
        """The highest moment that is given, or 0."""
        return 0 if self.moments is None else max([2, *self.moments.standardised()])

    @property
    def order(self) -> int:
        """The highest moment that constrains the law. On the whole line an odd one may not."""
        top = self.top_moment
        is_free = not (self.known.lowers or self.known.uppers or self.is_steep)
        is_free &= not any(function.is_curved for function in self.functions[1:])
        return top - 1 if top % 2 and is_free else top

    @property
    def has_intervals(self) -> bool:
        return self.moments is not None and self.moments.mean.ndim + self.moments.std.ndim > 0

    @property
    def is_curved(self) -> bool:
        return self.distortion.is_curved or any(function.is_curved for function in self.functions)

    @property
    def partition(self) -> Partition:
        known = self.known
        levels = tuple(quantile.level for quantile in known.quantiles)
        return Partition(self.distortion, levels, tuple(ball.reference for ball in known.balls))

    def corners(self) -> Float[Array, " corners"]:
        return self.partition.corners()

    def anchors(self) -> Float[Array, " anchors"]:
        """The losses at which something bends, jumps or ends, unsorted. U's knots come first."""
        parts = [function.kinks() for function in self.functions]
        parts += [function._jumps().thresholds for function in self.functions]
        parts += [jnp.reshape(limit, 1) for limit in self.limits if limit is not None]
        parts += [quantile.range for quantile in self.known.quantiles]
        return jnp.concatenate(parts).astype(float)

    def only_law(self) -> tuple[Array, Array, Array]:
        """The masses and levels of a law with the moments, and whether no other has them."""
        assert self.moments is not None
        moments, precision = self.moments, 64 * epsilon(self.moments)
        moments = jax.tree.map(lambda x: x.astype(float), moments)
        limits = (
            None if x is None else (x - moments.mean) / moments.std
            for x in (moments.lower, moments.upper)
        )
        shape = {power: x for power, x in moments.standardised().items() if power <= self.order}
        return feasible_law(shape, *limits, tolerance=precision)

    @property
    def favoured_place(self) -> Float[Array, " 2"]:
        """The widest deviation, at the mean that a rising U favours."""
        return jnp.array([self.sign > 0, 1], float)

    def locate(self, place: Float[Array, " 2"]) -> tuple[Array, Array]:
        """The mean and deviation at `place` in the unit square of the intervals of `moments`."""
        assert self.moments is not None
        mean, std = self.moments.mean, self.moments.std
        if mean.ndim:
            first, last = jnp.clip(mean, *self.limits)
            mean = first * (1 - place[0]) + last * place[0]
        if std.ndim:
            std = jnp.maximum(std[0], NARROW * std[1]) * (1 - place[1]) + std[1] * place[1]
        return jnp.asarray(mean), jnp.asarray(std)


def with_growth(problem: Problem) -> Problem:
    """`problem`, which knows whether it `is_steep`. A wrong guess leaves it uncertified."""
    top = problem.top_moment
    if top == problem.order or not problem.utility.is_curved:
        return problem
    return dataclasses.replace(problem, is_steep=sampled_growth(problem.utility) > top - 0.01)


class Options(eqx.Module):
    """The caller's options, and what the problem's concrete numbers allow."""

    tolerance: Float[Array, ""]
    max_steps: Float[Array, ""]
    resolution: int | None = eqx.field(static=True)
    refinement: int = eqx.field(static=True)
    """How many intervals one refinement of a curved function's mesh divides."""
    is_ordered: bool = eqx.field(static=True)
    may_cross: bool = eqx.field(static=True)
    may_be_single: bool = eqx.field(static=True)
    """Whether higher moments on their boundary, or a radius of 0, may leave a single law."""
    dtype: np.dtype = eqx.field(static=True)
    layout: Layout | None
    """Unless the cells are few, or follow the payoff."""


def choose_options(
    problem: Problem, tolerance: Numbers | None, max_steps: Numbers, resolution: int | None
) -> Options:
    is_ordered = _is_ordered(problem)
    may_cross = is_ordered and _may_cross(problem)
    if tolerance is None:
        has_lattice = is_ordered and not may_cross or problem.order > SUMMIT_DEGREE
        is_coarse = problem.is_curved or _points(problem) > FEW_CELLS and has_lattice
        tolerance = CURVED_TOLERANCE if is_coarse else LINEAR_TOLERANCE
    tolerance, max_steps = (
        checks.scalar("tolerance", tolerance),
        checks.scalar("max_steps", max_steps),
    )
    checks.enforce(
        "solver",
        (checks.positive("tolerance", tolerance), checks.nonnegative("max_steps", max_steps)),
    )
    if not (resolution is None or isinstance(resolution, int | np.integer)):
        raise ValueError(
            f"`resolution` must be a whole number, and not traced; got {resolution!r}."
        )
    refinement = 16
    if not checks.is_traced(tolerance) and any(
        function.is_curved for function in problem.functions
    ):
        # A parabola's error falls as the cube of its width.
        refinement *= 2 ** int(
            np.clip(np.ceil(np.log2(CURVED_TOLERANCE / tolerance) / 3 - 0.01), 0, 5)
        )
    settings = is_ordered, may_cross, _may_be_single(problem), np.dtype(jnp.result_type(float))
    layout = _layout(problem, is_ordered, resolution)
    return Options(tolerance, max_steps, resolution, refinement, *settings, layout)


def _layout(problem: Problem, is_ordered: bool, resolution: int | None) -> Layout | None:
    if not problem.distortion.is_curved:
        return Layout() if _points(problem) > FEW_CELLS else None
    if is_ordered or not _has_like_cells(problem):
        return None
    if resolution is None:
        resolution = int(TAIL_CELLS * RESOLUTIONS["slow" if problem.utility.is_curved else "dual"])
    _refuse_resolution(resolution)
    density, payoff = problem.distortion._trend(), problem.utility._trend().times(problem.sign)
    rises = payoff.never_falls if all(density) else density.never_falls
    # The trend of a curved U is only a guess, and prefix sums would rest a proof on it.
    has_sums = any(payoff) and not problem.utility.is_curved
    return Layout(int(resolution), 1 if rises else -1, has_sums)


def _has_like_cells(problem: Problem) -> bool:
    """Whether the facts are two moments and a few polylines, which treat every cell alike."""
    known = problem.known
    if problem.order != 2 or problem.has_intervals or known.balls or known.quantiles:
        return False
    if any(function.is_curved for function in problem.functions[1:]):
        return False
    return problem.order + sum(problem.members[1:]) <= FEW_CONSTRAINTS


def _points(problem: Problem) -> int:
    return sum(len(ball.reference.levels) for ball in problem.known.balls)


def _is_ordered(problem: Problem) -> bool:
    """Whether the order of the levels may bind, as far as the concrete numbers tell.

    It cannot if the density of φ is constant, or if it and the payoff run the same way.
    """
    density = problem.distortion._trend()
    if all(density) or not any(density):
        return not all(density)
    payoff = problem.utility._trend().times(problem.sign)
    return not any(ours and theirs for ours, theirs in zip(density, payoff, strict=True))


def _may_cross(problem: Problem) -> bool:
    """Whether the search over crossings could serve, if U has few enough regions."""
    known = problem.known
    if problem.utility.is_curved or known.expectations or known.quantiles:
        return False
    if problem.moments is None:
        suits = len(known.balls) == 1 and not problem.distortion.has_density
    else:
        suits = not known.balls and problem.order == 2 and not (known.lowers and known.uppers)
    return suits and problem.utility._trend().never_falls


def _is_linear(problem: Problem) -> bool:
    """Whether all is polylines and steps on a few cells, which makes the dual a linear program."""
    if problem.moments is not None or problem.is_curved or _points(problem) > FEW_CELLS:
        return False
    return all(OF_ORDER[ball.order].is_polyline for ball in problem.known.balls)


def _has_strip(problem: Problem) -> bool:
    is_fine = problem.distortion.is_curved or _points(problem) > FEW_CELLS
    return sum(problem.members[1:]) > (MOST_EXPECTATIONS if is_fine else FEW_EXPECTATIONS)


def _may_be_single(problem: Problem) -> bool:
    if problem.is_plain and problem.order > 2 and not problem.has_intervals:
        if checks.is_traced(problem.facts):
            return True
        with np.errstate(all="ignore"):
            given = dataclasses.replace(problem, facts=jax.tree.map(np.asarray, problem.facts))
            return (
                given.moments is not None
                and bool(given.moments.std > 0)
                and bool(given.only_law()[2])
            )
    return any(
        checks.is_traced(ball.radius) or np.asarray(ball.radius) == 0
        for ball in problem.known.balls
    )


def choose_route(problem: Problem, options: Options) -> tuple[Route, int]:
    """The route, and the resolution on it. Refuses what is too large."""
    distortion, utility = problem.distortion, problem.utility
    knots, jumps = len(utility.kinks()), len(utility._jumps().inclusive)
    atoms = len(distortion.atoms()[0])
    route = Route(
        is_ordered=options.is_ordered, is_fine=distortion.is_curved or _points(problem) > FEW_CELLS
    )
    if options.may_cross:
        sloped = utility._sloped()
        regions = min(sloped + 1 + jumps * (1 + (sloped > 0)), knots + 2 * jumps + 1)
        if (
            utility.bends is not None
            and sloped == 1
            and all(problem.sign * b < 0 for b in utility.bends)
        ):
            regions = 1
        is_listed = math.comb(atoms + regions - 1, atoms) <= MOST_ASSIGNMENTS
        has_one_crossing = regions <= 2 and not jumps
        is_served = has_one_crossing if distortion.has_density else is_listed
        if is_served:
            route = Route(regions, False, route.is_fine, distortion.has_density, problem.sign < 0)
    if not route.regions:
        route = route._replace(is_linear=_is_linear(problem), has_strip=_has_strip(problem))
    route = route._replace(is_continuous=options.layout is not None and options.layout.way != 0)
    is_slow = route.is_ordered or utility.is_curved
    kind = "slow" if is_slow else "dual"
    default = RESOLUTIONS["crossings" if route.regions else kind]
    resolution = default if options.resolution is None else int(options.resolution)
    refuse_too_large(problem, resolution)
    return route, resolution


def refuse_too_large(problem: Problem, resolution: int) -> None:
    corners = len(problem.distortion.atoms()[0]) + len(problem.distortion.breaks())
    named = sum(len(f.kinks()) + len(f._jumps().inclusive) for f in problem.functions)
    if named > MOST_KNOTS or corners > MOST_CORNERS:
        raise ValueError(
            f"The utilities may have at most {MOST_KNOTS} knots and jumps and the distortion "
            f"{MOST_CORNERS} atoms and breaks; got {named} and {corners}. Merge some, or "
            "use a `Custom` function."
        )
    _refuse_resolution(resolution)


def _refuse_resolution(resolution: int) -> None:
    most = MOST_REFINEMENT * max(RESOLUTIONS.values())
    if not 16 <= resolution <= most:
        raise ValueError(
            f"`resolution` must be a whole number from 16 to {most}; got {resolution}."
        )
