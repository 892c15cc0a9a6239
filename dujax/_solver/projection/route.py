"""Which problems the projection solves, and its stages."""

from collections.abc import Callable

import numpy as np

from ..._jax.sealed import Caller
from ..._model.checks import Numbers
from ..._model.facts.expectations import Mean, Quantile, Support
from ..._model.facts.moments import Moments
from ..._model.facts.wasserstein import Wasserstein
from ..conclude import Outcome
from ..problem import (
    CURVED_TOLERANCE,
    LINEAR_TOLERANCE,
    Problem,
    choose_options,
    refuse_too_large,
)
from ..tuning import ProjectionGrid
from .conclude import conclude
from .describe import Settings, describe
from .search import search

_MANY_CELLS = 2000
"""A search over more cells repays the compiler's optimiser in its first call."""


def serves(problem: Problem) -> bool:
    """Whether the problem is convex in q, with some fact that keeps q within a distance."""
    parts, known = problem.facts._parts(), problem.known
    kinds = Moments | Mean | Support | Quantile | Wasserstein
    if not (problem.utility._is_affine and all(isinstance(part, kinds) for part in parts)):
        return False
    if any(ball.order != 2 for ball in known.balls):
        return False
    is_enclosed = bool(known.lowers and known.uppers)
    if problem.moments is None:
        has_mean = any(isinstance(part, Mean) and not part.value.ndim for part in parts)
        # Without a mean the limits set the scale, and the general search copes with remote ones.
        return bool(known.balls) or is_enclosed and (has_mean or problem.distortion._is_signed)
    # Between two limits, variance that the optimum does not need has nowhere to go.
    if problem.moments.standardised() or is_enclosed:
        return False
    is_alone = problem.is_plain and not (known.lowers or known.uppers)
    return is_alone or not problem.has_intervals


def prepare(
    problem: Problem, tolerance: Numbers | None, max_steps: Numbers, resolution: int | None
) -> tuple[Callable[..., Outcome], Problem, Settings]:
    """The stages for a problem that the route `serves`, and their inputs. They visit no nodes."""
    if tolerance is None:
        tolerance = CURVED_TOLERANCE if problem.is_curved else LINEAR_TOLERANCE
    options = choose_options(problem, tolerance, max_steps, resolution)
    cells = ProjectionGrid.RESOLUTION if resolution is None else int(resolution)
    masses = [ball.reference.masses for ball in problem.known.balls]
    is_even = all(isinstance(own, np.ndarray) and np.ptp(own) == 0 for own in masses)
    return _stages, problem, Settings(options.tolerance, cells, is_even, options.dtype)


def _stages(run: Caller, problem: Problem, settings: Settings) -> Outcome:
    program, context = run(_describe, problem, settings, effort=0)
    found = run(search, program, effort=int(program.masses.size > _MANY_CELLS))
    return run(conclude, problem, settings, program, context, found, effort=0)


def _describe(problem: Problem, settings: Settings) -> tuple:
    refuse_too_large(problem, settings.resolution)
    return describe(problem, settings)
