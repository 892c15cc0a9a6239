"""Figures of solutions, plans and backtests. They need Matplotlib, the `plot` extra.

Each function draws on the axes `ax`, or on a new figure, and returns the axes. The public names
are listed in `__init__.pyi`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
