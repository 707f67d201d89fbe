"""A file that tells other processes, on any host, that some work is taken. It needs no lock.

A claim is only advice: one whose holder seems dead is broken. So work under a claim goes into a
private draft, and is published by renaming.
"""

import errno
import json
import os
import socket
import tempfile
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_OPENING = b'{"host"'  # of every claim; a crash may leave less of it, or zeros
_BEAT = 1.0  # seconds between a holder's signs of life
_PATIENCE = 30.0  # seconds without one, after which it is taken for dead


class Holder(NamedTuple):
    name: str
    running: bool | None
    """Only its own host can tell."""
    beat: float
    """When it last gave a sign of life, by the file system's clock."""


class Claim:
    """One attempt to hold a path.

    Attributes:
        text: What the file holds while it is this claim's. No other claim has the same.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, ""
        self._released = threading.Event()
        self._skew: float | None = None

    def take(self, *, from_stalled: bool = False) -> Holder | None:
        """Take the claim if it is free or its holder is dead, or else say who has it.

        Args:
            from_stalled: Also take it from a silent process that is known to exist.

        Raises:
            OSError: If the folder cannot be written.
        """
        while not self._create():
            try:
                with self.path.open("rb") as file:  # opening makes NFS fetch the date anew
                    text, beat = file.read(), os.fstat(file.fileno()).st_mtime
            except FileNotFoundError:
                continue
            if not _OPENING.startswith(text[: len(_OPENING)].rstrip(b"\0")):
                raise FileExistsError(errno.EEXIST, f"{self.path.name} is not femcache's: move it")
            holder = self._holder(text, beat)
            if holder.running is not False:
                spared = holder.running and not from_stalled
                if spared or self._now() - beat < _PATIENCE:
                    return holder
            with suppress(FileNotFoundError):
                if self.path.read_bytes() == text:
                    self.path.unlink()
        threading.Thread(target=self._beat, daemon=True).start()
        return None

    def is_held(self) -> bool:
        return bool(self.text) and shows(self.path, self.text)

    def release(self) -> None:
        self._released.set()
        if self.is_held():
            with suppress(OSError):
                self.path.unlink()

    def _create(self) -> bool:
        try:
            file = self.path.open("x")
        except FileExistsError:
            return False
        try:
            with file:
                own = {"host": socket.gethostname(), "place": self._place(), "id": uuid.uuid4().hex}
                text = json.dumps(own | {"process": _process("self")})
                file.write(text)
        except BaseException:
            self.path.unlink(missing_ok=True)
            raise
        self.text = text
        return True

    def _beat(self) -> None:
        while not self._released.wait(_BEAT):
            if self.is_held():
                with suppress(OSError):
                    os.utime(self.path)

    def _holder(self, text: bytes, beat: float) -> Holder:
        try:
            other = json.loads(text)
            process, host = other["process"], other["host"]
            if not process:
                return Holder(f"a process on {host}", None, beat)
            near = host == socket.gethostname() and other["place"] == self._place()
            running = _process(process[0]) == process if near else None
            return Holder(f"process {process[0]} on {host}", running, beat)
        except (ValueError, KeyError, TypeError):  # it is being written
            return Holder("a process", None, beat)

    def _place(self) -> str:
        """Where process numbers mean the same. The folder counts, as a copy of it is not held."""
        with suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            numbers = (Path(at).stat().st_ino for at in ("/proc/self/ns/pid", self.path.parent))
            return " ".join(map(str, (boot, os.getuid(), *numbers)))
        return uuid.uuid4().hex

    def _now(self) -> float:
        """The time by the file system's clock, which may differ from this host's."""
        if self._skew is None:
            with tempfile.TemporaryFile(dir=self.path.parent) as probe:
                self._skew = os.fstat(probe.fileno()).st_mtime - time.monotonic()
        return time.monotonic() + self._skew


def shows(path: Path, text: str) -> bool:
    """Whether this process sees a claim at a path."""
    try:
        return path.read_bytes() == text.encode()
    except OSError:
        return False


def _process(pid: str) -> list[str] | None:
    """The number and the starting time of a live process. Numbers alone are reused."""
    try:
        stat = Path("/proc", pid, "stat").read_text(errors="replace")
    except OSError:
        return None
    fields = stat.rpartition(")")[2].split()
    return None if fields[0] in "ZX" else [stat.split()[0], fields[19]]
