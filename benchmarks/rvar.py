"""The worst RVaR of a stop-loss, which has a duality gap, beside SCIP on the two-point program."""

import functools
from typing import Any

import numpy as np

import dujax
from benchmarks import _scip, _solves
from benchmarks._harness import Row, speed_up
from dujax import distortions, utilities

LOWER, UPPER = 0.90, 0.99
THRESHOLDS = np.linspace(-1, 8, 10_000)
STRIDE = 303


def solve(threshold: Any) -> dujax.Solution:
    rvar = distortions.RVaR(LOWER, UPPER)
    return dujax.worst_case(utilities.StopLoss(threshold), rvar, dujax.Moments(0.0, 1.0))


def run() -> list[Row]:
    batches = _solves.in_batch_with_gradient(solve, THRESHOLDS)
    program = functools.partial(_scip.two_point_program, LOWER, UPPER)
    work = f"Stop-loss under RVaR, batch of {len(THRESHOLDS):,}"
    rows = [
        speed_up(work, batches.value.every(STRIDE), peer, 2000, _scip.TOLERANCE)
        for peer in _scip.solve_all(program, THRESHOLDS[::STRIDE])
    ]
    return [*rows, batches.cost_of_gradient("Stop-loss under RVaR")]
