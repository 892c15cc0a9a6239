"""What the solver needs to know of a distortion, and how distortions combine."""

import abc
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._labels import align
from .. import checks
from ..checks import Checked, Numbers, Rule
from ..trend import Trend, trend_of

_FAR = 1e-75
"""A tail mass at which a float64 still measures a power law, for powers below 4."""

_TOUCHING, _ROUNDINGS = 5e-13, 4 * 2.0**-52
"""Quantile levels are one if they differ by this share of the way to the nearer end, or by this
share of themselves: what the arithmetic that led to them can lose."""


def level_tolerance(levels: Array) -> Array:
    """How far another quantile level may be from each of these, and still be the same."""
    return _TOUCHING * jnp.minimum(levels, 1 - levels) + _ROUNDINGS * levels


class AtomGroups(NamedTuple):
    """Atoms that lie at one quantile level."""

    is_same: Bool[Array, "atoms atoms"]

    @classmethod
    def of(cls, levels: Float[Array, " atoms"]) -> "AtomGroups":
        own = levels[:, None]
        return cls(abs(own - levels) <= level_tolerance(jnp.maximum(own, levels)))

    def totals(self, weights: Float[Array, " atoms"]) -> Float[Array, " atoms"]:
        """For each atom, the sum of the weights at its level."""
        return jnp.where(self.is_same, weights, 0).sum(1)


def no_levels() -> Float[Array, " 0"]:
    return jnp.zeros(0, jnp.float32)


class AbstractDistortion(Checked):
    """Weights dφ(u) on the quantile levels u of a loss: atoms plus a continuous part.

    The continuous part is measured from both ends, because 1 - u cannot hold a tiny tail mass.
    Distortions can be added, subtracted, negated and scaled by numbers. The result may give some
    levels a negative weight, and its weights need not sum to 1.
    """

    __array_ufunc__ = None  # So that `numpy_scalar * distortion` reaches `__rmul__`.

    @abc.abstractmethod
    def head(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The continuous part's weight on [0, u]."""

    @abc.abstractmethod
    def tail(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The continuous part's weight on [1 - s, 1]."""

    def _from_end(self, masses: Array, is_upper: Array | np.ndarray) -> Array:
        """`tail` where `is_upper`, and `head` elsewhere. The two arguments have one shape."""
        head = self.head(jnp.where(is_upper, 0.25, masses))
        return jnp.where(is_upper, self.tail(jnp.where(is_upper, masses, 0.25)), head)

    def _at_both_ends(self, masses: Array) -> Float[Array, "2 n"]:
        """`head` of the first row of masses, and `tail` of the last."""
        is_upper = np.repeat([[False], [True]], masses.shape[-1], 1)
        return self._from_end(jnp.broadcast_to(masses, is_upper.shape), is_upper)

    def atoms(self) -> tuple[Float[Array, " atoms"], Float[Array, " atoms"]]:
        """The levels and weights of the point masses."""
        return no_levels(), no_levels()

    def breaks(self) -> Float[Array, " breaks"]:
        """The levels at which the continuous part's density jumps."""
        return no_levels()

    def exponents(self) -> Float[Array, " 2"]:
        """The powers r for which `head(s)` and `tail(s)` behave like s^r as s → 0, in float64.

        An end that carries no weight has r = ∞.
        """
        weights = self._at_both_ends(jnp.array([_FAR, _FAR / 1024]))
        return jnp.where(weights[:, 1] > 0, jnp.log2(weights[:, 0] / weights[:, 1]) / 10, jnp.inf)

    @property
    def has_density(self) -> bool:
        """False if φ is atoms alone, whatever its numbers."""
        return True

    @property
    def is_curved(self) -> bool:
        """False if the density is constant between `breaks`, whatever its numbers."""
        return False

    def _trend(self) -> Trend:
        """That of the density. Nothing is known of it if there are atoms."""
        return Trend()

    @property
    def _is_signed(self) -> bool:
        """Whether some weight may be negative, as far as the class and concrete numbers tell."""
        return False

    @property
    def _is_smooth(self) -> bool:
        """Whether the density is known to have no narrow feature away from the `breaks`."""
        return not self.is_curved

    def _terms(self) -> list[tuple[Numbers, "AbstractDistortion"]]:
        """φ as a sum of multiples of distortions that are not sums, in the order of `breaks`."""
        return [(1.0, self)]

    def _atom_signs(self) -> Float[Array, " atoms"]:
        """-1 for an atom at a level whose atoms have a negative sum, and 1 for any other."""
        levels, weights = self.atoms()
        net = AtomGroups.of(levels).totals(weights)
        return jnp.where(net < 0, -1, 1).astype(weights.dtype)

    def __call__(self, u: Numbers) -> Float[Array, "*shape"]:
        """φ(u), continuous from the right."""
        u = jnp.clip(checks.as_numbers("u", u), 0, 1)
        levels, weights = self.atoms()
        return self.head(u) + jnp.where(u[..., None] >= levels, weights, 0).sum(-1)

    def weights_between(
        self, heads: Float[Array, " edges"], tails: Float[Array, " edges"]
    ) -> Float[Array, " edges-1"]:
        """The continuous part's weight between sorted levels u, given as u and as 1 - u."""
        low = heads < 0.5
        masses = jnp.where(low, heads, tails)
        # The ends are set apart, so that a break which lies on one cannot move weight past it.
        weights = jnp.where(masses > 0, self._from_end(masses, ~low), 0)
        whole = self.head(jnp.ones((), heads.dtype))
        return jnp.diff(jnp.where(low, weights, -weights)) + jnp.where(
            low[:-1] & ~low[1:], whole, 0
        )

    def __add__(self, other: "AbstractDistortion") -> "AbstractDistortion":
        if not isinstance(other, AbstractDistortion):
            raise TypeError(
                f"A distortion can be added only to another distortion; got {other!r}. To add a "
                "constant to the value, add it to the utility."
            )
        first, second = _as_combination(self), _as_combination(other)
        return Combination(first.parts + second.parts, first.weights + second.weights)

    def __radd__(self, other: "AbstractDistortion | int") -> "AbstractDistortion":
        is_start_of_sum = isinstance(other, int) and other == 0
        return self if is_start_of_sum else self + cast(AbstractDistortion, other)

    def __mul__(self, factor: Numbers) -> "AbstractDistortion":
        factor, own = checks.scalar("factor", factor), _as_combination(self)
        scaled = (checks.scalar("factor", factor * weight) for weight in own.weights)
        return Combination(own.parts, tuple(scaled))

    def __rmul__(self, factor: Numbers) -> "AbstractDistortion":
        return self * factor

    def __truediv__(self, divisor: Numbers) -> "AbstractDistortion":
        divisor = checks.scalar("divisor", divisor)
        checks.enforce("Combination", [Rule(abs(divisor) > 0, "`divisor` must not be 0 or NaN")])
        return self * (1 / divisor)

    def __neg__(self) -> "AbstractDistortion":
        return self * -1

    def __sub__(self, other: "AbstractDistortion") -> "AbstractDistortion":
        return self + (-other if isinstance(other, AbstractDistortion) else other)

    def __rsub__(self, other: "AbstractDistortion") -> "AbstractDistortion":
        return -self + other


class AbstractWeighted(AbstractDistortion):
    """A weighted sum of other distortions."""

    parts: eqx.AbstractVar[tuple[AbstractDistortion, ...]]
    weights: eqx.AbstractVar[Any]

    def _weighted(self) -> list[tuple[Array, AbstractDistortion]]:
        return [(self.weights[index], part) for index, part in enumerate(self.parts)]

    def head(self, u: Array) -> Array:
        return _added(weight * part.head(u) for weight, part in self._weighted())

    def tail(self, s: Array) -> Array:
        return _added(weight * part.tail(s) for weight, part in self._weighted())

    def _from_end(self, masses: Array, is_upper: Array | np.ndarray) -> Array:
        terms = (weight * part._from_end(masses, is_upper) for weight, part in self._weighted())
        return _added(terms)

    def atoms(self) -> tuple[Array, Array]:
        levels, weights = zip(*(part.atoms() for part in self.parts), strict=True)
        scaled = [self.weights[index] * weight for index, weight in enumerate(weights)]
        return jnp.concatenate(levels), jnp.concatenate(scaled)

    def breaks(self) -> Array:
        return jnp.concatenate([part.breaks() for part in self.parts])

    def exponents(self) -> Array:
        each = [
            jnp.where(weight == 0, jnp.inf, part.exponents()) for weight, part in self._weighted()
        ]
        return jnp.stack(each).min(0)

    @property
    def has_density(self) -> bool:
        return any(part.has_density for part in self.parts)

    @property
    def is_curved(self) -> bool:
        return any(part.is_curved for part in self.parts)

    @property
    def _is_signed(self) -> bool:
        return any(part._is_signed for part in self.parts)

    @property
    def _is_smooth(self) -> bool:
        return all(part._is_smooth for part in self.parts)

    def _terms(self) -> list[tuple[Numbers, AbstractDistortion]]:
        return [
            (weight * factor, term)
            for weight, part in self._weighted()
            for factor, term in part._terms()
        ]


def _added(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


class Mixture(AbstractWeighted):
    """A weighted sum of other distortions, with weights that sum to 1."""

    parts: tuple[AbstractDistortion, ...]
    weights: Float[Array, " parts"]

    def __init__(self, parts: Sequence[AbstractDistortion], weights: Numbers) -> None:
        parts, weights = align(parts=parts, weights=weights)
        self.parts = tuple(parts) if isinstance(parts, Iterable) else ()
        if not (self.parts and all(isinstance(part, AbstractDistortion) for part in self.parts)):
            raise ValueError("`parts` must be a list of distortions, such as `[CVaR(0.95)]`.")
        self.weights = checks.vector("weights", weights)
        checks.same_length(parts=self.parts, weights=self.weights)

    def rules(self) -> Iterator[Rule]:
        yield checks.sums_to_one("weights", self.weights)
        for part in self.parts:
            yield from part.rules()

    def _trend(self) -> Trend:
        return functools.reduce(Trend.__and__, (part._trend() for part in self.parts))


class Combination(AbstractWeighted):
    """What arithmetic on distortions gives: a sum with any finite weights."""

    parts: tuple[AbstractDistortion, ...]
    weights: tuple[Float[Array, ""], ...]

    def rules(self) -> Iterator[Rule]:
        for weight, part in self._weighted():
            yield checks.finite("factor", weight)
            yield from part.rules()

    @property
    def _is_signed(self) -> bool:
        is_positive = all(trend_of(weight).never_falls for weight in self.weights)
        return not is_positive or any(part._is_signed for part in self.parts)

    def _trend(self) -> Trend:
        trends = (_scaled_trend(part, weight) for weight, part in self._weighted())
        return functools.reduce(Trend.__and__, trends)


def _scaled_trend(part: AbstractDistortion, weight: Array) -> Trend:
    trend = part._trend()
    return trend if all(trend) else trend.times(weight)


def _as_combination(distortion: AbstractDistortion) -> Combination:
    if isinstance(distortion, Combination):
        return distortion
    return Combination((distortion,), (checks.scalar("factor", 1.0),))
