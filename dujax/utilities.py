"""Payoffs U(x) of the loss x."""

from ._model.curved_utilities import Custom, Exponential, ProspectTheory, Quadratic
from ._model.linear_utilities import (
    CappedBonus,
    Identity,
    PiecewiseLinear,
    RewardPenalty,
    StopLoss,
    TieredCredit,
)
from ._model.utility import AbstractUtility

__all__ = [
    "AbstractUtility",
    "CappedBonus",
    "Custom",
    "Exponential",
    "Identity",
    "PiecewiseLinear",
    "ProspectTheory",
    "Quadratic",
    "RewardPenalty",
    "StopLoss",
    "TieredCredit",
]
