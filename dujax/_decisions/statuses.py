"""Reading the members of an Equinox enumeration by name, and printing answers that hold one."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._model.checks import is_traced


def is_status(node: Any) -> bool:
    # A member of an enumeration is no instance of the base class.
    return isinstance(getattr(node, "_enumeration", None), type(eqx.Enumeration))


def status_code(status: Any) -> Any:
    return jax.tree.leaves(status)[0]


def status_names(status: Any) -> tuple[str, ...]:
    """The name of each code in this member's enumeration. Equinox has no public list of them."""
    items = status._enumeration._name_to_item
    return tuple(sorted(items, key=lambda name: int(status_code(items[name]))))


def describe(answer: Any, fields: tuple[str, ...]) -> str:
    """Some fields with their numbers, and `result` by name. Equinox would show only shapes."""
    leaves = jax.tree.leaves(answer.result)
    if is_traced(answer) or not (leaves and eqx.is_array(leaves[0])):
        return eqx.tree_pformat(answer)
    shown = {name: _numbers(getattr(answer, name)) for name in fields}
    shown["result"] = str(np.array(status_names(answer.result))[np.asarray(leaves[0])])
    return f"{type(answer).__name__}({', '.join(f'{k}={text}' for k, text in shown.items())})"


class _Verbatim(str):
    __repr__ = str.__str__


def _numbers(tree: Any) -> str:
    def text(leaf: Any) -> Any:
        return _Verbatim(np.asarray(leaf)) if eqx.is_array(leaf) else leaf

    return repr(jax.tree.map(text, tree))
