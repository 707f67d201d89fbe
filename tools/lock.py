"""Renew the lock: the newest packages that environment.yml and pyproject.toml's dev group allow.

    ./run python tools/lock.py [SPEC...] [--lock FILE]

A SPEC, such as fenics-dolfinx=0.10, replaces the line of environment.yml for its package.
"""

import argparse
import asyncio
import csv
import json
import tempfile
import tomllib
from pathlib import Path

import rattler
import yaml
from install import LOCK, PYPI, ROOT, Pin, install_conda, pip

CHANNEL = "conda-forge"
# The machine to solve for, in place of this one: any x86-64 with RHEL 8's kernel and C library.
MACHINE = {
    "__unix": ("0", "0"),
    "__linux": ("4.18", "0"),
    "__glibc": ("2.28", "0"),
    "__archspec": ("1", "x86_64"),
}
WHEEL_TAGS = [f"manylinux_2_{minor}_x86_64" for minor in range(28, 16, -1)]
WHEEL_TAGS.append("manylinux2014_x86_64")


def conda_pins(replacements: list[str]) -> list[Pin]:
    wanted = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    specs = {str(spec.name): spec for spec in map(rattler.MatchSpec, wanted + replacements)}
    machine = [
        rattler.GenericVirtualPackage(
            rattler.PackageName(name), rattler.Version(version), rattler.BuildString(build)
        )
        for name, (version, build) in MACHINE.items()
    ]
    solving = rattler.solve(
        [CHANNEL], list(specs.values()), platforms=["linux-64", "noarch"], virtual_packages=machine
    )
    return [
        Pin(
            CHANNEL,
            record.subdir,
            record.name.normalized,
            str(record.version),
            str(record.build),
            "conda" if record.file_name.endswith(".conda") else "tar.bz2",
            record.sha256.hex(),
        )
        for record in asyncio.run(solving)
    ]


def wheel_pins(conda: list[Pin]) -> list[Pin]:
    """The development tools, with whatever they need beyond the conda packages."""
    tools = tomllib.loads((ROOT / "pyproject.toml").read_text())["dependency-groups"]["dev"]
    tools += [f"--requirement={ROOT / 'tools' / 'requirements.txt'}"]
    platforms = [f"--platform={tag}" for tag in WHEEL_TAGS]
    with tempfile.TemporaryDirectory() as name:
        install_conda(conda, folder := Path(name))
        # No tool may replace a package of conda's.
        (kept := folder / "constraints.txt").write_text(pip(folder, "list", "--format=freeze"))
        trial = ["--quiet", "--dry-run", "--report=-", f"--constraint={kept}", *platforms]
        wheels = json.loads(pip(folder, "install", *trial, "--only-binary=:all:", *tools))
    pins = []
    for wheel in wheels["install"]:
        name, version = wheel["metadata"]["name"].lower(), wheel["metadata"]["version"]
        sha256 = wheel["download_info"]["archive_info"]["hashes"]["sha256"]
        build = wheel["download_info"]["url"].removesuffix(".whl").split("-")[-3:]
        pins.append(Pin(PYPI, "", name, version, "-".join(build), "whl", sha256))
    return pins


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("specs", nargs="*", metavar="SPEC")
    parser.add_argument("--lock", type=Path, default=LOCK)
    arguments = parser.parse_args()
    pins = conda_pins(arguments.specs)
    pins += wheel_pins(pins)
    with arguments.lock.open("w", newline="") as file:
        rows = sorted(pins, key=lambda pin: (pin.channel, pin.name))
        csv.writer(file, lineterminator="\n").writerows([Pin._fields, *rows])


if __name__ == "__main__":
    main()
