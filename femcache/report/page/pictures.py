"""Pictures inside the page: figures that a phone can show, and word-sized curves."""

import base64
from pathlib import Path

import numpy as np
from matplotlib.transforms import Bbox

from femcache.markup import Html, tag
from femcache.report.canvas import Canvas

_PIXELS = 125  # of the page for an inch of a figure, which sets its 8-point letters at 14 pixels
_MARGIN = 0.02  # inches


def picture(canvas: Canvas, png: Path, description: str) -> list[Html]:
    """A saved figure, whole for wide screens and panel by panel for narrow ones.

    Scaled down whole, its lettering would be 5 pixels high on a phone. The panels are windows on
    the one embedded image, so they cost neither time nor space.
    """
    width, height = canvas.get_size_inches()

    def window(box: Bbox, content: Html, **attributes: str) -> Html:
        corner_and_size = (box.x0, height - box.y1, box.width, box.height)
        view = " ".join(f"{_PIXELS * inches:.1f}" for inches in corner_and_size)
        return tag("svg", content, viewBox=view, width=f"{_PIXELS * box.width:.0f}", **attributes)

    data = f"data:image/png;base64,{base64.b64encode(png.read_bytes()).decode()}"
    name, across, down = f"figure-{png.stem}", f"{_PIXELS * width:.1f}", f"{_PIXELS * height:.1f}"
    image = tag("image", id=name, href=data, width=across, height=down)
    panels = (window(box.padded(_MARGIN), tag("use", href=f"#{name}")) for box in canvas.boxes())
    named = {"role": "img", "aria_label": description}
    whole = window(Bbox.from_bounds(0, 0, width, height), image, class_="whole", **named)
    return [whole, tag("div", *panels, class_="panels", **named)]


def sparkline(values: np.ndarray, low: float, high: float) -> Html:
    """A word-sized curve of evenly spaced values, on a scale from `low` to `high`."""
    heights = 22 - 20 * (values - low) / (high - low or 1)
    places = zip(np.linspace(0, 96, len(values)), heights, strict=True)
    line = tag("polyline", points=" ".join(f"{x:.0f},{y:.1f}" for x, y in places))
    return tag("svg", line, viewBox="0 0 96 24", width="96", height="24")
