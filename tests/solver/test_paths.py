"""The best nondecreasing path, against a plain recurrence and against listing every path."""

import itertools

import jax
import numpy as np
import pytest

from dujax._solver.paths import Windows, best_path

_best_path = jax.jit(best_path)


def _draw(seed, count, size):
    rng = np.random.default_rng(seed)
    middle = np.sort(rng.integers(size, size=count))
    first, last = middle + rng.integers(-2 * size, 2, count), middle + rng.integers(0, size, count)
    cells = Windows(*rng.random((2, count)), first, last)
    payoffs, prices = rng.normal(size=(2, size))
    point = np.arange(size)
    gains = np.outer(cells.weights, payoffs) - np.outer(cells.masses, prices)
    allowed = (first[:, None] <= point) & (point <= last[:, None])
    return (cells, payoffs, prices), np.where(allowed, gains, -np.inf)


def _assert_best(problem, gains, expected):
    value, path = _best_path(*problem)
    assert value == pytest.approx(expected)
    if expected > -np.inf:
        assert (np.diff(path) >= 0).all()
        assert gains[np.arange(len(gains)), path].sum() == pytest.approx(expected)


@pytest.mark.parametrize(("count", "size"), [(3, 7), (7, 3)])
def test_no_listed_path_is_better(count, size):
    paths = np.array(list(itertools.combinations_with_replacement(range(size), count)))
    bests = []
    for seed in range(60):
        problem, gains = _draw(seed, count, size)
        bests.append(gains[np.arange(count), paths].sum(1).max())
        _assert_best(problem, gains, bests[-1])
    assert 0 < np.isinf(bests).sum() < 40


@pytest.mark.parametrize(("count", "size"), [(256, 9000), (9000, 256), (300, 400)])
def test_wide_rows_on_both_sides_of_the_limit_of_one_kernel(count, size):
    problem, _ = _draw(0, count, size)
    cells = problem[0]._replace(first=np.minimum(problem[0].first, 0))
    gains = np.outer(cells.weights, problem[1]) - np.outer(cells.masses, problem[2])
    best = np.zeros(size)
    for row, last in zip(gains, cells.last, strict=True):
        best = np.maximum.accumulate(np.where(np.arange(size) <= last, best + row, -np.inf))
    _assert_best((cells, *problem[1:]), gains, best[-1])
