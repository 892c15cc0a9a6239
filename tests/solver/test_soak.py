"""Short seeded runs of the soak, and that its check on slopes can fail."""

import jax
import numpy as np
import pytest

from benchmarks import _families, _slopes
from benchmarks.soak import Answers, soak

pytestmark = pytest.mark.slow

FAMILIES = {family.name: family for family in _families.LINEAR + _families.CURVED}


def assert_no_fault(family, count, is_curved=False):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        tally, faults = soak(family, count, seed=1, is_curved=is_curved, restated=0)
    assert not faults
    assert tally["solves"] >= count and tally["slopes"] >= min(100, 0.4 * count)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("worst-ramp-glue-floored", 1000),
        ("best-signed_steps-mean-free", 1000),
        ("worst-tiers-percentiles-floored", 1000),
        ("worst-struck-mean-exact_quotes", 250),
    ],
)
@pytest.mark.usefixtures("full_compiler")
def test_a_short_soak(name, count):
    assert_no_fault(FAMILIES[name], count)


def test_without_the_optimiser():
    """As outside `jit`. Unfused arithmetic leaves exact ties among the pins of a crossing."""
    assert_no_fault(FAMILIES["worst-ramp-glue-floored"], 1000)


@pytest.mark.usefixtures("full_compiler")
def test_facts_joined_at_random():
    family = _families.joined_at_random(seed=0, count=5, share=1)[-1]
    assert_no_fault(family._replace(wider=None), 100)


@pytest.mark.usefixtures("full_compiler")
def test_a_curved_utility_that_falls_steeply():
    assert_no_fault(FAMILIES["worst-plunge-cvar-free"], 40, is_curved=True)


def test_only_a_slope_between_the_two_sides_of_a_kink_passes():
    slopes = np.array([-1.1, -1, 0.5, 2, 2.1])

    def around(offsets):
        value = np.maximum(-offsets, 2 * offsets)[..., None] + 0 * slopes
        return Answers(value, value, None, 1 + value, None, None, np.ones(value.shape, bool))

    outside = _slopes.is_outside(slopes, around, around(np.zeros(())), step=1e-3, error=1e-5)
    assert outside.tolist() == [True, False, False, False, True]
