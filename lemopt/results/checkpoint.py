"""Checkpoints: an optimizer's whole state in one HDF5 file. docs/architecture.md has the format."""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import ceil
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from lemopt.core.meshes import MeshArrays
from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import anywhere, on_rank
from lemopt.core.periodic import Period
from lemopt.core.simplices import Simplices
from lemopt.core.tags import all_boundary_tags, boundary_facets, tag_names
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import InputError
from lemopt.formats.atomic import draft_of, publish
from lemopt.formats.text import require_file
from lemopt.geometry.stack import Stack
from lemopt.results.folder import CHECKPOINT

FORMAT, FORMAT_VERSION = "lemopt checkpoint", 4
CHUNK_BYTES = 2**24  # checksums need chunks, and HDF5 takes none of 4 GiB


def write_checkpoint(path: Path, content: dict[str, Any], phases: Envelope) -> None:
    """Store nested dicts and lists of numbers, text, arrays, and fields on the mesh of `phases`.

    Each rank adds its own part in turn, so no field is gathered.
    """
    grid = stack_of(phases).grid
    fields = _Fields(grid)
    stored = {"phases": fields.encode(phases), "content": fields.encode(content)}
    stored["boundary_names"] = tag_names(grid.mesh, "boundary")
    if grid.period:
        stored["period"] = [grid.period.lower.tolist(), grid.period.lengths.tolist()]
    text = json.dumps(stored)
    arrays = {"points": grid.points[: grid.owned], "cells": grid.numbers[grid.cells]}
    arrays |= {
        f"facets/{tag}": grid.numbers[boundary_facets(grid, tag)]
        for tag in all_boundary_tags(grid.mesh)
    }
    arrays |= {f"fields/{index}": array for index, array in enumerate(fields.arrays)}

    def add_part() -> None:
        first = grid.comm.rank == 0
        with (
            _Output(draft_of(path), "w+" if first else "r+") as output,
            h5py.File(output, "w" if first else "r+") as file,
        ):
            if first:
                file.attrs.update(
                    format=FORMAT, format_version=FORMAT_VERSION, parts=grid.comm.size
                )
                file.create_dataset(
                    "json", data=np.frombuffer(text.encode(), np.uint8), fletcher32=True
                )
            for name, array in arrays.items():
                file.create_dataset(
                    f"parts/{grid.comm.rank}/{name}",
                    data=array,
                    fletcher32=array.size > 0,
                    chunks=_chunk_shape(array),
                )

    try:
        for rank in range(grid.comm.size):
            on_rank(grid.comm, add_part, rank)
        on_rank(grid.comm, lambda: publish(path))
    finally:
        if grid.comm.rank == 0:
            draft_of(path).unlink(missing_ok=True)


def _chunk_shape(array: np.ndarray) -> tuple[int, ...] | None:
    """Whole rows, shared out evenly because the last chunk takes up as much room as the others."""
    if not array.size:
        return None
    return (ceil(len(array) / ceil(array.nbytes / CHUNK_BYTES)), *array.shape[1:])


class Checkpoint:
    """A stored checkpoint, which opens on any number of ranks."""

    def __init__(self, path: Path) -> None:
        self.path = path
        require_file(path, 2**62)
        with self._opened() as file:
            if file.attrs.get("format") != FORMAT:
                raise KeyError("format")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {file.attrs['format_version']}, and this lemopt "
                    f"reads up to {FORMAT_VERSION}. Upgrade lemopt."
                )
            stored = json.loads(file["json"][:].tobytes())
            self._points = _whole(file, "points")
        self.plain: dict[str, Any] = stored["content"]  # with stand-ins for arrays and fields
        self._names = stored["boundary_names"]
        self._phases = stored.get("phases", {"$": "envelope", "field": 0})  # as before format 4
        self._period = Period(*np.array(stored["period"])) if "period" in stored else None

    def content(self, meshes: Sequence[fd.MeshGeometry]) -> dict[str, Any]:
        """What was stored, with its fields on whichever of the meshes is the stored one."""
        for mesh in meshes:
            grid = Simplices.of(mesh)
            if (rows := self._rows(grid)) is not None:
                with self._opened() as file:
                    return _decoded(self.plain, file, grid, rows, {})
        raise InputError(f"{self.path} was made on another mesh. Resume with the same mesh.")

    def phases(self, mesh: fd.MeshGeometry | None) -> Envelope:
        with self._opened() as file:
            grid = None if mesh is None else Simplices.of(mesh)
            if grid is None or self._rows(grid) is None:
                facets = {
                    int(tag): _whole(file, f"facets/{tag}")
                    for tag in file["parts/0"].get("facets", [])
                }
                cells, period = _whole(file, "cells"), self._period
                arrays = MeshArrays(self._points, cells, facets, {}, self._names, period=period)
                grid = Simplices.of(arrays.build(fd.COMM_WORLD if mesh is None else mesh.comm))
            rows = self._rows(grid)
            if rows is None:
                raise InputError(
                    f"The mesh in {self.path} has several vertices at one point, which cannot be "
                    "told apart."
                )
            phases = _decoded(self._phases, file, grid, rows, {})
        return phases if mesh is None else phases.transferred(mesh)

    def _rows(self, grid: Simplices) -> np.ndarray | None:
        """Where each vertex is stored, found by position; None if the mesh is another."""
        if self._points.shape != (grid.vertex_count, grid.dim):
            return None
        if not np.allclose(grid.period.lengths, self._period.lengths if self._period else 0):
            return None
        distances, rows = Neighbours(self._points).nearest(grid.points)
        apart = np.any(distances > 1e-6 * grid.vertex_heights)
        repeated = len(np.unique(rows)) < len(rows)
        return None if anywhere(grid.comm, apart or repeated) else rows

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        try:
            with self.path.open("rb") as raw, h5py.File(raw) as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, RuntimeError):
            raise InputError(
                f"{self.path} is damaged, or is not a lemopt checkpoint. Use a backup of it, or "
                "start again."
            ) from None


def load(path: str | Path, mesh: fd.MeshGeometry | None = None) -> Envelope:
    """Read the phases that a run has stored.

    Parameters
    ----------
    path
        A results folder, or its checkpoint.h5.
    mesh
        A mesh of the same domain to put them on. By default the stored mesh is built anew, with its
        boundary tags.

    Returns
    -------
    Envelope
        The phases of the last checkpoint, which for a finished run are its result.

    Raises
    ------
    InputError
        If the file is missing or damaged, or comes from a later release.
    """
    path = Path(path)
    return Checkpoint(path / CHECKPOINT if path.is_dir() else path).phases(mesh)


def stored_identity(folder: Path) -> dict[str, Any] | None:
    """That of the run in a results folder, if it has a checkpoint."""
    path = folder / CHECKPOINT
    return Checkpoint(path).plain["identity"] if on_rank(fd.COMM_WORLD, path.exists) else None


class _Output(io.FileIO):
    """Holds a write error back until closing: HDF5 does not survive one in its callbacks."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return 0

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        if self._error is not None:
            raise self._error


class _Fields:
    """Replaces the fields and arrays in a state by stand-ins that JSON can hold."""

    def __init__(self, grid: Simplices) -> None:
        self._grid = grid
        self._indices: dict[int, int] = {}
        self.arrays: list[np.ndarray] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self.encode(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray):
            return {"$": "array", "values": value.tolist()}
        if not isinstance(value, Envelope | fd.Function):
            return value.item() if isinstance(value, np.generic) else value
        grid = self._grid
        if isinstance(value, Envelope):
            kind, fits, array = "envelope", stack_of(value).grid is grid, stack_of(value).table
        else:
            fits = value.function_space() in (grid.space, grid.vector_space)
            kind, array = "function", value.dat.data_ro
        if not fits:
            raise InputError(
                "An optimizer's state may hold only Envelopes and CG1 Functions on the mesh of "
                "its phases."
            )
        if id(value) not in self._indices:
            self._indices[id(value)] = len(self.arrays)
            self.arrays.append(array[: grid.owned])
            if isinstance(value, Envelope) and stack_of(value).is_shared:
                self.arrays.append(stack_of(value).labels[: grid.owned].astype(np.int16))
        entry = {"$": kind, "field": self._indices[id(value)]}
        if isinstance(value, Envelope) and stack_of(value).is_shared:
            entry |= {"labels": self._indices[id(value)] + 1, "count": len(value)}
        return entry


def _decoded(
    value: Any, file: h5py.File, grid: Simplices, rows: np.ndarray, known: dict[int, Any]
) -> Any:
    if isinstance(value, list):
        return [_decoded(item, file, grid, rows, known) for item in value]
    if not isinstance(value, dict):
        return value
    if "$" not in value:
        return {key: _decoded(item, file, grid, rows, known) for key, item in value.items()}
    if value["$"] == "array":
        return np.array(value["values"])
    if value["field"] not in known:
        array = _whole(file, f"fields/{value['field']}")[rows]
        if value["$"] == "function":
            known[value["field"]] = grid.function(array)
        elif "labels" in value:
            labels = _whole(file, f"fields/{value['labels']}")[rows].astype(np.int32)
            known[value["field"]] = envelope_of(Stack(grid, array, labels, value["count"]))
        else:
            known[value["field"]] = envelope_of(Stack(grid, array))
    return known[value["field"]]


def _whole(file: h5py.File, name: str) -> np.ndarray:
    return np.concatenate([file[f"parts/{rank}/{name}"][:] for rank in range(file.attrs["parts"])])
