"""Running one chunk on all devices, and keeping the processes of a cluster in step."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .lane import Lane
from .parameters import Parameters

_T = TypeVar("_T")

# Lanes vectorised together. A CPU is fastest while they fit its cache; a GPU wants them all.
_CPU_BATCH = 256


class Runner:
    """The compiled program for one chunk.

    A chunk is laid out as (batches, lanes), and each device takes a share of the batches. Under
    `shard_map` a device runs its own loops to their end, with no exchange until the results are
    gathered.
    """

    def __init__(
        self,
        lane: Lane,
        parameters: Parameters,
        chunk_size: int,
        batch_size: int | None,
        devices: Sequence[Any],
    ) -> None:
        self._parameters = parameters
        self._names = list(lane.columns)
        share = math.ceil(chunk_size / len(devices))
        if batch_size is None:
            batch_size = _CPU_BATCH if devices[0].platform == "cpu" else share
        lanes = min(batch_size, share)
        self._layout = (len(devices) * math.ceil(share / lanes), lanes)

        mesh, split = Mesh(np.array(devices), ("points",)), PartitionSpec("points")
        self._sharding = NamedSharding(mesh, split)
        program = jax.shard_map(
            lambda batches: jax.lax.map(jax.vmap(lane), batches),
            mesh=mesh,
            in_specs=split,
            out_specs=split,
            check_vma=False,
        )
        # Every process of a cluster gets every result.
        gathered = self._sharding
        if not gathered.is_fully_addressable:
            gathered = NamedSharding(mesh, PartitionSpec())
        jitted = jax.jit(program, out_shardings=gathered)
        self._compiled = jitted.lower(self._inputs(range(1))).compile()

    def launch(self, rows: range) -> list[Array]:
        """Starts a chunk, and returns before it is finished."""
        return self._compiled(self._inputs(rows))

    def collect(self, rows: range, launched: list[Array]) -> dict[str, np.ndarray]:
        """Waits for a chunk, and drops its padding."""
        size = math.prod(self._layout)
        return {
            name: np.asarray(array).reshape(size, *array.shape[2:])[: len(rows)]
            for name, array in zip(self._names, launched, strict=True)
        }

    def _inputs(self, rows: range) -> dict[str, PyTree]:
        # Padding repeats the last point, so the function sees only points that were asked for.
        padded = np.minimum(rows.start + np.arange(math.prod(self._layout)), rows.stop - 1)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, self._sharding, leaf.__getitem__),
            self._parameters.values_at(padded.reshape(self._layout)),
        )


class Team:
    """The processes that share a sweep: all of a cluster's, or this one alone."""

    def __init__(self, devices: Sequence[Any]) -> None:
        processes = {device.process_index for device in devices}
        self.alone = processes == {jax.process_index()}
        if not self.alone and len(processes) != jax.process_count():
            raise ValueError("`devices` must be this process's own, or include some of every one.")
        self.leads = self.alone or jax.process_index() == 0

    def from_leader(self, arrays: _T) -> _T:
        """The first process's arrays. The others pass any of the same shapes."""
        if self.alone:
            return arrays
        shared = multihost_utils.broadcast_one_to_all(arrays)
        return jax.tree.map(lambda new, old: np.asarray(new, old.dtype), shared, arrays)

    def agrees(self, digest: bytes) -> bool:
        """Whether every process has this digest."""
        mine = np.frombuffer(digest, np.uint8)
        return self.alone or bool((multihost_utils.process_allgather(mine) == mine).all())
