"""Saving a figure."""

import io
import os
import secrets
from pathlib import Path
from typing import cast

from ._style import Axes, Figure

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "webp", "eps")


def save(figure: Figure | Axes, path: str | os.PathLike[str], *, dpi: float = 150) -> None:
    """Saves a figure atomically: the file is either complete, or as it was before.

    Args:
        figure: A figure, or the axes that a function of this module returned.
        path: The file. Its ending gives the format, such as .png, .svg or .pdf.
        dpi: The dots per inch of a bitmap.

    Raises:
        ValueError: If the format is unknown, or the file's folder does not exist.
    """
    form, target = checked_format(path), Path(path).expanduser().resolve()
    whole = cast(Figure, figure.figure.figure)
    draft = target.with_name(f".{secrets.token_hex(8)}.{form}")
    whole.savefig(image := io.BytesIO(), format=form, dpi=dpi)
    try:
        draft.write_bytes(image.getvalue())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def checked_format(path: str | os.PathLike[str]) -> str:
    """The format of a file that can be saved."""
    path = Path(path).expanduser()
    form = path.suffix.lower().lstrip(".")
    if form not in _FORMATS:
        endings = ", ".join(f".{ending}" for ending in _FORMATS)
        raise ValueError(
            f"Cannot save a figure as {str(path)!r}: end its name in one of {endings}."
        )
    if not path.parent.is_dir():
        raise ValueError(f"Cannot save {str(path)!r}: its folder does not exist.")
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot save {str(path)!r}: it is not an ordinary file.")
    return form
