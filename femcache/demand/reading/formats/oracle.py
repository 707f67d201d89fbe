"""libCacheSim's oracleGeneral traces: records of 24 bytes, with no header and no magic number."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.packing import Stream
from femcache.demand.reading.table import SAMPLE_ROWS, Chunk, Fault, Table
from femcache.demand.reading.values.ids import as_texts
from femcache.errors import InputError

_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next_access", "<i8")])
_HEADER = list(_RECORD.names or ())
_ALIASES = {"obj_id": "id", "content": "id", "obj_size": "size", "bytes": "size"}


def is_oracle(stream: Stream) -> bool:
    """Whether the first records are those of a trace. Its usual name lowers the bar."""
    records = _records(stream.head)
    if not (len(records) and _is_sound(records).all() and stream.head.strip(b"\0")):
        return False
    if "oraclegeneral" in stream.name.rpartition("/")[2].lower():
        return True
    rising = np.diff(records["time"].astype(np.int64), prepend=0) >= 0
    return bool(rising.mean() > 0.9 and np.mean(records["size"] > 0) > 0.2)


def oracle_table(stream: Stream) -> Table:
    def read(columns: Sequence[int]) -> Iterator[Chunk]:
        done = 0
        while data := stream.data.read(_RECORD.itemsize << 16):
            records = _records(data)
            if not (sound := _is_sound(records)).all():
                raise InputError(
                    f"record {done + sound.argmin() + 1:,} is not one of oracleGeneral, so the "
                    "file is damaged or has another binary format. Convert it to CSV."
                )
            done += len(records)
            faults = np.zeros(len(records), np.int8)
            if len(data) % _RECORD.itemsize:  # the last record is cut
                records = np.append(records, np.zeros(1, _RECORD))
                faults = np.append(faults, np.int8(Fault.UNREADABLE))
            yield Chunk([records[_HEADER[column]].copy() for column in columns], faults)

    first = _records(stream.head)[:SAMPLE_ROWS]
    sample = [as_texts(first[name]) for name in _HEADER]
    return Table("oracleGeneral", _HEADER, sample, read, 0, {"time": 0, "content": 1}, _ALIASES)


def _records(data: bytes) -> NDArray[Any]:
    return np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)


def _is_sound(records: NDArray[Any]) -> NDArray[np.bool_]:
    """The next access is the number of a request, or stands for never."""
    following = records["next_access"]
    never = np.isin(following, [np.iinfo(np.int64).max, np.iinfo(np.int64).max // 4])
    return never | ((following >= -2) & (following < 2**38))
