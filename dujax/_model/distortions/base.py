"""What the solver needs to know of a distortion, and mixtures of distortions."""

import abc
import functools
from collections.abc import Iterable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._labels import align
from .. import checks
from ..checks import Checked, Numbers, Rule
from ..trend import Trend

_FAR = 1e-75
"""A tail mass at which a float64 still measures a power law, for powers below 4."""


def no_levels() -> Float[Array, " 0"]:
    return jnp.zeros(0, jnp.float32)


class AbstractDistortion(Checked):
    """Weights dφ(u) on the quantile levels u of a loss: atoms plus a continuous part.

    The continuous part is measured from both ends, because 1 - u cannot hold a tiny tail mass.
    """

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


class Mixture(AbstractDistortion):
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

    def head(self, u: Array) -> Array:
        return (jnp.stack([part.head(u) for part in self.parts], -1) * self.weights).sum(-1)

    def tail(self, s: Array) -> Array:
        return (jnp.stack([part.tail(s) for part in self.parts], -1) * self.weights).sum(-1)

    def atoms(self) -> tuple[Array, Array]:
        levels, weights = zip(*(part.atoms() for part in self.parts), strict=True)
        scaled = [self.weights[index] * weight for index, weight in enumerate(weights)]
        return jnp.concatenate(levels), jnp.concatenate(scaled)

    def breaks(self) -> Array:
        return jnp.concatenate([part.breaks() for part in self.parts])

    def exponents(self) -> Array:
        exponents = jnp.stack([part.exponents() for part in self.parts])
        return jnp.where(self.weights[:, None] > 0, exponents, jnp.inf).min(0)

    @property
    def has_density(self) -> bool:
        return any(part.has_density for part in self.parts)

    @property
    def is_curved(self) -> bool:
        return any(part.is_curved for part in self.parts)

    def _trend(self) -> Trend:
        return functools.reduce(Trend.__and__, (part._trend() for part in self.parts))
