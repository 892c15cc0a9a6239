"""State random problems in two ways each, and hold each answer against the other.

    python -m benchmarks.soak [--seed 0] [--linear N] [--curved N] [--joined N] [--affine N]
                              [FAMILY ...]

Slopes and prices are held against differences, and strips of quotes against HiGHS.
docs/contributing.md lists what counts as a fault.
"""

import argparse
import functools
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dujax
from benchmarks import _affine, _slopes
from benchmarks._draws import Draw, directions, draw, standard
from benchmarks._families import CURVED, LINEAR, Family, Statement, joined_at_random
from dujax import distortions, utilities

RESTATED, _FEWEST_RESTATED = 0.02, 1000
"""The share of a piecewise-linear family that is also stated for another route, which is slower,
and the least number of problems."""

_SLOPED, _FEWEST_SLOPED = 0.02, 125
"""The same for slopes, each of which takes nine solves or more."""

_LINEAR_SLOPES, _CURVED_SLOPES = (1e-3, 1e-5), (1e-2, 1e-2)
"""The step of the differences, and the relative error that a slope may have."""

_ROUNDING = 1e-12
"""The share of a payoff's height by which a value or a slope of 0 may be off."""

_RARE = 0.01
"""The share of a family's derivatives that may be refused."""

_JOINED = 0.001
"""The share of the solves that each family of random joined facts gets."""

_BATCH, _MOST_PROGRAMS = 500, 1000


class Answers(NamedTuple):
    """With the signs of a worst case."""

    value: Any
    bound: Any
    again: Any
    """What the law gives, or NaN if it is only a limit."""
    size: Any
    """∫|U| dφ under it."""
    priced: Any
    """The slope that the prices give, as the facts move."""
    miss: Any
    """The law's largest error in the mean or the deviation, in deviations."""
    certified: Any
    slope: Any = None
    """The value's derivative, as the draw moves."""


class Moves(NamedTuple):
    """Two directions in which a problem may move."""

    draw: Draw
    facts: Any
    offset: Any
    """How far the facts have moved already."""


class Reflected(distortions.AbstractDistortion):
    """The same weights on the quantiles of -X."""

    base: distortions.AbstractDistortion

    def head(self, u: Any) -> Any:
        return self.base.tail(u)

    def tail(self, s: Any) -> Any:
        return self.base.head(s)

    def atoms(self) -> tuple[Any, Any]:
        levels, weights = self.base.atoms()
        return 1 - levels, weights

    def breaks(self) -> Any:
        return 1 - self.base.breaks()


def restate(way: str, problem: Statement) -> tuple[Statement, int]:
    """The same problem, and the sign of its value."""
    utility, distortion, known = problem
    knots, slopes, *_ = utility.pieces()
    if way == "polyline":
        return (utilities.PiecewiseLinear(knots, slopes, utility(knots[0])), distortion, known), 1
    if way == "custom":
        return (utilities.Custom(lambda x: utility(x)), distortion, known), 1
    limits = {"lower": known.upper, "upper": known.lower}
    limits = {name: -limit for name, limit in limits.items() if limit is not None}
    mirrored = utilities.PiecewiseLinear(-knots[::-1], slopes[::-1], -utility(knots[-1]))
    return (mirrored, Reflected(distortion), dujax.Moments(-known.mean, known.std, **limits)), -1


Solver = Callable[..., Answers]
"""From a batch of draws, and optionally `Moves` for them, to their answers."""


def solver(family: Family, size: int, way: str = "") -> Solver:
    """It compiles one program, for batches of `size`, with the settings of a plain `jax.jit`."""

    def solve(p: Draw, moves: Moves) -> tuple[Any, Answers]:
        problem, flip = family.statement(p), 1
        if way:
            problem, flip = restate(way, problem)
        sign, (utility, distortion, known) = family.sign * flip, problem
        moved = _slopes.moved(known, moves.offset * moves.facts)
        extreme = dujax.worst_case if sign > 0 else dujax.best_case
        found = extreme(utility, distortion, moved, throw=False)
        unit = sign / (p.unit if family.pays_in_losses else 1)
        value = found.value * unit

        # Only the value's derivative is wanted.
        found, p = jax.lax.stop_gradient((found, p))
        masses, levels = found.law.masses, (flip * found.law.levels - p.origin) / p.unit
        miss = jnp.maximum(abs(masses @ levels), found.attained * abs(masses @ levels**2 - 1))
        again = jnp.where(found.attained, dujax.evaluate(utility, distortion, found.law), jnp.nan)
        size = dujax.evaluate(utilities.Custom(lambda x: abs(utility(x))), distortion, found.law)
        priced = _slopes.by_prices(known, moves.facts, found.prices)
        scaled = found.bound * unit, again * unit, size * abs(unit), priced * unit
        return value, Answers(value, *scaled, miss, found.certified)

    def with_slope(p: Draw, moves: Moves) -> Answers:
        def along(t: Any) -> tuple[Any, Answers]:
            return solve(jax.tree.map(lambda x, move: x + t * move, p, moves.draw), moves)

        slope, answers = jax.grad(along, has_aux=True)(0.0)
        return answers._replace(slope=slope)

    batched = jax.jit(jax.vmap(with_slope))

    def in_batches(draws: Draw, moves: Moves | None = None) -> Answers:
        count = len(draws.unit)
        if moves is None:
            still = jax.tree.map(np.zeros_like, draws)
            moves = Moves(still, np.zeros((count, _slopes.MOVES)), np.zeros(count))
        rows = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
        parts = [batched(*_rows((draws, moves), row)) for row in rows]
        return Answers(*(np.concatenate(field)[:count] for field in zip(*parts, strict=True)))

    return in_batches


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda part: part[rows], tree)


def faults(
    family: Family, p: Draw, one: Answers, other: Answers, tolerance: float, is_wider: bool = False
) -> Iterator[tuple[str, np.ndarray]]:
    """Each kind of fault, with the problems that show it."""
    # Stating a narrow ramp in other units moves its ends by a rounding, and its height with them.
    far = abs(p.starts[:, -1]) + abs(p.origin / p.unit) + 1
    rounding = 2e-15 * far / p.widths.min(1)
    size = np.fmax(np.fmax(one.size, other.size), np.fmax(abs(one.value), abs(other.value)))
    heights = family.heights(p)
    slack = (1e-8 + rounding) * size + _ROUNDING * (far if family.pays_in_losses else heights)
    with np.errstate(invalid="ignore"):
        yield "a value beats the other bound", ~(one.value <= other.bound + slack)
        yield "a law beats the other bound", one.again > other.bound + slack
        if is_wider:
            return
        yield "a value beats the other bound", ~(other.value <= one.bound + slack)
        both = one.certified & other.certified
        allowed = slack + tolerance * np.maximum(size, (tolerance > 1e-5) * 0.02 * heights)
        yield "certified values differ", both & (abs(one.value - other.value) > allowed)
        for answers in (one, other):
            yield "a law does not give its value", abs(answers.again - answers.value) > allowed
            # A utility that is zero throughout has no size, and its gap is measured against 1.
            gap = (answers.bound - answers.value) * (size > 0)
            yield "a wide gap is certified", answers.certified & (gap > 10 * allowed)
            if family.has_two_moments:
                yield "a law breaks the moments", answers.miss > 1e-7
            if (family.has_two_moments or family.has_polyline_facts) and tolerance < 1e-5:
                yield "uncertified", ~answers.certified


def slope_faults(
    family: Family,
    solve: Solver,
    rng: np.random.Generator,
    count: int,
    is_curved: bool,
    tally: Counter,
) -> Iterator[tuple[str, np.ndarray]]:
    """Move every number along one random direction, and then the facts' own along another."""
    draws = standard(draw(rng, count, is_mild=True))
    moves = Moves(
        directions(rng, draws), rng.uniform(-1, 1, (count, _slopes.MOVES)), np.zeros(count)
    )
    base, (step, error) = solve(draws, moves), _CURVED_SLOPES if is_curved else _LINEAR_SLOPES

    def around(offsets: np.ndarray, of_facts: bool) -> Answers:
        p, own = _rows((draws, moves), np.tile(np.arange(count), len(offsets)))
        t = np.repeat(offsets, count)
        if of_facts:
            own = own._replace(offset=t)
        else:
            p = jax.tree.map(lambda x, move: x + (t * move.T).T, p, own.draw)
        return jax.tree.map(lambda field: field.reshape(-1, count), solve(p, own))

    rounding = _ROUNDING * family.heights(draws)
    is_solved = base.certified & np.isfinite(base.value)
    is_refused = is_solved & np.isnan(base.slope + base.priced)
    tally.update(slopes=int(is_solved.sum()), refused=int(is_refused.sum()))
    yield "derivatives are often refused", is_refused & (is_refused.sum() > 1 + _RARE * count)
    for name, slopes, of_facts in (("slope", base.slope, False), ("price", base.priced, True)):
        near = functools.partial(around, of_facts=of_facts)
        yield (
            f"a {name} is not among the differences",
            _slopes.is_outside(slopes, near, base, step, error, rounding),
        )


def program_faults(family: Family, p: Draw, ours: Answers) -> Iterator[tuple[str, np.ndarray]]:
    truth = family.by_highs(p)
    if truth is not None:
        truth = family.sign * truth
        slack = 1e-6 * (abs(truth) + p.heights.max(1))
        yield "the value differs", ours.certified & ~(abs(ours.value - truth) <= slack)
        yield "its value beats the bound", truth > ours.bound + slack


def soak(
    family: Family, count: int, seed: int, is_curved: bool, restated: float = RESTATED
) -> tuple[Counter, Counter]:
    """A tally of the solves and the slopes, and how often each fault showed."""
    rng = np.random.default_rng([seed, *family.name.encode()])
    half, tally, found = max(1, count // 2), Counter(), Counter()
    draws, batch = draw(rng, half, is_curved), min(half, _BATCH)

    def record(way: str, kinds: Iterator[tuple[str, np.ndarray]]) -> None:
        for kind, shows in kinds:
            if shows.any():
                first = np.flatnonzero(shows)[:3].tolist()
                found[f"{way}: {kind} (first at {first})"] += int(shows.sum())

    solve = solver(family, batch)
    ours = solve(standard(draws))
    tally.update(solves=0 if is_curved and family.restatement else half)
    tally.update(uncertified=int((~ours.certified).sum()))
    some = np.s_[:_MOST_PROGRAMS]
    record("HiGHS", program_faults(family, *_rows((standard(draws), ours), some)))
    checks = [] if is_curved and family.restatement else [("other units", solve, half)]
    if family.restatement and (is_curved or restated):
        share = 1 if is_curved else restated
        size = min(max(int(share * half), _FEWEST_RESTATED), half)
        checks.append((family.restatement, solver(family, batch, family.restatement), size))
    if family.wider:
        wider = family._replace(facts=family.wider, joined=())
        checks.append(("fewer facts", solver(wider, batch), half))
    for way, other, size in checks:
        some, first = _rows((draws, ours), np.s_[:size])
        theirs, tolerance = other(some), 1e-4 if is_curved else 1e-6
        tally.update(solves=size, uncertified=int((~theirs.certified).sum()))
        record(way, faults(family, some, first, theirs, tolerance, way == "fewer facts"))
        if way != "fewer facts":
            sloped = max(int(_SLOPED * size), min(size, _FEWEST_SLOPED))
            route = way if way == family.restatement else "as stated"
            record(route, slope_faults(family, other, rng, sloped, is_curved, tally))
    return tally, found


def _counted(tally: Counter) -> str:
    solves = f"{tally['solves']:,} solves, {tally['uncertified']:,} uncertified"
    return f"{solves}, {tally['slopes']:,} slopes, {tally['refused']:,} refused"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.soak", description=__doc__.splitlines()[0]
    )
    parser.add_argument("families", nargs="*", help="parts of the names of the families to run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--linear", type=int, default=1_000_000, help="piecewise-linear solves")
    parser.add_argument("--curved", type=int, default=10_000, help="curved solves")
    parser.add_argument("--joined", type=int, default=12, help="families of random joined facts")
    parser.add_argument("--affine", type=int, default=1_000, help="problems in each such family")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    failed = False
    for title, families, count in (
        ("linear", LINEAR + joined_at_random(args.seed, args.joined, _JOINED), args.linear),
        ("curved", CURVED, 2 * args.curved),
    ):
        total = Counter()
        for family in families:
            if count and (not args.families or any(part in family.name for part in args.families)):
                start = time.perf_counter()
                tally, found = soak(family, int(count * family.share), args.seed, title == "curved")
                seconds = time.perf_counter() - start
                print(f"{family.name}: {_counted(tally)}, {seconds:.0f} s", flush=True)
                for fault, times in found.items():
                    print(f"  {times:,} times, {fault}", flush=True)
                total += tally
                failed |= bool(found)
                jax.clear_caches()
        print(f"{title}: {_counted(total)}")
    failed |= _affine.run(args.affine, args.seed, args.families)
    sys.exit(failed)


if __name__ == "__main__":
    main()
