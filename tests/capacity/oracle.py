"""The example contract's rules in NumPy and SciPy, sharing no code with the library."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import optimize, stats

STARTS, ENDS, RATES = np.array([[0, 200, 600], [100, 400, 900], [1, 1.5, 2]])
SHARES, WEIGHTS = np.array([[0.90, 0.95, 0.99], [0.5, 0.3, 0.2]])
MASSES = np.diff(SHARES, prepend=0, append=1)


def credit(levels, capacity):
    overloads = np.asarray(levels)[:, None] - capacity
    return WEIGHTS @ (np.clip(overloads, STARTS, ENDS) - STARTS) @ RATES


def least(levels, budget):
    low, high = 0.0, max(*levels, 0.0)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if credit(levels, middle) <= budget + 1e-10 else (middle, high)
    return high


def levels(rule, loads):
    mean, std = np.mean(loads), np.std(loads)
    if rule == "cantelli":
        return mean + std * np.sqrt(SHARES / (1 - SHARES))
    if rule == "gaussian":
        return stats.norm(mean, std).ppf(SHARES)
    if rule == "lognormal":
        ratio = 1 + (std / mean) ** 2
        return stats.lognorm(np.sqrt(np.log(ratio)), scale=mean / np.sqrt(ratio)).ppf(SHARES)
    return np.sort(loads)[np.ceil(SHARES * len(loads) - 1e-9).astype(int) - 1]


def worst_credit(mean, std, capacity, lower=None):
    """The best of one convex program for each way to give the percentiles a tier, or none."""
    best = 0.0
    for tiers in combinations_with_replacement(range(-1, 3), 3):
        tiers = np.array(tiers)
        gains = np.append(0, np.where(tiers < 0, 0, WEIGHTS * RATES[tiers]))
        tops = np.append(np.inf, np.where(tiers < 0, np.inf, ENDS[tiers] + capacity - mean) / std)
        z = _highest_gain(gains, tops, None if lower is None else (lower - mean) / std)
        best = max(best, credit(mean + std * z[1:], capacity))
    return best


def _highest_gain(gains, tops, lower):
    """Standard levels z, and the parts y <= min(z, top) of them that earn."""
    constraints = [
        {"type": "eq", "fun": lambda v: MASSES @ v[:4]},
        {"type": "ineq", "fun": lambda v: np.append(np.diff(v[:4]), v[:4] - v[4:])},
        {"type": "ineq", "fun": lambda v: 1 - MASSES @ v[:4] ** 2},
    ]
    found = optimize.minimize(
        lambda v: -gains @ v[4:],
        np.append(np.zeros(4), np.minimum(tops, 0)),
        jac=lambda v: np.append(np.zeros(4), -gains),
        bounds=[(lower, None)] * 4 + [(None, top) for top in tops],
        constraints=constraints,
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 200},
    )
    z = found.x[:4]
    assert abs(MASSES @ z) < 1e-7 and MASSES @ z**2 < 1 + 1e-7
    return z
