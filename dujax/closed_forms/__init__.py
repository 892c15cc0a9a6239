"""Worst and best cases that have a formula, given a mean and a standard deviation.

They share no code with the solver, so each checks the other. The examples are those of Li, Peng,
Shao and Teo, *Extreme-Case Distorted Utility under Moment Ambiguity*.

Every function returns the value alone, broadcasts over its numbers, and works under `jit`, `vmap`,
`grad`, `jvp` and `hessian`. Gradients are finite, also at kinks and at a standard deviation of 0.
A bad concrete number raises `ValueError`; a bad traced one gives NaN in its own lane.
"""

from ._envelope import convex_envelope
from ._glue import reward_penalty_gluevar, reward_penalty_gluevar_as_printed
from ._ramps import capped_bonus_cvar, scarf_bound, stop_loss_rvar

__all__ = [
    "capped_bonus_cvar",
    "convex_envelope",
    "reward_penalty_gluevar",
    "reward_penalty_gluevar_as_printed",
    "scarf_bound",
    "stop_loss_rvar",
]
