"""The arrays of a result, which the ranks write together through MPI-IO as a solve makes them."""

import errno
import functools
import io
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype

import numpy as np

from femcache.results.format import point_copies, row_copy
from femcache.runs.storing.folder import Run
from femcache.solver.recording import Piece, Recorder
from femcache.support.errors import writing

_BATCH_BYTES = 2**18  # of a rank, up to which times are written together, as each write is slow
_HINTS = {
    "romio_ds_write": "disable",  # data sieving needs locks, which a cluster's file system may lack
    "cb_buffer_size": str(2**22),  # on the ranks that gather the others' pieces
}


class ArrayWriter(Recorder):
    """Writes the arrays of a run into its draft."""

    def __init__(self, run: Run, draft: Path) -> None:
        self._run, self._draft = run, draft

    def begin(self, comm: MPI.Intracomm, times: np.ndarray) -> None:
        def empty() -> None:
            shutil.rmtree(self._draft)
            self._draft.mkdir()

        self._run.write(empty, comm)
        self._comm, self._times, self._made = comm, len(times), set[str]()
        self._batches: dict[tuple[str, int], dict[int, np.ndarray]] = {}

    def field(self, name: str, row: int, piece: Piece) -> None:
        times, size = self._times, _bytes(piece)
        header = _header(piece.values.dtype.str, (times, *piece.shape))
        if copy := row_copy(name, row, len(header) + row * size):
            self._write(copy, piece)
        count = max(_BATCH_BYTES * self._comm.size // size, 1)
        batch = range(times)[row - row % count :][:count]
        held = self._batches.setdefault((name, batch.start), {})
        held[row] = piece.values.copy() if count > 1 else piece.values
        if len(held) == len(batch):
            del self._batches[name, batch.start]
            values = np.array([held[row] for row in batch]) if count > 1 else piece.values[None]
            box = (batch.start, *piece.start), (times, *piece.whole), (times, *piece.shape)
            self._write(f"{name}.npy", Piece(values, *box), header)

    def array(self, name: str, piece: Piece) -> None:
        if name == "points":
            for copy, columns in point_copies(piece.values).items():
                self._write(copy, _with_columns(piece, columns))
            zeros = np.zeros((*piece.values.shape[:-1], max(3 - piece.shape[-1], 0)))
            piece = _with_columns(piece, np.concatenate([piece.values, zeros], axis=-1))
        self._write(f"{name}.npy", piece, _header(piece.values.dtype.str, piece.shape))

    def _write(self, file: str, piece: Piece, header: bytes = b"") -> None:
        """Write into the array that follows a header in a file."""
        comm, path = self._comm, self._draft / file

        def create() -> None:
            path.parent.mkdir(exist_ok=True)
            with path.open("wb") as opened:
                opened.write(header)
                opened.truncate(size := len(header) + _bytes(piece))
                # Reserving the space finds a full disk here, where the error is plain.
                if hasattr(os, "posix_fallocate"):  # macOS has none
                    os.posix_fallocate(opened.fileno(), 0, size)

        if file not in self._made:
            self._made.add(file)
            self._run.write(create, comm)
        failure = _write_together(comm, path, len(header), piece)
        if comm.allreduce(bool(failure), MPI.LOR):
            reason = next(filter(None, comm.allgather(failure))).splitlines()[0]
            with writing(self._run.folder):
                raise OSError(errno.EIO, f"{reason}; every rank must see the folder")


def _write_together(comm: MPI.Intracomm, path: Path, offset: int, piece: Piece) -> str:
    """One collective write. Gives MPI's complaint, if it has one."""
    values = np.ascontiguousarray(piece.values)
    with ExitStack() as stack:
        stack.callback((item := from_numpy_dtype(values.dtype).Commit()).Free)
        # A subarray's sizes have 32 bits in most MPIs, as has a vector's stride in some mpi4py.
        # Extents and offsets have 64.
        box, stride = item, values.itemsize
        for axis in reversed(range(values.ndim)) if values.size else ():
            stack.callback((spaced := box.Create_resized(0, stride)).Free)
            box = spaced.Create_contiguous(values.shape[axis])
            stack.callback(box.Commit().Free)
            offset += int(piece.start[axis]) * stride
            stride *= int(piece.whole[axis])
        stack.callback((hints := MPI.Info.Create()).Free)
        for key, hint in _HINTS.items():
            hints.Set(key, hint)
        try:
            name = stack.enter_context(_without_colons(path))
            file = MPI.File.Open(comm, name, MPI.MODE_WRONLY, hints)
            try:
                file.Set_view(offset, item, box)
                file.Write_all([values, item])
            finally:
                file.Close()
        except MPI.Exception as error:
            return str(error)
    return ""


@functools.lru_cache(8)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    """That of a `.npy` file."""
    described = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), described)
    return header.getvalue()


def _bytes(piece: Piece) -> int:
    return math.prod(piece.shape) * piece.values.itemsize


def _with_columns(piece: Piece, values: np.ndarray) -> Piece:
    width = values.shape[-1]
    return Piece(values, piece.start, (*piece.whole[:-1], width), (*piece.shape[:-1], width))


@contextmanager
def _without_colons(path: Path) -> Iterator[str]:
    """Another name for a file, as MPI-IO takes what precedes a colon for the kind of file system.

    Naming a kind would be no cure: only MPI's own choice brings the locking that NFS needs.
    """
    if ":" not in str(path):
        yield str(path)
        return
    with tempfile.TemporaryDirectory(dir="/tmp" if ":" in tempfile.gettempdir() else None) as links:
        (link := Path(links, "folder")).symlink_to(path.parent.absolute())
        yield str(link / path.name)
