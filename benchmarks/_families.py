"""The shapes of the soak's problems: some fixed, and some joined at random."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dujax
from benchmarks import _strips
from benchmarks._draws import Draw
from dujax import distortions, facts, utilities

Statement = tuple[Any, Any, Any]
"""A utility, a distortion and facts."""


def ramp(p: Draw) -> Any:
    return utilities.CappedBonus(
        p.loss(p.starts[0]), p.heights[0] / (p.unit * p.widths[0]), p.heights[0]
    )


def excess(p: Draw) -> Any:
    """A stop-loss whose class shows that it never falls, in the units of the loss."""
    return utilities.StopLoss(p.loss(p.starts[0]))


def cara(p: Draw) -> Any:
    """It falls ever more steeply below the mean, in the units of the loss."""
    return utilities.Exponential(-3 * p.shift / p.unit).shift(p.origin)


def plunge(p: Draw) -> Any:
    """Ten times as steep."""
    return utilities.Exponential(-30 * p.shift / p.unit).shift(p.origin)


def quartic(p: Draw) -> Any:
    """It falls faster at both ends than a skewness grows."""
    peak = p.loss(p.starts[0])
    return utilities.Custom(lambda x: -p.unit * ((x - peak) / p.unit) ** 4)


def cliff(p: Draw) -> Any:
    """It rises gently to a peak, and then falls for ever at up to 1e8 times that rate."""
    slopes = jnp.stack([p.shift, -1 / p.widths[0]]) * p.heights[0] / p.unit
    return utilities.PiecewiseLinear([p.loss(p.starts[0])], slopes)


def digital(p: Draw) -> Any:
    return _strips.between_strikes(p).stated(p)


def struck(p: Draw) -> Any:
    """Its jump and its knot lie on strikes."""
    return _strips.on_strikes(p).stated(p)


def tiers(p: Draw) -> Any:
    starts, ends = p.loss(p.starts), p.loss(p.starts + p.widths)
    return utilities.TieredCredit(starts, ends, p.heights / (ends - starts))


def zigzag(p: Draw) -> Any:
    knots = p.loss(jnp.stack([p.starts[0], p.starts[0] + p.widths[0], p.starts[2]]))
    runs = jnp.array([p.unit, knots[1] - knots[0], p.unit])
    slopes = jnp.append(p.signs * p.heights / runs, p.heights[2] * p.shift / p.unit)
    return utilities.PiecewiseLinear(knots, slopes)


def steps(p: Draw) -> Any:
    return utilities.Steps(p.loss(p.starts), [0.1, 0.15, 0.75])


def signed_steps(p: Draw) -> Any:
    return utilities.Steps(p.loss(p.starts), p.signs * p.heights)


def mean(_: Draw) -> Any:
    return distortions.Expectation()


def var(p: Draw) -> Any:
    return distortions.VaR(p.levels[0])


def cvar(p: Draw) -> Any:
    return distortions.CVaR(p.levels[0])


def rvar(p: Draw) -> Any:
    return distortions.RVaR(p.levels[0], p.levels[1])


def glue(p: Draw) -> Any:
    return distortions.GlueVaR(p.levels[0], p.levels[2], p.weights[0])


def percentiles(p: Draw) -> Any:
    return distortions.Percentiles(p.levels, p.weights)


def wang(_: Draw) -> Any:
    return distortions.Wang(0.6)


def concave_wang(_: Draw) -> Any:
    return distortions.Wang(-0.6)


def inverse_s(_: Draw) -> Any:
    return distortions.TverskyKahneman(0.7)


def free(p: Draw) -> Any:
    return dujax.Moments(p.origin, p.unit)


def floored(p: Draw) -> Any:
    """The floor may be so near the mean that most of the variance cannot be used."""
    return dujax.Moments(p.origin, p.unit, lower=p.loss(p.lower * p.radius ** (p.signs[0] > 0)))


def supported(p: Draw) -> Any:
    """A floor that the samples respect, so that it cannot conflict with a fact read off them."""
    return dujax.Moments(p.origin, p.unit, lower=p.loss(p.lower))


def bounded(p: Draw) -> Any:
    return dujax.Moments(p.origin, p.unit, lower=p.loss(p.lower), upper=p.loss(p.upper))


def four(p: Draw) -> Any:
    skewness, kurtosis = ((p.samples**power).mean() for power in (3, 4))
    return dujax.Moments(p.origin, p.unit, skewness=skewness, kurtosis=kurtosis)


def skewed(p: Draw) -> Any:
    return dujax.Moments(p.origin, p.unit, skewness=(p.samples**3).mean())


def markov(p: Draw) -> Any:
    return facts.Mean(p.origin) & facts.Support(p.loss(p.lower))


def deviation(p: Draw) -> Any:
    return facts.AbsoluteMoment(p.origin, 1, p.unit * abs(p.samples).mean()) & facts.Support(
        p.loss(p.lower)
    )


def boxed(p: Draw) -> Any:
    return facts.Mean(p.origin) & facts.Support(p.loss(p.lower), p.loss(p.upper))


def heavy(p: Draw) -> Any:
    """A moment of a power from 1.25 to 3.6."""
    power = 1.15 + 2 * p.shift
    return facts.AbsoluteMoment(p.origin, power, (abs(p.unit * p.samples) ** power).mean())


def _call(p: Draw, strike: Any) -> Any:
    premium = jnp.maximum(p.samples - strike, 0).mean()
    return facts.Expected(utilities.StopLoss(p.loss(strike)), p.unit * premium)


def option(p: Draw) -> Any:
    return _call(p, p.samples[7])


def chance(p: Draw) -> Any:
    """At most a little more mass than the samples' two passes a level."""
    passes = utilities.Steps([p.loss(p.samples[9])], [1.0])
    return facts.Expected(passes, (0.0, (1 + p.shift / 3) / 6))


def half(p: Draw) -> Any:
    return facts.Quantile(0.5, p.loss(p.samples[5]))


def priced(p: Draw) -> Any:
    return free(p) & option(p)


def median(p: Draw) -> Any:
    return free(p) & half(p)


def quotes(p: Draw) -> Any:
    return _strips.with_spreads(p).stated(p)


def exact_quotes(p: Draw) -> Any:
    return _strips.without_spreads(p).stated(p)


def degenerate(p: Draw) -> Any:
    """Calls worth their intrinsic value and 0, one stated twice, and a quantile on its strike."""
    first, *_, last = strikes = _strips.strikes_of(p)
    middle = strikes[_strips.STRIKES // 2]
    calls = [_call(p, strike) for strike in (first, middle, middle, last)]
    known = facts.Mean(p.mean) & facts.Quantile(0.5, p.loss(middle))
    return functools.reduce(operator.and_, calls, known)


def ball(p: Draw) -> Any:
    return facts.Wasserstein(p.loss(p.samples), p.unit * p.radius)


def rough_ball(p: Draw) -> Any:
    return facts.Wasserstein(p.loss(p.samples), p.unit * p.radius, 1) & facts.Support(
        p.loss(p.lower)
    )


def ball_and_moments(p: Draw) -> Any:
    return ball(p) & free(p)


class Family(NamedTuple):
    utility: Callable[[Draw], Any]
    distortion: Callable[[Draw], Any]
    facts: Callable[[Draw], Any]
    sign: int
    share: float
    """Of the run's solves. Those that take longer get less."""
    restatement: str = ""
    """A way to state it, besides other units, that takes another route through the solver."""
    wider: Callable[[Draw], Any] | None = None
    """Fewer facts, whose range must hold this one."""
    joined: tuple[Callable[[Draw], Any], ...] = ()
    """Further facts."""

    def statement(self, p: Draw) -> Statement:
        known = functools.reduce(operator.and_, (part(p) for part in (self.facts, *self.joined)))
        return self.utility(p), self.distortion(p), known

    @property
    def name(self) -> str:
        parts = (part.__name__ for part in (*self[:3], *self.joined))
        return f"{'worst' if self.sign > 0 else 'best'}-{'-'.join(parts)}"

    @property
    def pays_in_losses(self) -> bool:
        return self.utility in (excess, cara, plunge, quartic)

    def heights(self, p: Draw) -> np.ndarray:
        """The size of each payoff, in the units in which the soak reads its value."""
        is_fixed = self.pays_in_losses or self.utility is steps
        return np.ones(len(p.unit)) if is_fixed else p.heights.max(1)

    @property
    def has_two_moments(self) -> bool:
        return self.facts in (free, floored, bounded) and not self.joined

    @property
    def has_polyline_facts(self) -> bool:
        return self.facts in (markov, boxed, deviation, rough_ball, degenerate, *_STRIPS)

    def by_highs(self, p: Draw) -> np.ndarray | None:
        """For a strip under the expectation, the values of a batch of standard draws."""
        if not (self.facts in _STRIPS and self.distortion is mean):
            return None
        parts = jax.vmap(lambda p: (_PAYOFFS[self.utility](p), _STRIPS[self.facts](p)))
        columns = (*jax.device_get(jax.jit(parts)(p)), p.samples.mean(1), p.lower)
        rows = (jax.tree.map(operator.itemgetter(row), columns) for row in range(len(p.unit)))
        return p.heights.max(1) * [_strips.by_highs(*row, self.sign) for row in rows]


_STRIPS = {quotes: _strips.with_spreads, exact_quotes: _strips.without_spreads}
_PAYOFFS = {digital: _strips.between_strikes, struck: _strips.on_strikes}


def joined_at_random(seed: int, count: int, share: float) -> list[Family]:
    """Piecewise-linear families with one or two further facts, each kind drawn from the seed."""

    def family(rng: Any) -> Family:
        base = rng.choice([supported, bounded, boxed, deviation, rough_ball, ball])
        return Family(
            rng.choice([excess, ramp, tiers, zigzag, cliff, steps, signed_steps]),
            rng.choice([mean, var, var, cvar, rvar, percentiles]),
            base,
            int(rng.choice([1, 1, -1])),
            share,
            wider=base,
            joined=tuple(rng.choice([option, chance, half], rng.integers(1, 3), replace=False)),
        )

    return [family(np.random.default_rng([seed, kind])) for kind in range(count)]


LINEAR = [
    Family(ramp, mean, bounded, 1, 0.1, "reflected"),
    Family(zigzag, mean, floored, 1, 0.1),
    Family(signed_steps, mean, free, -1, 0.08),
    Family(tiers, cvar, floored, 1, 0.1, "polyline"),
    Family(tiers, percentiles, floored, 1, 0.14, "polyline"),
    Family(tiers, percentiles, free, -1, 0.1, "reflected"),
    Family(steps, percentiles, floored, 1, 0.08),
    Family(ramp, glue, floored, 1, 0.12, "polyline"),
    Family(excess, rvar, free, 1, 0.06),
    Family(ramp, rvar, floored, -1, 0.06),
    Family(zigzag, rvar, bounded, 1, 0.004),
    Family(ramp, cvar, four, 1, 0.01, wider=free),
    Family(tiers, cvar, deviation, 1, 0.02, wider=markov),
    Family(signed_steps, mean, priced, 1, 0.02),
    Family(tiers, cvar, median, 1, 0.02, wider=free),
    Family(tiers, cvar, ball_and_moments, 1, 0.005, wider=ball),
    Family(tiers, percentiles, rough_ball, 1, 0.01, "polyline"),
    Family(tiers, percentiles, ball, -1, 0.01, "polyline"),
    Family(tiers, rvar, ball, 1, 0.001),
    Family(ramp, rvar, median, 1, 0.002, wider=free),
    Family(cliff, mean, floored, 1, 0.01),
    Family(cliff, cvar, boxed, 1, 0.002),
    Family(digital, mean, quotes, 1, 0.002),
    Family(digital, mean, quotes, -1, 0.002),
    Family(struck, mean, quotes, 1, 0.002),
    Family(struck, mean, exact_quotes, 1, 0.002),
    Family(struck, mean, exact_quotes, -1, 0.002),
    Family(excess, var, quotes, 1, 0.001),
    Family(struck, mean, degenerate, 1, 0.002),
    Family(struck, rvar, degenerate, -1, 0.001),
]
CURVED = [
    Family(ramp, mean, floored, 1, 0.35, "custom"),
    Family(tiers, mean, bounded, -1, 0.35, "custom"),
    Family(ramp, wang, floored, 1, 0.1),
    Family(cara, cvar, free, 1, 0.1),
    Family(cara, mean, bounded, -1, 0.1, "custom"),
    Family(cara, wang, free, 1, 0.02),
    Family(ramp, inverse_s, floored, 1, 0.02, "polyline"),
    Family(ramp, wang, free, -1, 0.02, "polyline"),
    Family(tiers, concave_wang, free, 1, 0.01),
    Family(zigzag, inverse_s, bounded, -1, 0.01),
    Family(plunge, cvar, free, 1, 0.02),
    Family(quartic, mean, skewed, 1, 0.02),
    Family(excess, cvar, heavy, 1, 0.02),
    Family(excess, wang, boxed, 1, 0.01, joined=(option,)),
]
