"""The folder of a resumable sweep: `sweep.json` and one Parquet file for each finished chunk.

The layout is a stored format, described in docs/sweeps.md. Raise `_VERSION` to change it.
"""

import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
import polars as pl

from .lane import Column
from .parameters import Parameters
from .result import to_frame

_FORMAT = "dujax-sweep"
_VERSION = 1
_MANIFEST = "sweep.json"


class Store:
    """Opens a folder for one sweep, or raises ValueError if it holds anything else."""

    def __init__(
        self,
        directory: str | os.PathLike[str],
        identity: dict[str, Any],
        parameters: Parameters,
        columns: dict[str, Column],
    ) -> None:
        self._directory = Path(directory)
        self._parameters = parameters
        self._columns = columns
        if self._directory.exists() and not self._directory.is_dir():
            raise ValueError(f"{str(directory)!r} is a file, but a sweep needs a folder.")
        self._directory.mkdir(parents=True, exist_ok=True)
        if (self._directory / _MANIFEST).exists():
            self._check_manifest(identity)
        else:
            self._write_manifest(identity)
        for leftover in self._directory.glob(".sweep-*.tmp"):
            leftover.unlink(missing_ok=True)

    def write(self, index: int, rows: range, chunk: dict[str, np.ndarray]) -> None:
        frame = to_frame(self._parameters, rows, self._columns, chunk)
        _write_atomically(self._path(index), frame.write_parquet)

    def read(self, index: int, rows: range) -> dict[str, np.ndarray] | None:
        """A finished chunk, or None if its file is missing or damaged and it must be run again."""
        try:
            with self._path(index).open("rb") as file:
                frame = pl.read_parquet(file)
            labels = to_frame(self._parameters, rows, {}, {})
            if not frame.select(labels.columns).equals(labels):
                return None
            return {name: _array(frame[name], column) for name, column in self._columns.items()}
        except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return None

    def _path(self, index: int) -> Path:
        return self._directory / f"chunk-{index:08d}.parquet"

    def _write_manifest(self, identity: dict[str, Any]) -> None:
        if any(not path.name.startswith(".") for path in self._directory.iterdir()):
            raise self._refusal(f"is not empty, and has no {_MANIFEST}")
        manifest = {"format": _FORMAT, "version": _VERSION, "jax": jax.__version__, **identity}
        text = json.dumps(manifest, indent=2).encode()
        _write_atomically(self._directory / _MANIFEST, lambda file: file.write(text))

    def _check_manifest(self, identity: dict[str, Any]) -> None:
        try:
            manifest = json.loads((self._directory / _MANIFEST).read_bytes())
        except ValueError:
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
            raise self._refusal(f"has a {_MANIFEST} that is damaged or is not a sweep's")
        if manifest.get("version") != _VERSION:
            raise self._refusal(
                f"has format version {manifest.get('version')!r}, and this dujax reads {_VERSION}"
            )
        differences = [key for key, value in identity.items() if manifest.get(key) != value]
        if differences:
            cause = f"holds a different sweep: it differs in its {', '.join(differences)}"
            if manifest.get("jax") != jax.__version__:
                cause += f" (it was begun with JAX {manifest.get('jax')!r})"
            raise self._refusal(cause)

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"{str(self._directory)!r} {cause}. Choose a new or empty `directory`.")


def _array(series: pl.Series, column: Column) -> np.ndarray:
    return series.to_physical().to_numpy().astype(column.dtype).reshape(len(series), *column.shape)


def _write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    temporary = path.with_name(f".sweep-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
