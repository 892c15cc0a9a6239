"""Curved utilities."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import checks
from ..checks import Numbers, Rule
from ..function import as_pytree, elementwise, reread, sampled_trend
from ..trend import RISING, Trend
from .base import AbstractUtility
from .pieces import Pieces, pieces_of


class AbstractCurvedUtility(AbstractUtility):
    """A utility given by `curve` alone."""

    def pieces(self) -> Pieces:
        return pieces_of([], [0.0])

    @property
    def is_curved(self) -> bool:
        return True

    @property
    def _is_smooth(self) -> bool:
        return True


class Quadratic(AbstractCurvedUtility):
    """U(x) = linear · x + quadratic · x²."""

    linear: Float[Array, ""]
    quadratic: Float[Array, ""]

    def __init__(self, linear: Numbers, quadratic: Numbers) -> None:
        self.linear = checks.scalar("linear", linear)
        self.quadratic = checks.scalar("quadratic", quadratic)

    def rules(self) -> Iterator[Rule]:
        yield checks.finite("linear", self.linear)
        yield checks.finite("quadratic", self.quadratic)

    def curve(self, x: Array) -> Array:
        return x * (self.linear + self.quadratic * x)


class Exponential(AbstractCurvedUtility):
    """U(x) = (exp(rate · x) - 1) / rate: convex for a positive rate, concave for a negative one.

    A rate of 0 gives x.
    """

    rate: Float[Array, ""]

    def __init__(self, rate: Numbers) -> None:
        self.rate = checks.scalar("rate", rate)

    def rules(self) -> Iterator[Rule]:
        yield checks.finite("rate", self.rate)

    def curve(self, x: Array) -> Array:
        flat, growth = self.rate == 0, self.rate * x
        series = x * (1 + growth / 2 + growth**2 / 6)  # Exact to second order in a zero rate.
        return jnp.where(flat, series, jnp.expm1(growth) / jnp.where(flat, 1, self.rate))

    def _trend(self) -> Trend:
        return RISING


class ProspectTheory(AbstractCurvedUtility):
    """The S-shaped value function of prospect theory.

    With y = x - reference, U is y^gain_power for y ≥ 0 and -loss_aversion · (-y)^loss_power below.
    The defaults are Tversky and Kahneman's estimates (1992).
    """

    reference: Float[Array, ""]
    gain_power: Float[Array, ""]
    loss_power: Float[Array, ""]
    loss_aversion: Float[Array, ""]

    def __init__(
        self,
        reference: Numbers = 0.0,
        gain_power: Numbers = 0.88,
        loss_power: Numbers = 0.88,
        loss_aversion: Numbers = 2.25,
    ) -> None:
        self.reference = checks.scalar("reference", reference)
        self.gain_power = checks.scalar("gain_power", gain_power)
        self.loss_power = checks.scalar("loss_power", loss_power)
        self.loss_aversion = checks.scalar("loss_aversion", loss_aversion)

    def rules(self) -> Iterator[Rule]:
        yield checks.finite("reference", self.reference)
        yield checks.positive("gain_power", self.gain_power)
        yield checks.positive("loss_power", self.loss_power)
        yield checks.positive("loss_aversion", self.loss_aversion)

    def pieces(self) -> Pieces:
        return pieces_of([self.reference], [0.0, 0.0])  # Declares where the curve is not smooth.

    def curve(self, x: Array) -> Array:
        gain = x - self.reference
        size = jnp.where(gain == 0, 1, abs(gain))
        loss = jnp.where(gain < 0, -self.loss_aversion * size**self.loss_power, 0)
        return jnp.where(gain > 0, size**self.gain_power, loss)

    def _trend(self) -> Trend:
        return RISING


class AbsolutePower(AbstractCurvedUtility):
    """U(x) = |x - centre|^power."""

    centre: Float[Array, ""]
    power: Float[Array, ""]

    def pieces(self) -> Pieces:
        return pieces_of([self.centre], [0.0, 0.0])

    def curve(self, x: Array) -> Array:
        distance = abs(x - self.centre)
        return jnp.where(distance > 0, jnp.where(distance > 0, distance, 1) ** self.power, 0)


class Custom(AbstractCurvedUtility):
    """Any continuous JAX function or Equinox module of one number.

    Gradients reach a module's parameters and any tracer that a function closes over. The solver
    knows the function only by sampling it, so `bound` assumes that it has no feature narrower than
    the mesh; the guide to bounds gives the details. It is evaluated only inside the support, and
    may be infinite at a limit. It is read anew at each solve, and functions that compute alike
    share their compiled code. It needs a forward derivative, which a `custom_vjp` or a callback
    lacks. Write a jump with `Steps`, or it has no derivative.
    """

    fn: Callable[..., Any]

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = as_pytree("fn", fn)

    def curve(self, x: Array) -> Array:
        return elementwise(self.fn, x)

    @property
    def _is_smooth(self) -> bool:
        return False

    def _trend(self) -> Trend:
        return sampled_trend(self.fn)

    def _current(self) -> "Custom":
        return eqx.tree_at(lambda custom: custom.fn, self, reread(self.fn))
