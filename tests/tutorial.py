"""Follow a tutorial as a reader would:  python tests/tutorial.py PAGE FOLDER

Each `sh` block runs in a shell. The `python` blocks run in one interpreter, except that a block
whose first line is `# NAME.py` or `# NAME.toml` is saved as that file. A `text` block is what the
block before it prints, where a line of … stands for any lines and a number may be rounded.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
from pathlib import Path

from evidence import interval

NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")


def fenced(page):
    """The language and the code of each block of a page."""
    text = (Path(__file__).parents[1] / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return [code for each, code in fenced(page) if each == language]


def write_run(folder):
    """A ./run for a reader's commands, which are inside the real one already."""
    Path(folder, "run").write_text('#!/bin/sh\nexec "$@"\n')
    Path(folder, "run").chmod(0o755)


def follow(page, folder):
    write_run(folder)
    os.chdir(folder)
    environment = dict(os.environ)  # from before MPI starts here
    names, printed = {"__name__": "__main__"}, None
    for language, code in fenced(page):
        if saved := re.match(r"# (\w+\.(?:py|toml))\n", code):
            Path(saved[1]).write_text(code)
        elif language == "sh":
            printed = subprocess.check_output(["bash", "-ec", code], text=True, env=environment)
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(code, names)
            printed = output.getvalue()
        elif language == "text":
            assert shows(code, printed), f"{page.name} shows\n{code}but this is printed\n{printed}"
        else:
            assert language == "math", f"{page.name}: nothing runs a block of {language!r}"


def shows(shown, printed):
    """Whether the lines that a page shows are those printed."""

    def match(wanted, found):
        if wanted[:1] == ["…"]:
            return any(match(wanted[1:], found[skip:]) for skip in range(len(found) + 1))
        if not (wanted and found):
            return wanted == found
        return _same(wanted[0], found[0]) and match(wanted[1:], found[1:])

    return match(*([" ".join(x.split()) for x in t.splitlines() if x] for t in (shown, printed)))


def _same(shown, printed):
    ours, theirs = NUMBER.split(shown), NUMBER.split(printed)
    pairs = zip(map(interval, ours[1::2]), map(float, theirs[1::2]), strict=True)
    return ours[::2] == theirs[::2] and all(low <= x <= high for (low, high), x in pairs)


if __name__ == "__main__":
    follow(Path(sys.argv[1]).absolute(), sys.argv[2])
