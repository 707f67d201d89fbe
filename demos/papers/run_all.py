"""Rebuild every figure of the four papers, by running their demos in turn."""

import subprocess
import sys
from pathlib import Path

from femcache import script_parser

AUTHORS = ("kim", "jiang", "xu", "cui")


def main() -> None:
    parser = script_parser("papers", __doc__)
    parser.add_argument("authors", nargs="*", choices=AUTHORS, help="all by default")
    options = parser.parse_args()

    for author in options.authors or AUTHORS:
        for demo in sorted(Path(__file__).parent.glob(f"{author}/{author}_*.py")):
            print(f"\n== {demo.stem}", flush=True)
            size = ["--small"] if options.small else []
            command = [sys.executable, demo, "-o", options.output / demo.stem, *size]
            if code := subprocess.run(command).returncode:
                sys.exit(code)


if __name__ == "__main__":
    main()
