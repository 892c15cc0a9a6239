"""Rewrite docs/api.md from the docstrings: python docs/generate_api.py"""

import importlib
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import equinox as eqx

PAGE = Path(__file__).with_name("api.md")

_PREFACE = """\
# API reference

Every public name, with its docstring. `python docs/generate_api.py` rewrites this page."""

_SECTION = re.compile(r"^([A-Z]\w+):\n((?:(?: {4}.*)?\n)+)", re.MULTILINE)
_LISTS = {"Args", "Attributes", "Raises", "Warns"}
_WIDTH = 96


def render() -> str:
    """The whole page."""
    package = importlib.import_module("dujax")
    modules = [package, *(item for _, item in _public(package) if inspect.ismodule(item))]
    contents = [f"- [`{m.__name__}`](#{m.__name__.replace('.', '')})" for m in modules]
    parts = [_PREFACE, "\n".join(contents)]
    for module in modules:
        parts.append(f"## `{module.__name__}`")
        if module is not package:
            parts.append(_markdown(module.__name__, module.__doc__))
        for name, item in _public(module):
            if not inspect.ismodule(item):
                parts += _entry(f"{module.__name__}.{name}", item)
    return "\n\n".join(parts) + "\n"


def _public(module: ModuleType) -> list[tuple[str, Any]]:
    return [(name, getattr(module, name)) for name in sorted(module.__all__, key=str.lower)]


def _entry(path: str, item: Any) -> Iterator[str]:
    name, is_class = path.rpartition(".")[2], inspect.isclass(item)
    yield f"### `{path}`"
    # Results and errors are read, not built, so their constructors are left out.
    is_built = is_class and "Attributes:" not in (item.__doc__ or "")
    if not is_class:
        yield _signature(name, item)
    elif is_built and inspect.isfunction(item.__init__) and not inspect.isabstract(item):
        yield _signature(name, item.__init__)
    yield _markdown(path, item.__doc__)
    if is_class and issubclass(item, eqx.Enumeration):
        messages = {member: item[value] for member, value in item._name_to_item.items()}
        yield "\n".join(f"- `{member}`{text and ': '}{text}" for member, text in messages.items())
    elif is_class:
        yield from _members(name, item)


def _members(owner: str, cls: type) -> Iterator[str]:
    """The class's own methods and properties. An override with no docstring is left to its base."""
    for name, member in vars(cls).items():
        function = getattr(member, "__func__", member)
        is_public = name == "__call__" or not name.startswith("_")
        if is_public and isinstance(member, property) and member.__doc__:
            yield from (f"#### `{owner}.{name}`", _markdown(name, member.__doc__))
        elif is_public and inspect.isfunction(function) and function.__doc__:
            yield f"#### `{owner}.{name}`"
            yield from (_signature(name, function), _markdown(name, function.__doc__))


def _signature(name: str, function: Callable[..., Any]) -> str:
    """The call with its defaults. Annotations are left out: the docstring says more."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    text = f"{name}{inspect.Signature(parameters)}"
    lines = [""]
    for part in text.split(", "):
        if len(lines[-1] + part) > _WIDTH:
            lines.append("    ")
        lines[-1] += f"{part}, "
    return "```text\n{}\n```".format("\n".join(map(str.rstrip, lines)).removesuffix(","))


def _markdown(path: str, docstring: str | None) -> str:
    """A docstring in Google's style, with each section as a list or a paragraph."""
    if not docstring or docstring.startswith(path.rpartition(".")[2] + "("):
        raise ValueError(f"`{path}` is public, so it needs a docstring.")

    def section(match: re.Match[str]) -> str:
        title, body = match[1], inspect.cleandoc("\n" + match[2])
        if title not in _LISTS:
            return f"**{title}:**\n{body}\n\n"
        items = re.sub(r"^(\S[^:\n]*):", r"- `\1`:", body, flags=re.MULTILINE)
        return f"**{title}:**\n\n{items}\n\n"

    return _SECTION.sub(section, inspect.cleandoc(docstring) + "\n").strip()


if __name__ == "__main__":
    draft = PAGE.with_suffix(".tmp")
    draft.write_text(render(), encoding="utf-8")
    draft.replace(PAGE)
