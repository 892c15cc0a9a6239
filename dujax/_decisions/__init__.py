"""Outer loops: decisions made with a worst case inside them."""

from .least import LeastDecision as LeastDecision
from .least import least_decision as least_decision
