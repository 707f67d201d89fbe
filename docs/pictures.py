"""Remake the manual's pictures:  ./run python docs/pictures.py [NAME...]

Each is drawn by a demo, by a page's own code or by a command. `report` needs Chromium, and
`paraview` needs pvpython and xvfb-run. `schemes` is a timing, so make it on a quiet machine.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

ROOT = Path(__file__).resolve().parent.parent
WIDTH = 1400  # pixels: twice a page's text, for dense screens
SCALE = 0.65  # makes a figure of two columns that wide

TUTORIAL = 'python "$ROOT/tests/tutorial.py" "$ROOT/docs/tutorials/{}.md" .'
DEMO = 'python "$ROOT/demos/{}.py"'
README = "sed -n '/^import femcache/,/^print/p' \"$ROOT/README.md\" | python"
REPORT = "femcache solve {} -o out && femcache report out"
BROWSER = "chromium --headless --disable-gpu --disable-background-networking --hide-scrollbars"
BROWSER += " --no-sandbox" * (os.geteuid() == 0) + " --user-data-dir=profile --screenshot=page.png"

SOURCES = {
    "cache": (README, "cache.png"),
    "overview": (DEMO.format("tutorial/overview"), "out/overview/overview.png"),
    "first-solve": (TUTORIAL.format("first-solve"), "out/fine/figures/density.png"),
    "fit": (TUTORIAL.format("log-to-placement"), "out/fit/fit.png"),
    "own-model": (TUTORIAL.format("own-model"), "out/stale/maps.png"),
    "paper-to-figure": (TUTORIAL.format("paper-to-figure"), "out/sender.png"),
    "neighbours": (TUTORIAL.format("neighbours"), "out/road.png"),
    "city": (DEMO.format("agents/city"), "out/city/city.png"),
    "flash-crowds": (DEMO.format("agents/flash_crowds"), "out/flash_crowds/flash_crowds.png"),
    "two-tiers": (DEMO.format("agents/two_tiers"), "out/two_tiers/two_tiers.png"),
    "graded-meshes": (DEMO.format("tutorial/graded_meshes"), "out/graded_meshes/graded_meshes.png"),
    "herding": (DEMO.format("gallery/herding"), "out/herding/herding.png"),
    "tiers": (DEMO.format("papers/cui/cui_fig6_success"), "out/cui_fig6_success/figure6.png"),
    "aggregates": (REPORT.format("fran-2d"), "out/figures/aggregates.png"),
    "control-planes": (REPORT.format("fran-2d"), "out/figures/control-planes.png"),
    "capacity": (REPORT.format("lq-capacity"), "out/figures/capacity.png"),
    "report": (
        f"femcache solve fran-2d -o run && femcache report run && {BROWSER} --window-size=1000,970"
        ' --force-device-scale-factor=2.15 "file://$PWD/run/report.html"',
        "page.png",
    ),
    "paraview": (
        "femcache solve fran-3d -o out"
        ' && PATH=/usr/bin xvfb-run -a pvpython "$ROOT/docs/contours.py"',
        "contours.png",
    ),
    "refine": ("femcache study refine lq-2d -o out", "out/study.png"),
    "sweep": (
        "femcache study sweep udcn-1d -o out --vary model.neighbours=1:41:5"
        " --vary model.terminal_weight=2,3.5",
        "out/study.png",
    ),
    "anarchy": ("femcache study anarchy fran-1d -o out", "out/study.png"),
    "branches": (
        "femcache study equilibria lq-1d -o out --vary model.crowd_weight=1:2.5:7"
        " --set model.target=-0.3 --set model.max_control=1 --set output.snapshots=2",
        "out/study.png",
    ),
    "play": (
        "femcache solve fran-1d -o run && femcache play run --nodes 20000 --baseline all -o out",
        "out/play.png",
    ),
    "replay": (
        "femcache replay sample:zipf --capacity 5 --capacity 10 --capacity 20 -o out",
        "out/replay.png",
    ),
    "schemes": (
        'python "$ROOT/benchmarks/galerkin.py" schemes --repeats 1',
        ROOT / "out/schemes.png",
    ),
}


def remake(name: str) -> None:
    command, drawn = SOURCES[name]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "matplotlibrc").write_text("savefig.dpi: 300")
        environment = os.environ | {"ROOT": str(ROOT)}
        subprocess.run(["bash", "-ec", command], cwd=folder, env=environment, check=True)
        picture = Image.open(Path(folder, drawn)).convert("RGB")
    picture = ImageOps.scale(picture, SCALE, Image.Resampling.LANCZOS)
    # Margins keep the lettering of a narrow figure at the same size on the page.
    picture = ImageOps.pad(picture, (WIDTH, picture.height), color="white")
    # A palette makes the file a third of the size.
    small = picture.quantize(dither=Image.Dither.NONE)
    small.save(ROOT / "docs" / "images" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or SOURCES:
        remake(name)
