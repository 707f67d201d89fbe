"""From paths and patterns to the bytes and lines of files, however those are packed."""

import bz2
import glob
import gzip
import io
import lzma
import re
import shutil
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from femcache.demand.reading.table import SAMPLE_ROWS
from femcache.demand.reading.values import natural
from femcache.demand.samples import sample_path
from femcache.support.errors import InputError
from femcache.support.text import encoding_of

_BLOCK, _SAMPLE_CHARACTERS, _LONGEST_LINE = 1 << 20, 400_000, 20_000_000
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]")
_DOCUMENTS = (b"%PDF-", b"\x89PNG", b"\xd0\xcf\x11\xe0", b"\xff\xd8\xff")

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FREE_BYTES, MOST_RATIO = 256_000_000, 200
"""A file may unpack to so many bytes, and so many more for each byte of it that has been read."""

_HEAD, _DEEPEST, _TRIAL = 1 << 16, 5, 2_000_000
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError, tarfile.TarError)
_DAMAGED = (
    "cannot read it, as it is cut short, damaged or locked ({}). "
    "Fetch it again, or unpack what you can and name the result."
)
# zipfile raises the last four for an encrypted member, an unknown method or a bad offset.
_ZIP_DAMAGE = (zipfile.BadZipFile, RuntimeError, ValueError, OverflowError, NotImplementedError)
# What archivers and publishers add to the data.
_ENCLOSURE = re.compile(
    r"(.*/)?(\.[^./].*|__MACOSX/.*|_SUCCESS|(readme|licen[sc]e|copying)(\.\w+)?|(md5|sha\d+)sums)"
    r"|.*\.(md|md5|sha256|crc)",
    re.IGNORECASE,
)


class Stream(NamedTuple):
    """A file's bytes, unpacked. They can be read once, and before the next stream is taken."""

    name: str
    head: bytes
    data: IO[bytes]

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The bytes with random access, which takes a temporary copy of packed ones."""
        if self.data.seekable():
            yield self.data
            return
        with tempfile.SpooledTemporaryFile(1 << 24) as copy:
            shutil.copyfileobj(self.data, copy)
            copy.seek(0)
            yield copy


def expand(names: Iterable[str | Path]) -> list[Path]:
    """The files of paths, patterns and `sample:NAME`, each once. What exists is no pattern."""
    paths: list[Path] = []
    for text in map(str, names):
        sample = text.startswith("sample:")
        path = sample_path(text.removeprefix("sample:")) if sample else Path(text)
        with naming(path):
            if path.exists() or not re.search(r"[*?[]", str(path)):
                paths.append(path)
                continue
            found = glob.glob(str(path.expanduser()), recursive=True)  # noqa: PTH207
            found = [name for name in found if Path(name).is_file()]
            if not found:
                raise InputError("no file matches this pattern. Check the folder and the name.")
            data = [name for name in found if not _ENCLOSURE.fullmatch(Path(name).name)]
            paths += map(Path, sorted(data or found, key=natural))
    return list({path.resolve(): path for path in paths}.values())


@contextmanager
def naming(file: object) -> Iterator[None]:
    """Say which file an error is about."""
    try:
        yield
    except InputError as error:
        error.args = (f"{file}: {error}",)
        raise
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{file}: cannot read it ({cause}). Check the path.") from None


def unpack(path: Path) -> Iterator[Stream]:
    """The file itself, or what it unpacks to."""
    with naming(path):
        if path.is_dir():
            raise InputError(f"it is a folder. Name its files, as in '{path / '*'}'.")
        if path.is_fifo():
            raise InputError("it is a pipe, which can be read only once. Save it to a file.")
        with path.open("rb", _HEAD) as file:
            # A dry run over its start refuses a bomb before any of its rows is parsed.
            with closing(_Unpacker(file).streams(str(path), file)) as streams:
                for stream in streams:
                    while file.tell() < _TRIAL and stream.data.read(_HEAD):
                        pass
                    if file.tell() >= _TRIAL:
                        break
            file.seek(0)
            yield from _Unpacker(file).streams(str(path), file)


@dataclass
class _Unpacker:
    """Peels the layers off one file, and counts the bytes that come out."""

    file: IO[bytes]
    unpacked: int = 0

    def streams(self, name: str, data: Any, depth: int = 0) -> Any:
        if depth > _DEEPEST:
            raise InputError(f"it is packed more than {_DEEPEST} times over. Unpack it first.")
        stream = Stream(name, data.peek(_HEAD), data)
        if inner := _decompressor(stream):
            yield from self.streams(name, self._guarded(inner), depth + 1)
        elif stream.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield from self._zip(stream, depth + 1)
        elif _is_tar(stream.head):
            yield from self._tar(stream, depth + 1)
        else:
            yield stream

    def _zip(self, stream: Stream, depth: int) -> Iterator[Stream]:
        with stream.seekable() as data:
            with _explaining(*_ZIP_DAMAGE):
                archive = zipfile.ZipFile(data)
            members, names = archive.infolist(), set(archive.namelist())
            data.seek(0, io.SEEK_END)
            self.check(sum(member.file_size for member in members))
            if names & {"[Content_Types].xml", "mimetype"}:  # a document, and not an archive
                data.seek(0)
                yield stream._replace(data=data)
                return
            for member in members:
                if member.file_size and not _ENCLOSURE.fullmatch(member.filename):
                    with _explaining(*_ZIP_DAMAGE):
                        inner = self._guarded(archive.open(member))
                    yield from self.streams(_member(stream, member.filename), inner, depth)

    def _tar(self, stream: Stream, depth: int) -> Iterator[Stream]:
        with _explaining(ValueError), tarfile.open(fileobj=stream.data, mode="r|") as archive:
            for member in archive:
                if member.isfile() and not _ENCLOSURE.fullmatch(member.name):
                    # Only a sparse member is larger than the bytes that hold it.
                    inner = self._guarded(archive.extractfile(member), member.issparse())
                    yield from self.streams(_member(stream, member.name), inner, depth)
            # tarfile takes a damaged header for the end, which is marked by zeros.
            rest: Any = archive.fileobj
            ends = {not block.strip(b"\0") for block in iter(lambda: rest.read(_HEAD), b"")}
            if ends != {True}:
                raise tarfile.ReadError("its list of files breaks off")

    def _guarded(self, inner: Any, counted: bool = True) -> IO[bytes]:
        return io.BufferedReader(_Guarded(inner, self if counted else None), _HEAD)

    def check(self, coming: int = 0) -> None:
        if self.unpacked + coming > FREE_BYTES + MOST_RATIO * self.file.tell():
            raise InputError(
                f"it unpacks past the limit of {FREE_BYTES // 10**6} MB plus {MOST_RATIO} times "
                "its packed size. If you trust it, unpack it yourself and name the result."
            )


class _Guarded(io.RawIOBase):
    """A layer's bytes, which explain their own damage to whoever reads them."""

    def __init__(self, inner: IO[bytes], unpacker: _Unpacker | None) -> None:
        self.inner, self.unpacker = inner, unpacker

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _explaining(zipfile.BadZipFile):
            data = self.inner.read(len(buffer))
        if self.unpacker:
            self.unpacker.unpacked += len(data)
            self.unpacker.check()
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def explaining(message: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn a library's errors into an `InputError`, whose message has {} for their words."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(message.format(error)) from None


_explaining = partial(explaining, _DAMAGED, *_DAMAGE)


def _decompressor(stream: Stream) -> Any:
    if stream.head.startswith(b"\x1f\x8b"):
        return gzip.open(stream.data)
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", stream.head):
        return bz2.open(stream.data)
    if stream.head.startswith(b"\xfd7zXZ"):
        return lzma.open(stream.data)
    if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", stream.head):
        # Traces are often packed with --long, whose window the default refuses.
        return zstd.open(stream.data, options={zstd.DecompressionParameter.window_log_max: 31})
    return None


def _is_tar(head: bytes) -> bool:
    with suppress(tarfile.HeaderError):
        return bool(tarfile.TarInfo.frombuf(head[:512], "utf-8", "replace"))
    return False


def _member(archive: Stream, name: str) -> str:
    return f"{archive.name}/{PurePosixPath(name.encode(errors='replace').decode())}"


class Lines:
    """Lines without their ends. `head` has the first ones, and `blocks` yields all, once."""

    def __init__(self, stream: Stream, encoding: str | None) -> None:
        self.notes: list[str] = []
        rest = self._read(stream, encoding)
        first: list[str] = []
        while len(first) < 20 and (block := next(rest, None)):
            first += block
        self.blocks: Iterator[list[str]] = chain([first], rest)
        self.head: list[str] = []
        size = 0
        for line in filter(str.strip, first):
            self.head.append(line)
            size += len(line)
            if len(self.head) >= (SAMPLE_ROWS if size < _SAMPLE_CHARACTERS else 20):
                break

    def _read(self, stream: Stream, encoding: str | None) -> Iterator[list[str]]:
        name = encoding or encoding_of(stream.head)
        text = stream.head.decode(name, "replace")
        text = text.strip("\0") or text  # rotating a log while it is written pads it with zeros
        if len(_CONTROLS.findall(text)) > 0.02 * len(text) or stream.head.startswith(_DOCUMENTS):
            raise InputError(
                "it is a binary file of an unknown format. Convert it to CSV, JSON Lines, Parquet, "
                "xlsx or oracleGeneral. If it is text, give its --encoding."
            )
        # UTF-8 and a code page look the same until their first letter beyond ASCII. Latin-1 keeps
        # the bytes as they are, for when that is known.
        undecided, found = not encoding and name == "utf-8", None
        file = io.TextIOWrapper(stream.data, "latin-1" if undecided else name)
        with file, explaining("cannot decode it ({}). Give its --encoding.", UnicodeError):
            while text := file.read(_BLOCK):
                rest = file.readline(_LONGEST_LINE)
                if len(rest) == _LONGEST_LINE:
                    raise InputError(
                        f"a line has over {_LONGEST_LINE:,} characters. Give each row its own line."
                    )
                text += rest
                if undecided and not text.isascii():
                    data = text.encode("latin-1")
                    found = found or encoding_of(data, "cp1252")
                    text = data.decode(found)
                    if found == "cp1252":
                        self.notes.append(
                            "it is not Unicode, and was read as Windows-1252. "
                            "If ids look wrong, give --encoding, like cp1251 or gbk."
                        )
                # Joined files have a byte-order mark each, a console's have colours, and those of
                # DOS end in Ctrl-Z.
                text = re.sub(r"\x1b\[[\d;]*m", "", text.replace("\ufeff", "").replace("\0", ""))
                yield text.removesuffix("\x1a").removesuffix("\n").split("\n")
