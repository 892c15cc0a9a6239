"""Outer loops: decisions made with a worst case inside them."""

from .constraints import Box as Box
from .constraints import Simplex as Simplex
from .least import LeastDecision as LeastDecision
from .least import least_decision as least_decision
from .minimum import Minimum as Minimum
from .minimum import minimize as minimize
