"""Install the packages of a lock into a new folder. It needs no conda, and no solver.

    python tools/install.py FOLDER [--lock FILE] [--no-tools]

It runs on Python 3.10 or later, with the packages of requirements.txt.
"""

import argparse
import asyncio
import csv
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import rattler

ROOT = Path(__file__).resolve().parents[1]
LOCK = ROOT / "environment.lock"
PYPI = "pypi"


class Pin(NamedTuple):
    """A row of the lock: one file of a conda channel, or a wheel from PyPI."""

    channel: str
    subdir: str
    name: str
    version: str
    build: str
    format: str
    sha256: str


def read_lock(lock: Path) -> list[Pin]:
    with lock.open(newline="") as file:
        return [Pin(**row) for row in csv.DictReader(file)]


def install_conda(pins: list[Pin], folder: Path) -> None:
    """Fetch and link the very files, so that no later change to a channel's index matters."""
    records = [_record(pin) for pin in pins if pin.channel != PYPI]
    asyncio.run(rattler.install(records, folder, show_progress=False))


def install_wheels(pins: list[Pin], folder: Path) -> None:
    wheels = [pin for pin in pins if pin.channel == PYPI]
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as file:
        file.writelines(f"{pin.name}=={pin.version} --hash=sha256:{pin.sha256}\n" for pin in wheels)
        file.flush()
        exactly = ["--no-deps", "--require-hashes", f"--requirement={file.name}"]
        pip(folder, "install", "--quiet", "--no-compile", *exactly)


def pip(folder: Path, *arguments: str) -> str:
    """Run the pip of an environment, and give what it prints."""
    python = folder / "bin" / "python"
    return subprocess.check_output([python, "-I", "-m", "pip", *arguments], text=True)


def _record(pin: Pin) -> rattler.RepoDataRecord:
    build, sha256 = rattler.BuildString(pin.build), bytes.fromhex(pin.sha256)
    package = rattler.PackageRecord(pin.name, pin.version, build, 0, pin.subdir, sha256=sha256)
    channel = rattler.Channel(pin.channel).base_url
    file = f"{pin.name}-{pin.version}-{pin.build}.{pin.format}"
    return rattler.RepoDataRecord(package, file, f"{channel}{pin.subdir}/{file}", channel)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--lock", type=Path, default=LOCK)
    parser.add_argument("--no-tools", action="store_true", help="leave out the development tools")
    arguments = parser.parse_args()
    pins, folder = read_lock(arguments.lock), arguments.folder.absolute()
    install_conda(pins, folder)
    if not arguments.no_tools:
        install_wheels(pins, folder)


if __name__ == "__main__":
    main()
