"""The labelled results of a sweep."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .lane import FLAGGED, Column
from .parameters import Parameters

if TYPE_CHECKING:
    import polars as pl


class SweepResult:
    """The answer of `sweep`. `result[name]` is one output, as a NumPy array shaped like the grid.

    A status, such as a solution's `result`, is given by name: "successful", for instance.

    Attributes:
        seconds: The time spent on the points that were computed, without tracing or compiling.
        resumed: How many points were read from the sweep's folder, and not computed.
    """

    def __init__(
        self,
        parameters: Parameters,
        columns: dict[str, Column],
        arrays: dict[str, np.ndarray],
        seconds: float,
        resumed: int,
    ) -> None:
        self._parameters = parameters
        self._columns = columns
        self._arrays = arrays
        self.seconds = seconds
        self.resumed = resumed

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis of the grid, or the number of points in a list."""
        return self._parameters.shape

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """Each axis of the grid, or column of the list. PyTrees are labelled by position."""
        return {name: parameter.labels for name, parameter in self._parameters.by_name.items()}

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs, of which the last is "flagged"."""
        return tuple(self._columns)

    @property
    def flagged(self) -> np.ndarray:
        """Where an output is not finite, a solve is uncertified or a status is not `successful`."""
        return self[FLAGGED]

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise KeyError(f"There is no output {name!r}. The outputs are {self.outputs}.")
        column = self._columns[name]
        array = self._arrays[name].reshape(*self.shape, *column.shape)
        return np.array(column.statuses, object)[array] if column.statuses else array

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __repr__(self) -> str:
        return (
            f"SweepResult(shape={self.shape}, parameters={tuple(self.parameters)}, "
            f"outputs={self.outputs}, flagged={self.flagged.sum()} of {self.flagged.size})"
        )

    def to_polars(self) -> "pl.DataFrame":
        """A Polars frame with a row for each point: the parameters, then the outputs."""
        return to_frame(self._parameters, range(self._parameters.size), self._columns, self._arrays)

    def to_pandas(self) -> Any:
        """The same as a pandas frame. It needs pandas, which dujax does not install."""
        import pandas as pd

        data: dict[str, Any] = self._parameters.labels_at(np.arange(self._parameters.size))
        for name, column in self._columns.items():
            array = self._arrays[name]
            names = column.statuses
            data[name] = pd.Categorical.from_codes(array, pd.Index(names)) if names else array
        return pd.DataFrame({name: list(a) if a.ndim > 1 else a for name, a in data.items()})


def to_frame(
    parameters: Parameters, rows: range, columns: dict[str, Column], arrays: dict[str, np.ndarray]
) -> "pl.DataFrame":
    """The labels of some rows, beside their outputs."""
    import polars as pl

    labels = parameters.labels_at(np.arange(rows.start, rows.stop))
    series = [pl.Series(name, values) for name, values in labels.items()]
    for name, column in columns.items():
        if column.statuses:
            series.append(pl.Series(name, column.statuses, pl.Enum(column.statuses))[arrays[name]])
        else:
            series.append(pl.Series(name, arrays[name]))
    return pl.DataFrame(series)
