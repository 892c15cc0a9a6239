"""The weighted isotonic projection and its derivative. It depends on no other part of dujax."""

from .api import isotonic_projection

__all__ = ["isotonic_projection"]
