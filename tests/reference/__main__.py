"""Rewrite tests/solver/reference.json: ./run python -m tests.reference [CASE ...]

For each axis and figure it prints the answers on three grids, then their limit.
"""

import argparse
import time

from .answers import NAMES, answer, store

parser = argparse.ArgumentParser(prog="python -m tests.reference", description=__doc__)
parser.add_argument("cases", nargs="*", choices=NAMES, metavar="CASE", help="all by default")

for name in parser.parse_args().cases or NAMES:
    print(name, flush=True)
    began = time.process_time()
    store(name, figures := answer(name))
    print(f"  {figures} in {time.process_time() - began:.0f} s", flush=True)
