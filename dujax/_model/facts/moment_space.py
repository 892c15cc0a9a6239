"""Which moments a law can have, and a law that has them. All in units of mean 0 and deviation 1.

Let g be 1, x - lower, upper - x, or the product of the last two. Then E[g p²] ≥ 0 for every
polynomial p, and these are all the inequalities that moments obey (the Hankel and localising
conditions). Among monic p of one degree, the orthogonal polynomial of g gives the least E[g p²].
Where that is 0, the law lives on the roots of g p, and no other law has these moments.

Everything here runs in NumPy on concrete numbers, and with fixed shapes on tracers.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..precision import namespace, root

Limit = Float[Array, ""] | None

BOUNDARY_TOLERANCE = 1e-12
"""A slack this small beside its own terms is float64 rounding, with room for long sums."""


class Slacks(NamedTuple):
    """E[xᵗ g p²] for each factor g, shift t and orthogonal polynomial p of g."""

    values: Float[Array, "factors shifts degrees"]
    sizes: Float[Array, "factors shifts degrees"]
    """The same sums with every term taken as positive: what rounding is relative to."""
    limits: list[tuple[str, ...]]
    """The limits at which each factor vanishes."""

    def powers(self) -> np.ndarray:
        """The highest moment in each entry. Entries past the last known moment mean nothing."""
        factor, shift, degree = np.indices(self.values.shape)
        return np.array([len(names) for names in self.limits])[factor] + shift + 2 * degree


def slacks(
    moments: list[Any], lower: Limit, upper: Limit, tolerance: Any, blur: Any = 0.0
) -> Slacks:
    """The inequalities on the moments of powers 0, 1, 2 and so on.

    `blur` is added to the size of each limit, for a limit that is known less well than it seems.
    """
    xp, count = namespace(moments, lower, upper, blur), len(moments)
    factors = _factors(lower, upper, blur)
    degrees = np.arange((count + 1) // 2)
    index = np.arange(max(2, count - 2))[:, None, None] + degrees[:, None] + degrees
    index = np.minimum(np.arange(3)[:, None, None, None] + index, count - 1)

    def localise(polynomials: list[list[Any]], sequence: list[Any]) -> Any:
        hankel = xp.asarray(sequence)[index]
        coefficients = xp.asarray(polynomials, hankel.dtype)
        return sum(coefficients[:, k, None, None, None] * hankel[k] for k in range(3))

    gram = localise([factor for factor, _ in factors.values()], moments)
    sizes = localise([size for _, size in factors.values()], _absolute_moments(moments))
    basis = _orthogonal(gram[:, 0], sizes[:, 0], tolerance)[:, None]
    return Slacks(_squares(basis, gram), _squares(abs(basis), sizes), list(factors))


def _factors(lower: Any, upper: Any, blur: Any) -> dict[tuple[str, ...], tuple[list, list]]:
    """Each g's coefficients and their sizes, scaled so that a far limit cannot overflow."""
    factors: dict[tuple[str, ...], tuple[list, list]] = {(): ([1, 0, 0], [1, 0, 0])}
    for name, limit, sign in (("lower", lower, 1), ("upper", upper, -1)):
        if limit is not None:
            unit = 1 / (1 + abs(limit))
            size = [(abs(limit) + blur) * unit, unit, 0]
            factors[(name,)] = [-sign * limit * unit, sign * unit, 0], size
    if len(factors) == 3:
        pairs = zip(factors[("lower",)], factors[("upper",)], strict=True)
        factor, size = ([f[0] * g[0], f[0] * g[1] + f[1] * g[0], f[1] * g[1]] for f, g in pairs)
        factors["lower", "upper"] = factor, size
    return factors


def _absolute_moments(moments: list[Any]) -> list[Any]:
    """About E|x|ᵏ: an odd moment may be a small difference of large terms. The mean is exact."""
    xp, sizes = namespace(moments), [abs(moment) for moment in moments]
    for power in range(3, len(sizes), 2):
        even = sizes[power - 1]
        sizes[power] = xp.maximum(sizes[power], even * xp.sqrt(even / (sizes[power - 3])))
    return sizes


def _dot(first: Array, second: Array) -> Any:
    """Along a short last axis. Written out, since a GPU would round a matrix product coarsely."""
    return sum(first[..., k] * second[..., k] for k in range(first.shape[-1]))


def _squares(basis: Array, gram: Array) -> Array:
    """pᵀ G p for each row p."""
    return _dot(basis, _dot(gram[..., None, :, :], basis[..., None, :]))


def _orthogonal(gram: Array, sizes: Array, tolerance: Any) -> Array:
    """Monic orthogonal polynomials as rows, by Gram-Schmidt, passing over any of zero length."""
    xp, count = namespace(gram, sizes), gram.shape[-1]
    basis = xp.broadcast_to(xp.eye(count, dtype=gram.dtype), gram.shape)
    for degree in range(count - 1):
        row = basis[:, degree : degree + 1]
        products = _dot(basis, _dot(gram, row)[:, None])
        length = products[:, degree : degree + 1]
        length = xp.where(length > tolerance * _squares(abs(row), sizes), length, np.inf)
        basis = basis - xp.where(np.arange(count) > degree, products / length, 0)[..., None] * row
    return basis


def skewness_range(lower: Limit, upper: Limit) -> tuple[Any, Any]:
    """The least and greatest skewness: those of the two-point laws with a level on a limit."""
    return (
        -np.inf if lower is None else lower - 1 / lower,
        np.inf if upper is None else upper - 1 / upper,
    )


def most_peaked_skewness(lower: Array, upper: Array) -> Array:
    """The skewness at which the parabola that caps the kurtosis between two limits is highest."""
    return (lower + upper) * (1 - lower * upper) / 2


def _skewness_for(kurtosis: Array, lower: Limit, upper: Limit) -> Array:
    """The middle of the skewnesses that allow this kurtosis: inside the space, if any is."""
    xp = namespace(kurtosis, lower, upper)
    least, most = skewness_range(lower, upper)
    low, high = xp.maximum(least, -root(kurtosis - 1)), xp.minimum(most, root(kurtosis - 1))
    if lower is not None and upper is not None:
        middle = most_peaked_skewness(lower, upper)
        product = (lower + upper) ** 2 - (1 + lower * upper) * (kurtosis + lower * upper)
        width = root(middle**2 - product)
        far = middle + xp.where(middle < 0, -width, width)
        near = xp.where(width > 0, product / xp.where(width > 0, far, 1), far)
        low, high = xp.maximum(low, xp.minimum(near, far)), xp.minimum(high, xp.maximum(near, far))
    return xp.clip((low + high) / 2, least, most)


def feasible_law(
    standard: dict[int, Array], lower: Limit, upper: Limit, tolerance: Any = BOUNDARY_TOLERANCE
) -> tuple[Float[Array, " steps"], Float[Array, " steps"], Bool[Array, ""]]:
    """Some law with mean 0, deviation 1 and these moments inside the support: Gauss's quadrature.

    Its levels are the eigenvalues of the Jacobi matrix of the orthogonal polynomials. An even top
    moment leaves the last diagonal entry free, between the values that put a level on each limit.

    Args:
        standard: The moment of each power from 3 to the top one, n; power 3 may be missing.
        lower: The lower limit, which is negative, or None.
        upper: The upper limit, which is positive, or None.
        tolerance: How small a slack, relative to its terms, counts as zero. Keep it tight: laws
            whose slack is s differ from one another by about √s.

    Returns:
        Masses and sorted levels, n // 2 + 1 of each with any padding last, and whether the moments
        lie on the boundary (or beyond it), so that this is the only law that has them.
    """
    if 4 in standard and 3 not in standard:
        standard = standard | {3: _skewness_for(standard[4], lower, upper)}
    moments = [1.0, 0.0, 1.0, *(standard[power] for power in sorted(standard))]
    xp, top = namespace(moments, lower, upper), len(moments) - 1
    found = slacks(moments, lower, upper, tolerance)
    powers = found.powers()[:, 0]
    tight = (found.values <= tolerance * found.sizes)[:, 0] & (powers >= 2) & (powers <= top)
    # The roots of g p: the polynomial's degree, and the factor's.
    roots = powers - np.arange(powers.shape[1])
    steps = xp.where(tight, roots, top // 2 + 1).min()
    diagonal, couplings = _recurrence(found.values[0], top, steps, lower, upper)
    masses, levels = _quadrature(diagonal, couplings, steps)
    if lower is not None or upper is not None:
        levels = xp.clip(levels, lower, upper)
    return masses, levels, tight.any()


def _recurrence(
    values: Array, top: int, steps: Array, lower: Limit, upper: Limit
) -> tuple[Array, Array]:
    """The α and β of pⱼ₊₁ = (x - αⱼ) pⱼ - βⱼ pⱼ₋₁, with each α kept where the support allows."""
    xp, degrees = namespace(values), np.arange(values.shape[-1])
    lengths = xp.where(degrees < steps, values[0], 1)
    betas = xp.where(degrees[1:] < steps, lengths[1:] / lengths[:-1], 0)
    free = xp.where(2 * degrees < top, values[1] / lengths, 0)
    # J - lower and upper - J must be positive semidefinite: follow the pivots of each.
    sides = [(sign, limit) for sign, limit in ((1, lower), (-1, upper)) if limit is not None]
    pivots, alphas = [-sign * limit for sign, limit in sides], [free[0]]
    for beta, alpha in zip(betas, free[1:], strict=True):
        needs = [beta / xp.where(pivot > 0, pivot, np.inf) for pivot in pivots]
        for (sign, limit), need in zip(sides, needs, strict=True):
            alpha = sign * xp.maximum(sign * alpha, sign * limit + need)
        pivots = [s * (alpha - limit) - need for (s, limit), need in zip(sides, needs, strict=True)]
        alphas.append(alpha)
    return xp.stack(alphas), xp.sqrt(betas)


def _quadrature(diagonal: Array, couplings: Array, steps: Array) -> tuple[Array, Array]:
    """Golub and Welsch's masses and levels, from the first `steps` rows of a Jacobi matrix."""
    xp = namespace(diagonal, couplings)
    used = np.arange(len(diagonal)) < steps
    beyond = xp.where(used, abs(diagonal), 0).max() + 3 * couplings.max() + 1
    matrix = xp.diag(xp.where(used, diagonal, beyond))
    levels, vectors = xp.linalg.eigh(matrix + xp.diag(couplings, 1) + xp.diag(couplings, -1))
    return xp.where(used, vectors[0] ** 2, 0), xp.where(used, levels, levels[steps - 1])
