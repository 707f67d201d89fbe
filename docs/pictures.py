"""Remake the manual's pictures:  ./run python docs/pictures.py [NAME...]

Each is drawn by a demo or a tutorial. images/schemes.png is a timing, and comes from
benchmarks/galerkin.py.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

ROOT = Path(__file__).resolve().parent.parent
WIDTH = 1400  # pixels: twice a page's text, for dense screens
SCALE = 0.65  # makes a figure of two columns that wide
SOURCES = {
    "overview": ("demos/tutorial/overview.py", "out/overview/overview.png"),
    "first-solve": ("docs/tutorials/first-solve.md", "out/fine/figures/density.png"),
    "fit": ("docs/tutorials/log-to-placement.md", "out/fit/fit.png"),
    "own-model": ("docs/tutorials/own-model.md", "out/stale/maps.png"),
    "paper-to-figure": ("docs/tutorials/paper-to-figure.md", "out/sender.png"),
    "flash-crowds": ("demos/agents/flash_crowds.py", "out/flash_crowds/flash_crowds.png"),
    "two-tiers": ("demos/agents/two_tiers.py", "out/two_tiers/two_tiers.png"),
    "graded-meshes": ("demos/tutorial/graded_meshes.py", "out/graded_meshes/graded_meshes.png"),
    "herding": ("demos/gallery/herding.py", "out/herding/herding.png"),
    "tiers": ("demos/papers/cui/cui_fig6_success.py", "out/cui_fig6_success/figure6.png"),
}


def remake(name: str) -> None:
    source, drawn = SOURCES[name]
    command = [ROOT / source]
    if source.endswith(".md"):
        command = [ROOT / "tests" / "tutorial.py", ROOT / source, "."]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *command], cwd=folder, check=True)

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
