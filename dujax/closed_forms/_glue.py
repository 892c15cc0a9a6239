"""The reward-penalty utility under GlueVaR.

Worst case. U is the larger of two lines, so once the level at which the quantile crosses the kink
is fixed, the problem is linear and the convex envelope solves it. Call the mass above the crossing
the spike. A crossing below the atom gives the same law as no spike, and one between the atom and
the tail is a spike of the whole tail. Within the tail the value is first concave and then convex in
the spike, so it has at most one interior maximum. The answer is the best of those three laws.

Best case. By Jensen's inequality the law has one point up to the atom and one above it, and the
value is convex and piecewise linear in the distance between the two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model import checks
from .._model.checks import Numbers, Rule
from .._model.precision import root
from ._shared import Sense, apply, is_worst, moment_rules, ratio, standardise, upper_level

_BISECTIONS = 64
"""Enough to place the spike within a float64 rounding of the tail's mass."""


def reward_penalty_gluevar(
    threshold: Numbers,
    penalty: Numbers,
    alpha: Numbers,
    beta: Numbers,
    gamma: Numbers,
    mean: Numbers = 0.0,
    std: Numbers = 1.0,
    *,
    sense: Sense = "worst",
) -> Float[Array, "..."]:
    """The extreme value of `RewardPenalty(threshold, penalty)` under `GlueVaR(alpha, beta, gamma)`.

    This is the paper's Example 2, corrected: the best of all its candidate laws.

    Args:
        threshold: The kink of U(x) = x + penalty · (x - threshold)₊.
        penalty: The extra slope above the kink, at least 0.
        alpha: The level of the atom, in (0, 1).
        beta: The level above which the rest of the weight is spread, in [alpha, 1).
        gamma: The weight of the atom, in [0, 1].
        mean: The mean of the loss.
        std: Its standard deviation.
        sense: `"worst"` for the supremum, or `"best"` for the infimum.

    Returns:
        The value, in the shape to which the numbers broadcast.
    """
    formula = _worst if is_worst(sense) else _best
    numbers = _Problem(threshold, penalty, alpha, beta, gamma, mean, std)._asdict()
    return apply("reward_penalty_gluevar", formula, _rules, **numbers)


def reward_penalty_gluevar_as_printed(
    threshold: Numbers,
    penalty: Numbers,
    alpha: Numbers,
    beta: Numbers,
    gamma: Numbers,
    mean: Numbers = 0.0,
    std: Numbers = 1.0,
    *,
    sense: Sense = "worst",
) -> Float[Array, "..."]:
    """The paper's GlueVaR formula as it is printed, which is **wrong in five regimes**.

    It understates the worst case in its regimes (a1)(ii), (a1)(iii) and (a2), and overstates the
    best case in both halves of (b). It is here to be compared with `reward_penalty_gluevar`: base
    no decision on it.

    Args:
        threshold: The kink of U(x) = x + penalty · (x - threshold)₊.
        penalty: The extra slope above the kink, at least 0.
        alpha: The level of the atom, in (0, 1).
        beta: The level above which the rest of the weight is spread, in [alpha, 1).
        gamma: The weight of the atom, in [0, 1].
        mean: The mean of the loss.
        std: Its standard deviation.
        sense: `"worst"` for the paper's maximum, or `"best"` for its minimum.

    Returns:
        The printed value, in the shape to which the numbers broadcast.
    """
    formula = _printed_worst if is_worst(sense) else _printed_best
    numbers = _Problem(threshold, penalty, alpha, beta, gamma, mean, std)._asdict()
    return apply("reward_penalty_gluevar_as_printed", formula, _rules, **numbers)


class _Problem(NamedTuple):
    threshold: Array
    penalty: Array
    alpha: Array
    beta: Array
    gamma: Array
    mean: Array
    std: Array

    @property
    def kink(self) -> Array:
        return standardise(self.threshold, self.mean, self.std)

    @property
    def density(self) -> Array:
        return (1 - self.gamma) / (1 - self.beta)

    @property
    def surplus(self) -> Array:
        """The atom's weight beyond what the tail's density would put between alpha and beta.

        If it is positive, the atom pools with the part of the tail below the spike.
        """
        return self.gamma - self.density * (self.beta - self.alpha)

    def value(self, weights: Array, levels: Array) -> Array:
        """The value of a law with these weights of φ on these standardised levels."""
        excess = jnp.where(levels > self.kink, self.mean - self.threshold + self.std * levels, 0)
        return self.mean + jnp.sum(weights * (self.std * levels + self.penalty * excess))

    def two_point_value(self, distance: Array) -> Array:
        """The value of the law that jumps by `distance` deviations just after the atom."""
        levels = distance * jnp.stack([self.alpha - 1, self.alpha])
        return self.value(jnp.stack([self.gamma, 1 - self.gamma]), levels)


class _Law(NamedTuple):
    """Four steps: below the atom, from the atom on, the tail below the spike, and the spike."""

    weights: Float[Array, " 4"]
    levels: Float[Array, " 4"]
    spread: Array
    """The worst case, in standard units, of the linear problem that the law solves."""


def _rules(*numbers: Array) -> list[Rule]:
    p = _Problem(*numbers)
    return [
        checks.finite("threshold", p.threshold),
        checks.nonnegative("penalty", p.penalty),
        checks.probability("alpha", p.alpha),
        checks.probability("beta", p.beta),
        checks.probability("gamma", p.gamma, zero=True, one=True),
        Rule(p.alpha <= p.beta, "`alpha` must not exceed `beta`"),
        *moment_rules(p.mean, p.std),
    ]


def _law(p: _Problem, spike: Array) -> _Law:
    """The law whose levels follow the projected weight per mass, for a spike up to the largest."""
    pooled, rest = p.surplus > 0, 1 - p.beta - spike
    shared, alone = jnp.where(pooled, rest, 0), jnp.where(pooled, 0, rest)
    masses = jnp.stack([p.alpha, p.beta - p.alpha + shared, alone, spike])
    weights = jnp.stack([0, p.gamma + p.density * shared, p.density * alone, p.density * spike])
    slopes = jnp.stack([0, ratio(weights[1], masses[1]), p.density, p.density * (1 + p.penalty)])
    centred = slopes - (1 + p.penalty * weights[3])
    spread = jnp.sqrt(jnp.sum(masses * centred**2))
    return _Law(weights, centred / spread, spread)


def _largest_spike(p: _Problem) -> Array:
    """A larger spike would pool with the atom, which gives the same law as no spike."""
    room = (1 - p.alpha) * p.density * p.penalty - p.surplus
    unpooled = jnp.where(room > 0, ratio(room, p.density * p.penalty), 0)
    return jnp.where((p.surplus <= 0) | (unpooled >= 1 - p.beta), 1 - p.beta, unpooled)


def _slope_and_bend(p: _Problem, spike: Array) -> tuple[Array, Array]:
    """The first two derivatives of the standardised value in the spike."""
    # Half of the first two derivatives of the squared spread, whose terms are weight² / mass.
    spread, extra = _law(p, spike).spread, p.penalty * p.density
    pooling = jnp.where(p.surplus > 0, ratio(p.surplus, 1 - p.alpha - spike), 0) ** 2
    first = pooling / 2 + extra * (p.density + extra / 2 - 1 - extra * spike)
    second = ratio(pooling, 1 - p.alpha - spike) - extra**2
    return first / spread - extra * p.kink, (second - (first / spread) ** 2) / spread


def _interior_spike(p: _Problem) -> Array:
    """Where the value stops rising, on the stretch on which it is concave in the spike."""
    largest, fixed = _largest_spike(p), lax.stop_gradient(p)

    def halve(bracket: Array, _: None) -> tuple[Array, None]:
        slope, bend = _slope_and_bend(fixed, bracket.mean() * lax.stop_gradient(largest))
        rising = (slope > 0) & (bend < 0)
        return jnp.where(jnp.stack([rising, ~rising]), bracket.mean(), bracket), None

    (low, high), _ = lax.scan(halve, jnp.array([0, 1], largest.dtype), length=_BISECTIONS)
    slope, bend = _slope_and_bend(p, low * largest)
    # A Newton step of length zero gives a root the derivative of the implicit function theorem.
    step = ratio(slope, jnp.where((low > 0) & (high < 1), lax.stop_gradient(bend), 0))
    return low * largest - (step - lax.stop_gradient(step))


def _candidates(p: _Problem) -> tuple[Float[Array, " 3"], Float[Array, "3 4"]]:
    """The values and levels of the laws with no spike, the largest one, and the interior one."""
    laws = jax.vmap(_law, (None, 0))(p, jnp.stack([0, _largest_spike(p), _interior_spike(p)]))
    return jax.vmap(p.value)(laws.weights, laws.levels), laws.levels


def _worst(*numbers: Array) -> Array:
    values, _ = _candidates(_Problem(*numbers))
    return values[jnp.argmax(values)]


def _best(*numbers: Array) -> Array:
    p = _Problem(*numbers)
    widest = lax.rsqrt(p.alpha * (1 - p.alpha))
    to_kink = jnp.where(p.kink > 0, p.kink / p.alpha, p.kink / (p.alpha - 1))
    falls_at_first = p.gamma > p.alpha
    falls_past_kink = p.gamma * (1 - p.alpha) > (1 - p.gamma) * p.alpha * (1 + p.penalty)
    distance = jnp.where(falls_past_kink | (widest < to_kink), widest, to_kink)
    return p.two_point_value(jnp.where(falls_at_first, distance, 0))


def _pinned_value(p: _Problem) -> Array:
    """The law of the paper's regime (a1)(ii), whose lowest level is the kink."""
    middle, tail = p.beta - p.alpha, 1 - p.beta
    # No such law has a lower level beyond these limits, where the powers below could overflow.
    kink = jnp.clip(p.kink, -upper_level(1 - p.alpha), 0)
    second = 1 + kink**2
    discriminant = middle * tail * kink**2 * (second * (middle + tail) - kink**2)
    rho = ratio(tail * (kink**2 - second * tail), second * middle * tail + root(discriminant))
    levels = kink - ratio(kink, tail + middle * rho) * jnp.stack([rho, 1])
    return p.value(jnp.stack([p.gamma, 1 - p.gamma]), levels)


def _printed_worst(*numbers: Array) -> Array:
    """The paper's cases in its order. Its thresholds are levels of the candidate laws."""
    p = _Problem(*numbers)
    (plain, whole_tail, interior), levels = _candidates(p)
    regimes = {
        "a2": (p.surplus >= 0, plain),
        "i": (p.kink <= levels[0, 0], plain),
        "ii": (p.kink < levels[1, 0], _pinned_value(p)),
        "iii": (p.kink < levels[1, 2:].mean(), whole_tail),
        "iv": (p.kink <= levels[0, 2:].mean(), interior),
    }
    conditions, values = zip(*regimes.values(), strict=True)
    return jnp.select(conditions, values, default=plain)


def _printed_best(*numbers: Array) -> Array:
    """The paper's condition on gamma says which of these two values is the smaller."""
    p = _Problem(*numbers)
    widest = p.two_point_value(lax.rsqrt(p.alpha * (1 - p.alpha)))
    constant = p.two_point_value(jnp.zeros_like(p.alpha))
    return jnp.where(widest <= constant, widest, constant)
