"""The closed forms against known values, a blind search over laws, and the solver."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import dujax
from dujax import closed_forms, distortions, utilities

LANES = 48
both_senses = pytest.mark.parametrize("sense", ["worst", "best"])


class Example(NamedTuple):
    """A formula, and its problem in NumPy. All take the formula's numbers."""

    formula: Callable
    draw: Callable
    corners: tuple
    utility: Callable
    phi: Callable
    layout: Callable
    """Two points that include U's kinks, the level and weight of φ's atom, and φ's window."""


def ramp(u, start, end):
    return np.clip((u - start) / (end - start), 0, 1)


def levels(rng, n):
    return np.sort(rng.uniform(0.02, 0.98, (2, n)), axis=0)


EXAMPLES = {
    "stop-loss": Example(
        closed_forms.stop_loss_rvar,
        lambda rng, n: (rng.uniform(-2, 3, n), *levels(rng, n)),
        ([-1e9, 0, 1, 1e9], [0, 0.5], [0.75, 1]),
        lambda x, a, *_: np.maximum(x - a, 0),
        lambda u, _, lower, upper: ramp(u, lower, upper),
        lambda a, *window: ((a, a + 1), (0.5, 0), window),
    ),
    "bonus": Example(
        closed_forms.capped_bonus_cvar,
        lambda rng, n: (rng.uniform(-3, 2, n), *rng.uniform(0.5, 4, (2, n)), levels(rng, n)[0]),
        ([-1e9, -1, 0, 1e9], [1], [0, 1, 1e12], [0, 0.5]),
        lambda x, a, rate, cap, _: np.clip(rate * (x - a), 0, cap),
        lambda u, *numbers: ramp(u, numbers[-1], 1),
        lambda a, rate, cap, level: ((a, a + cap / rate), (0.5, 0), (level, 1)),
    ),
    "glue": Example(
        closed_forms.reward_penalty_gluevar,
        lambda rng, n: (
            rng.uniform(-2, 4, n),
            rng.uniform(0, 6, n),
            *levels(rng, n),
            rng.random(n),
        ),
        ([-1e9, 0, 1, 1e9], [0, 2], [0.5], [0.5, 0.75], [0, 0.5, 1]),
        lambda x, a, penalty, *_: x + penalty * np.maximum(x - a, 0),
        lambda u, _, __, alpha, beta, gamma: gamma * (u > alpha) + (1 - gamma) * ramp(u, beta, 1),
        lambda a, _, alpha, beta, gamma: ((a, a + 1), (alpha, gamma), (beta, 1)),
    ),
}
each_example = pytest.mark.parametrize("name", EXAMPLES)


def problems(name, seed=0, lanes=LANES):
    """One problem a row: the example's numbers, then the mean and the deviation."""
    rng = np.random.default_rng(seed)
    threshold, *others = EXAMPLES[name].draw(rng, lanes)
    mean, std = rng.uniform(-3, 3, lanes), rng.uniform(0.5, 2, lanes)
    return np.stack([mean + std * threshold, *others, mean, std], axis=1)


@cache
def with_gradient(name, sense):
    formula = partial(EXAMPLES[name].formula, sense=sense)
    return jax.jit(jax.vmap(jax.value_and_grad(lambda row: formula(*row))))


def search(name, sense, rows, rounds=120, brood=100):
    """The best that random mutation finds among laws of four steps and at most the variance."""
    example, sign, rng = EXAMPLES[name], 1 if sense == "worst" else -1, np.random.default_rng(0)
    *numbers, mean, std = rows.T[:, :, None, None]

    def score(genes):
        edges = np.sort(np.clip(genes[..., :3], 1e-9, 1 - 1e-9))
        edges = np.pad(edges, [(0, 0), (0, 0), (1, 1)], constant_values=(0, 1))
        masses, steps = np.diff(edges), np.sort(np.sinh(np.clip(genes[..., 3:], -9, 9)))
        steps -= np.sum(masses * steps, -1, keepdims=True)
        steps /= np.maximum(np.sqrt(np.sum(masses * steps**2, -1, keepdims=True)), 1)
        values = example.utility(mean + std * steps, *numbers)
        return sign * np.sum(np.diff(example.phi(edges, *numbers)) * values, -1)

    def newcomers(count):
        shape = len(rows), count
        return np.concatenate([rng.random((*shape, 3)), rng.normal(0, 2, (*shape, 4))], -1)

    genes = newcomers(10 * brood)
    for _ in range(rounds):
        best = genes[np.arange(len(rows)), score(genes).argmax(1)][:, None]
        sizes = 10 ** rng.uniform(-3.5, 0.5, (len(rows), brood, 7))
        mutants = best + sizes * rng.normal(size=sizes.shape) * (rng.random(sizes.shape) < 0.4)
        genes = np.concatenate([best, mutants, newcomers(brood // 4)], axis=1)
    return sign * score(genes).max(1)


@pytest.mark.slow
@each_example
@both_senses
def test_a_blind_search_approaches_the_formula_and_never_beats_it(name, sense):
    rows = problems(name)
    values, _ = with_gradient(name, sense)(rows)
    lead = (values - search(name, sense, rows)) * (1 if sense == "worst" else -1)
    assert lead.min() > -1e-9
    # The search is local, and may stall on a few problems.
    assert np.quantile(lead / (1 + np.abs(values)), 0.8) < 2e-3


def in_one_form(name, numbers, sign):
    """An example as a worst case, in a shape that all share: a solve is slow to compile.

    The best case of U(X) is minus the worst case of -U(-Y), for Y = -X and φ reflected.
    """
    *numbers, mean, std = numbers
    knots, atom, window = EXAMPLES[name].layout(*numbers)
    x = np.array([knots[0] - 1, *knots, knots[1] + 1])[::sign]
    payoffs = EXAMPLES[name].utility(x, *numbers)
    slopes = np.round(np.diff(payoffs) / np.diff(x), 13)
    level, *window = 0.5 + sign * (np.array([atom[0], *window[::sign]]) - 0.5)
    parts = [distortions.VaR(level), distortions.RVaR(*window)]
    return (
        utilities.PiecewiseLinear(sign * x[1:3], slopes, sign * payoffs[1]),
        distortions.Mixture(parts, [atom[1], 1 - atom[1]]),
        dujax.Moments(sign * mean, std),
    )


@pytest.mark.slow
@each_example
@both_senses
@pytest.mark.usefixtures("full_compiler")
def test_agrees_with_the_solver(name, sense):
    rows, sign = problems(name), 1 if sense == "worst" else -1
    expected = np.asarray(with_gradient(name, sense)(rows)[0])
    for row, value in zip(rows[:16], expected, strict=False):
        problem = in_one_form(name, row, sign)
        solution = dujax.worst_case(*problem)
        assert sign * float(solution.value) == pytest.approx(value, abs=1e-6), row
        residuals = dujax.optimality_residuals(*problem, solution)
        assert np.max(jax.tree.leaves(residuals)) < 1e-6, row


@each_example
@both_senses
def test_gradients_match_finite_differences(name, sense):
    rows, evaluate = problems(name), with_gradient(name, sense)
    steps = 1e-6 * np.eye(rows.shape[1])
    expected = [(evaluate(rows + h)[0] - evaluate(rows - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(evaluate(rows)[1].T, expected, rtol=1e-5, atol=1e-6)


def test_the_hessian_passes_through_the_spike():
    rows, evaluate = problems("glue"), with_gradient("glue", "worst")
    direction = np.random.default_rng(0).normal(size=rows.shape)

    def slope(rows):
        return jax.jvp(lambda x: closed_forms.reward_penalty_gluevar(*x.T), (rows,), (direction,))[
            1
        ]

    ours = jax.jit(lambda rows: jax.jvp(slope, (rows,), (direction,))[1])(rows)
    change = (evaluate(rows + 1e-7 * direction)[1] - evaluate(rows - 1e-7 * direction)[1]) / 2e-7
    np.testing.assert_allclose(
        ours, np.sum(direction * np.asarray(change), 1), rtol=1e-4, atol=1e-5
    )


@each_example
@both_senses
def test_corners_are_finite_and_float32_agrees(name, sense):
    example, evaluate = EXAMPLES[name], with_gradient(name, sense)
    rows = np.array([*product(*example.corners, [0.0], [0, 1e-25, 1]), *problems(name)], "f4")
    rows = np.resize(rows, (-(-len(rows) // LANES), LANES, rows.shape[1]))
    for single in rows:
        double = single.astype(float)
        (values, gradients), (rounded, rounded_gradients) = evaluate(double), evaluate(single)
        assert np.isfinite(gradients).all() and np.isfinite(rounded_gradients).all()
        assert rounded.dtype == jnp.float32
        np.testing.assert_allclose(rounded, values, rtol=1e-5, atol=1e-5)
        sure = double[:, -1] < 1e-20
        np.testing.assert_allclose(
            values[sure], example.utility(0, *double[sure].T[:-2]), atol=1e-9
        )


@each_example
def test_a_bad_traced_lane_is_nan_and_spares_the_rest(name):
    rows, evaluate = problems(name), with_gradient(name, "worst")
    values, gradients = map(np.array, evaluate(rows))
    rows[0, 0], rows[1, -1], rows[2, -3] = np.nan, -1, 95
    values[:3], gradients[:3] = np.nan, 0
    np.testing.assert_array_equal(evaluate(rows)[0], values)
    np.testing.assert_array_equal(evaluate(rows)[1], gradients)


def test_scarf_bound():
    gaps = np.array([-1e6, -3, 0, 2, 1e6])
    expected = 2 / (np.hypot(gaps, 2) - gaps + (gaps > 0))
    expected[gaps > 0] = ((gaps + np.hypot(gaps, 2)) / 2)[gaps > 0]
    np.testing.assert_allclose(closed_forms.scarf_bound(5 - gaps, 5, 2), expected, rtol=1e-12)
    np.testing.assert_allclose(closed_forms.scarf_bound(5 - gaps, 5, 2, sense="best"), gaps.clip(0))


@pytest.mark.parametrize(
    ("sense", "numbers", "printed", "true"),
    [
        ("worst", (-1.51, 4.63, 0.08, 0.80, 0.71), 8.655718465434191, 8.946774059460317),
        ("worst", (0.23, 2.42, 0.73, 0.90, 0.54), 4.434301117697091, 5.198045820347855),
        ("worst", (2.14, 4.82, 0.70, 0.90, 0.69), 1.5275252316519465, 2.4124366229972702),
        ("worst", (3.02, 1.01, 0.26, 0.62, 0.38), 0.6424095722197266, 0.6424095722197264),
        ("best", (-0.53, 5.0, 0.27, 0.88, 0.58), 1.6918816874955602, 1.299589041108871),
        ("best", (-0.26, 3.79, 0.60, 0.82, 0.65), 0.9854, 0.829725),
    ],
)
def test_the_printed_glue_formula_beside_the_true_one(sense, numbers, printed, true):
    as_printed = closed_forms.reward_penalty_gluevar_as_printed(*numbers, sense=sense)
    assert as_printed == pytest.approx(printed, abs=1e-9)
    assert closed_forms.reward_penalty_gluevar(*numbers, sense=sense) == pytest.approx(
        true, abs=1e-9
    )


FAMILIES = "ProportionalHazard", "DualPower", "Wang", "Prelec", "VaR", "CVaR"


def envelope_of_mixture(numbers, weights, sense):
    parts = [getattr(distortions, name)(x) for name, x in zip(FAMILIES, numbers, strict=True)]
    return closed_forms.convex_envelope(distortions.Mixture(parts, weights), sense=sense)


@partial(jax.jit, static_argnums=3)
def envelope_and_slope(numbers, direction, weights, sense):
    return jax.jvp(lambda x: envelope_of_mixture(x, weights, sense), (numbers,), (direction,))


def envelope(sense, moving, number, weights=None, **others):
    """The value and its slope in the number of the `moving` families. All share a compilation."""
    numbers, weights = others | dict.fromkeys(moving, number), weights or dict.fromkeys(moving, 1)
    columns = [(numbers.get(f, 0.5), f in moving, weights.get(f, 0)) for f in FAMILIES]
    return tuple(map(float, envelope_and_slope(*np.array(columns, float).T, sense)))


def power_law(r):
    return (1 - r) / (2 * r - 1) ** 0.5, -r / (2 * r - 1) ** 1.5


def wang(shift):
    value = np.sqrt(np.expm1(shift**2))
    return value, shift * np.exp(shift**2) / value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "sense", "known", "numbers"),
    [
        ("ProportionalHazard", "worst", power_law, [0.501, 0.52, 0.6, 0.9]),
        ("DualPower", "best", lambda r: np.negative(power_law(r)), [0.51, 0.6]),
        ("Wang", "worst", wang, [0.1, 1.0, 4.0]),
    ],
)
def test_envelope_of_heavy_tails(family, sense, known, numbers):
    for number in numbers:
        np.testing.assert_allclose(envelope(sense, [family], number), known(number), rtol=1e-6)


def test_envelope_is_infinite_where_the_norm_diverges():
    for power in 0.5, 0.3, 0.01:
        assert envelope("worst", ["ProportionalHazard"], power) == (np.inf, 0)
        assert envelope("best", ["DualPower"], power) == (-np.inf, 0)
    # This weight falls faster than √s at every mass that a float can hold, but not in the limit.
    assert envelope("worst", ["Prelec"], 0.99) == (np.inf, 0)


def test_envelope_of_a_bad_traced_distortion_is_nan():
    value, slope = envelope("worst", ["ProportionalHazard"], -1.0)
    assert np.isnan(value) and slope == 0


@both_senses
@pytest.mark.parametrize("level", [0.125, 0.5, 0.875])
def test_envelope_with_an_atom_on_a_break(sense, level):
    def on_even_cells(level, count=2**17):
        u = np.linspace(0, 1, count + 1)
        jump = u > level if sense == "worst" else u >= level
        slopes = count * np.diff(0.3 * jump + 0.2 * ramp(u, level, 1) + 0.5 * u**3)
        spread = isotonic_regression(slopes, increasing=sense == "worst").x.std()
        return spread if sense == "worst" else -spread

    weights = {"VaR": 0.3, "CVaR": 0.2, "DualPower": 0.5}
    value, slope = envelope(sense, ["VaR", "CVaR"], level, weights, DualPower=3)
    expected = (on_even_cells(level + 2**-12) - on_even_cells(level - 2**-12)) * 2**11
    assert value == pytest.approx(on_even_cells(level), abs=1e-7)
    assert slope == pytest.approx(expected, rel=1e-3, abs=1e-6)


def test_envelope_in_reverse_mode_without_x64():
    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1))
    def value(power, std):
        return closed_forms.convex_envelope(distortions.ProportionalHazard(power), 3, std)

    with jax.enable_x64(False):
        found, slopes = value(0.6, 1.0)
        assert value(0.5, 1.0)[0] == np.inf and value(0.5, 0.0)[0] == 3
        assert found.dtype == jnp.float32
    norm, slope = power_law(0.6)
    np.testing.assert_allclose([found, *slopes], [3 + norm, slope, norm], rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: closed_forms.stop_loss_rvar(0, 0.5, 95), "did you mean 0.95"),
        (lambda: closed_forms.stop_loss_rvar(0, 0.9, 0.5), "below `upper`"),
        (lambda: closed_forms.scarf_bound(0, std=[1, -1]), "`std`"),
        (lambda: closed_forms.scarf_bound(0, sense="max"), "`sense`"),
        (lambda: closed_forms.capped_bonus_cvar(np.nan, 1, 1, 0.5), "`threshold`"),
        (lambda: closed_forms.reward_penalty_gluevar(0, 1, 0.9, 0.5, 0.5), "`alpha`"),
        (lambda: closed_forms.convex_envelope(jnp.sqrt), "must be a distortion"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
