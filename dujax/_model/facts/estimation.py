"""Moments from samples and from portfolios."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._jax.tracers import without_derivative
from ..._labels import align
from .. import checks
from ..checks import Numbers, Rule
from ..precision import namespace, nan_unless, root, widen
from ..samples import Samples, read_samples
from . import bootstrap
from .moment_rules import rounding
from .moment_space import Limit

_NORMAL = {3: 0.0, 4: 3.0, 5: 0.0, 6: 15.0, 7: 0.0, 8: 105.0}
"""Constant samples have no standardised moments, and are given a normal law's."""


def of_samples(
    values: Numbers,
    weights: Numbers | None,
    count: int,
    confidence: Numbers | None,
    block_length: int | None,
    key: PRNGKeyArray | None,
    lower: Limit,
    upper: Limit,
) -> tuple[list[Array], Limit, Limit]:
    """The mean, deviation and standardised moments, and the limits in the samples' precision."""
    samples = read_samples(values, weights)
    dtype = samples.values.dtype
    lower, upper = (None if limit is None else limit.astype(dtype) for limit in (lower, upper))
    rules = samples.rules() + _within(samples, lower, upper)
    if confidence is not None:
        confidence = checks.scalar("confidence", confidence)
        rules += bootstrap.rules(samples.weights, confidence, block_length, key)
    elif block_length is not None or key is not None:
        raise ValueError("`block_length` and `key` apply only with `confidence`, such as 0.95.")
    checks.enforce("Moments", rules)

    mean, std, shares, scores = _standardise(*widen(samples))
    xp = namespace(samples, confidence, key, lower, upper)
    shape = [xp.where(std > 0, (shares * scores**k).sum(), _NORMAL[k]) for k in range(3, count + 1)]
    if confidence is not None:
        with jax.ensure_compile_time_eval():
            shifts, ratios = bootstrap.intervals(scores, shares, confidence, block_length, key)
        mean, std = mean + std * xp.asarray(shifts), std * xp.asarray(ratios)
    mean, std, *shape = (xp.asarray(moment, dtype) for moment in (mean, std, *shape))
    mean, std = _into_support(mean, std, lower, upper)
    return [nan_unless(rules, mean), std, *shape], lower, upper


def _within(samples: Samples, lower: Limit, upper: Limit) -> list[Rule]:
    xp, rules = namespace(samples), []
    for name, sign, limit in (("lower", 1, lower), ("upper", -1, upper)):
        if limit is not None:
            end = sign * xp.where(samples.weights > 0, sign * samples.values, np.inf).min()
            rules += [
                Rule(abs(limit) < np.inf, f"`{name}` must be finite, or None for no limit", limit),
                Rule(
                    sign * end >= sign * limit,
                    f"a sample lies {'below' if sign > 0 else 'above'} `{name}`: drop it, or move "
                    "the limit",
                    end,
                ),
            ]
    return rules


def _standardise(values: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """The mean, the deviation, weights that sum to 1, and each sample's standard score.

    A second pass corrects the mean, and deviations are scaled before they are squared, so neither
    a large offset nor a large unit costs accuracy.
    """
    xp, kept = namespace(values, weights), weights > 0
    shares = weights / weights.max()
    shares = (shares / shares.sum()).astype(values.dtype)
    least, most = xp.where(kept, values, np.inf).min(), xp.where(kept, values, -np.inf).max()
    # The results do not depend on the guess or on the unit.
    guess = without_derivative(xp.clip((shares * xp.where(kept, values, 0)).sum(), least, most))
    unit = without_derivative(xp.where(most > least, most / 2 - least / 2, 1))
    offsets = (xp.where(kept, values, guess) - guess) / unit
    correction = (shares * offsets).sum()
    centred = xp.where(kept, offsets - correction, 0)
    spread = root((shares * centred**2).sum())
    scores = centred / xp.where(spread > 0, spread, 1)
    return guess + unit * correction, unit * spread, shares, scores


def _into_support(mean: Array, std: Array, lower: Limit, upper: Limit) -> tuple[Array, Array]:
    """Undo rounding that put a varying sample's mean on a limit, and trim intervals to fit."""
    xp = namespace(mean, std, lower, upper)
    for sign, limit in ((1, lower), (-1, upper)):
        if limit is not None:
            limit = without_derivative(limit)
            inside = xp.nextafter(limit, xp.asarray(sign * np.inf, limit.dtype))
            edge = xp.where((std > 0).all(), inside, limit)
            is_outside = sign * mean < sign * edge
            mean = xp.where(is_outside, edge + (mean - without_derivative(mean)), mean)
    if std.ndim and lower is not None and upper is not None:
        std = xp.minimum(std, upper / 2 - lower / 2)
    return mean, std


def of_portfolio(mean: Numbers, covariance: Numbers, weights: Numbers) -> tuple[Array, Array]:
    """The mean and the deviation of `weights @ X`."""
    mean, covariance, weights = align(
        mean=mean, covariance=covariance, weights=weights, square=True
    )
    mean, weights = checks.vector("mean", mean), checks.vector("weights", weights)
    covariance = checks.as_numbers("covariance", covariance)
    checks.same_length(mean=mean, weights=weights)
    if covariance.shape != (len(mean), len(mean)):
        raise ValueError(
            f"`covariance` must have shape {(len(mean), len(mean))}, to match `mean`; got "
            f"{covariance.shape}."
        )
    rules = [
        checks.finite("mean", mean),
        checks.finite("weights", weights),
        checks.finite("covariance", covariance),
    ]
    checks.enforce("Moments", rules)
    rules += _covariance_rules(without_derivative(covariance))
    checks.enforce("Moments", rules)
    variance = (weights * (weights * covariance).sum(-1)).sum()
    return nan_unless(rules, (weights * mean).sum()), root(variance)


def _covariance_rules(covariance: Array) -> list[Rule]:
    """Judged on the correlations, so that a loss in small units counts as much as any other."""
    xp, tolerance = namespace(covariance), rounding(covariance)
    spreads = root(abs(xp.diagonal(covariance)))
    spreads = xp.where(spreads > 0, spreads, xp.where(spreads.max() > 0, spreads.max(), 1))
    scaled = covariance / spreads / spreads[:, None]
    padded = scaled + tolerance * len(scaled) ** 0.5 * xp.eye(len(scaled), dtype=scaled.dtype)
    return [
        Rule(abs(scaled - scaled.T) <= tolerance, "`covariance` must be symmetric"),
        Rule(
            _is_definite(padded),
            "`covariance` must be positive semidefinite, but gives some portfolio a negative "
            "variance; clip its negative eigenvalues to 0",
        ),
    ]


def _is_definite(matrix: Array) -> Bool[Array, ""] | bool:
    if checks.is_traced(matrix):
        return jnp.isfinite(jnp.linalg.cholesky(matrix)).all()
    return bool(np.linalg.eigvalsh(matrix)[0] > 0)
