"""Raising for a failed solve, outside the compiled code where possible."""

from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._model.checks import is_traced

T = TypeVar("T")

_FAILED = (
    "No capacity could be computed. Check that some law has these moments, that the contract is "
    "valid, and that the loads are not too large for the floating-point type."
)


def raise_if(answer: T, failed: ArrayLike) -> T:
    """The answer, unless it failed.

    A check inside compiled code is a host callback, which JAX's persistent cache cannot store.
    So it goes there only when the caller is tracing.
    """
    if is_traced(failed):
        return eqx.error_if(answer, failed, _FAILED)
    if np.any(failed):
        raise ValueError(_FAILED)
    return answer
