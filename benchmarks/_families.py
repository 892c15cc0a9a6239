"""Random problems for the soak, in a few fixed shapes, with numbers over many orders of magnitude.

Every problem is drawn for a loss of mean 0 and deviation 1, and can be stated in any other units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import dujax
from dujax import distortions, facts, utilities

Statement = tuple[Any, Any, Any]
"""A utility, a distortion and facts."""


class Draw(NamedTuple):
    """The numbers of one problem, or of a batch."""

    starts: Any
    widths: Any
    heights: Any
    signs: Any
    levels: Any
    weights: Any
    lower: Any
    upper: Any
    samples: Any
    """A law of mean 0 and deviation 1 within the limits, which every fact is made to allow."""
    radius: Any
    shift: Any
    origin: Any
    unit: Any

    def loss(self, level: Any) -> Any:
        """Dividing by 1 keeps XLA from fusing the product and the sum in some uses but not all."""
        return self.origin + self.unit * level / (self.unit / self.unit)

    @property
    def law(self) -> dujax.Law:
        return dujax.Law(np.full(SAMPLES, 1 / SAMPLES), self.loss(self.samples))


SAMPLES = 12


def draw(rng: np.random.Generator, count: int, is_mild: bool = False) -> Draw:
    """`is_mild` keeps to what a sampled or a curved function can resolve."""

    def spread(low: float, high: float, *shape: int) -> np.ndarray:
        """Half from the last two orders of magnitude, and half from the whole range."""
        lows = np.where(rng.random((count, *shape)) < 0.5, max(low, high - 2), low)
        return 10 ** rng.uniform(lows, high)

    widths = spread(-3 if is_mild else -8, 0.7, 3)
    is_far = rng.random((count, 1)) < 0.2
    first = np.where(
        is_far, 1 / spread(-1.5 if is_mild else -4, 0, 1), rng.uniform(-2, 4, (count, 1))
    )
    gaps = spread(-4, 0.5, 3) + np.pad(widths[:, :-1], ((0, 0), (1, 0)))
    levels = 1 - np.cumprod(spread(-2, -0.02, 3), 1)
    samples = np.sort(rng.standard_normal((count, SAMPLES)) ** rng.choice([1, 3], (count, 1)), 1)
    samples = (samples - samples.mean(1, keepdims=True)) / samples.std(1, keepdims=True)
    unit = 10 ** rng.uniform(-6, 6, count)
    return Draw(
        starts=first + np.cumsum(gaps, 1) - gaps[:, :1],
        widths=widths,
        heights=spread(-3, 0.5, 3) * 10 ** rng.uniform(-6, 6, (count, 1)),
        signs=rng.choice([-1.0, 1.0], (count, 3)),
        levels=np.where(rng.random((count, 1)) < 0.15, 1 - levels[:, ::-1], levels),
        weights=rng.dirichlet([1, 1, 1], count),
        lower=samples[:, 0] - spread(-3, 0.7),
        upper=samples[:, -1] + spread(-3, 1.5),
        samples=samples,
        radius=spread(-3, 0),
        shift=rng.uniform(0.05, 1.2, count),
        origin=unit * rng.normal(size=count) * spread(-1, 1.5),
        unit=unit,
    )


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


def bounded(p: Draw) -> Any:
    return dujax.Moments(p.origin, p.unit, lower=p.loss(p.lower), upper=p.loss(p.upper))


def four(p: Draw) -> Any:
    skewness, kurtosis = ((p.samples**power).mean() for power in (3, 4))
    return dujax.Moments(p.origin, p.unit, skewness=skewness, kurtosis=kurtosis)


def markov(p: Draw) -> Any:
    return facts.Mean(p.origin) & facts.Support(p.loss(p.lower))


def deviation(p: Draw) -> Any:
    return facts.AbsoluteMoment(p.origin, 1, p.unit * abs(p.samples).mean()) & facts.Support(
        p.loss(p.lower)
    )


def priced(p: Draw) -> Any:
    option = utilities.StopLoss(p.loss(p.samples[7]))
    return free(p) & facts.Expected(option, option(p.loss(p.samples)).mean())


def median(p: Draw) -> Any:
    return free(p) & facts.Quantile(0.5, p.loss(p.samples[5]))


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

    @property
    def name(self) -> str:
        parts = (part.__name__ for part in self[:3])
        return f"{'worst' if self.sign > 0 else 'best'}-{'-'.join(parts)}"

    @property
    def pays_in_losses(self) -> bool:
        return self.utility in (excess, cara)

    @property
    def has_two_moments(self) -> bool:
        return self.facts in (free, floored, bounded)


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
]
