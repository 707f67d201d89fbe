"""The report: one HTML page that needs no other file, no network and no script."""

import base64
import os
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from matplotlib.transforms import Bbox

from femcache.case.schema import headline, model_name, setting
from femcache.results import Catalogue, Solution
from femcache.results.answer import alerts, catalogue_answer, caveat, figures_of, solution_answer
from femcache.results.derived import tracked
from femcache.results.export.writer import content_numbers, require_contents
from femcache.results.plots.sheets import (
    Sheet,
    brief_sheet,
    catalogue_sheets,
    controls_of,
    solution_sheets,
)
from femcache.results.plots.style import content_label, save
from femcache.support.text import Html, counted, identifier, row, table, tag

_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
)
_COLUMNS = {
    "cost": ("cost", ".6g"),
    "cost_error": ("its error, relative", ".1e"),
    "storage_mean_final": ("final storage", ".3f"),
    "iterations": ("iterations", "d"),
    "residual": ("residual", ".1e"),
    "exploitability": ("exploitability", ".1e"),
}

_MEANINGS = {
    "converged": "Converged",
    "cost": "Cost",
    "cost_error": "Its estimated error, relative",
    "aggregates_error": "Estimated error of the means, as a share of their ranges{worst}",
    "accuracy_met": "Accuracy reached",
    "stable": "Stable",
    "largest_eigenvalue": "Largest eigenvalue; stable below 1",
    "residual": "Residual of the iteration{worst}",
    "exploitability": "A node's gain from deviating, relative{worst}",
    "iterations": "Iterations{worst}",
    "coarse_iterations": "Iterations on coarser meshes",
    "mass_error": "Mass gained or lost{worst}",
    "density_min": "Least density",
    "negative_mass": "Negative mass in the density{worst}",
    "limited_mass": "Negative mass that was removed{worst}",
    "price_mean": "Mean price of storage",
    "capacity_excess": "Largest overshoot of the capacity, relative",
    "price_residual": "Residual of the search for the price",
    "price_iterations": "Prices tried",
    "contents": "Contents",
    "solved": "Distinct games solved",
    "skipped": "Contents skipped",
    "nodes": "Mesh points",
    "steps": "Time steps",
    "ranks": "Processes",
    "seconds": "Seconds to solve",
}

_PIXELS = 125  # of the page for an inch of a figure, which sets its 8-point letters at 14 pixels
_MARGIN = 0.02  # inches


def write_report(
    result: Solution | Catalogue,
    output: str | os.PathLike[str] | None = None,
    *,
    contents: Sequence[str] = (),
    top: int = 8,
    force: bool = False,
) -> list[Path]:
    """Write `report.html` and `figures/`.

    Args:
        result: What `load` or `solve` returned.
        output: The folder to write to; by default the result's own.
        contents: The ids of a catalogue that get every figure.
        top: Without `contents`, how many get one sheet: first the unconverged, then the popular.
        force: Also replace files that were edited, or not made from this result.

    Returns:
        The paths that were written, the page's first.
    """
    require_contents(result, contents)
    folder = result.path if output is None else Path(output)
    with tracked(result, folder, "report", force) as draft:
        if isinstance(result, Solution):
            sections = {"Figures": [_figure(s, draft, result) for s in solution_sheets(result)]}
        else:
            sections = _catalogue(result, draft, contents, top)
        page = _page(result, sections)
        (draft / "report.html").write_text(page, encoding="utf-8", errors="replace")
        figures = sorted(folder / path.relative_to(draft) for path in draft.glob("figures/*"))
    return [folder / "report.html", *figures]


def _page(result: Solution | Catalogue, figures: dict[str, list[Html]]) -> str:
    provenance = dict(result.provenance)
    versions, digest = provenance.pop("versions"), provenance.pop("case_hash")
    sections = {
        **figures,
        "Numbers": [summary_facts(result)],
        "Case": [facts(setting(result.case)), tag("pre", tomli_w.dumps(result.case.tables()))],
        "Provenance": [facts(provenance | versions), tag("p", "case_hash ", identifier(digest))],
    }
    name = result.path.resolve().name
    body = [tag("h1", name), *_opening(result)]
    body.append(tag("nav", *(tag("a", title, href=f"#{title.lower()}") for title in sections)))
    for title, parts in sections.items():
        body += [tag("h2", title, id=title.lower()), *parts]
    title = ": ".join(filter(None, (caveat(result.summary), f"{name} (femcache)")))
    style = Html(resources.files("femcache.report").joinpath("page.css").read_text())
    head = tag("head", _HEAD, tag("title", title), tag("style", style))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', Html('\n'.join(body))), lang='en')}\n"


def _opening(result: Solution | Catalogue) -> Iterator[Html]:
    """What was solved, any reason for doubt, and then the answer."""
    if isinstance(result, Solution):
        subject, (answer, *rest) = headline(result.case), solution_answer(result)
    else:
        subject, (answer, *rest) = model_name(result.case), catalogue_answer(result)
        subject += f", for a catalogue of {counted(result.summary['contents'], 'content')}"
    yield tag("p", "Model ", identifier(subject), ".", class_="note")
    for heading, text in alerts(result):
        yield tag("p", tag("strong", heading), f" {text}", class_="failed", role="alert")
    yield tag("p", identifier(answer), class_="answer")
    yield tag("p", identifier(" ".join(rest)), class_="prose")


def _number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def _figure(
    sheet: Sheet, folder: Path, result: Solution | Catalogue, prefix: str = "", title: str = ""
) -> Html:
    """Save a figure, and embed it: whole for wide screens, and panel by panel for narrow ones.

    Scaled down whole, its lettering would be 5 pixels high on a phone. The panels are windows on
    the one embedded image, so they cost neither time nor space.
    """
    canvas, stem = sheet.draw(result, title), folder / "figures" / f"{prefix}{sheet.name}"
    save(canvas, stem)
    width, height = canvas.get_size_inches()

    def window(box: Bbox, content: Html, **attributes: str) -> Html:
        corner_and_size = (box.x0, height - box.y1, box.width, box.height)
        view = " ".join(f"{_PIXELS * inches:.1f}" for inches in corner_and_size)
        return tag("svg", content, viewBox=view, width=f"{_PIXELS * box.width:.0f}", **attributes)

    data = f"data:image/png;base64,{base64.b64encode(Path(f'{stem}.png').read_bytes()).decode()}"
    name, across, down = f"figure-{stem.name}", f"{_PIXELS * width:.1f}", f"{_PIXELS * height:.1f}"
    image = tag("image", id=name, href=data, width=across, height=down)
    panels = (window(box.padded(_MARGIN), tag("use", href=f"#{name}")) for box in canvas.boxes())
    named = {"role": "img", "aria_label": sheet.caption}
    whole = window(Bbox.from_bounds(0, 0, width, height), image, class_="whole", **named)
    caption = tag("figcaption", sheet.caption, " ", tag("code", f"figures/{stem.name}.pdf"))
    return tag("figure", whole, tag("div", *panels, class_="panels", **named), caption)


def _catalogue(
    catalogue: Catalogue, folder: Path, chosen: Sequence[str], top: int
) -> dict[str, list[Html]]:
    sections: dict[str, list[Html]] = {}
    numbers, summaries = content_numbers(catalogue), catalogue.summary["by_content"]
    times = np.linspace(0, catalogue.case.time.horizon, 25)
    crowds = {name: solution.aggregates(times) for name, solution in catalogue.items()}
    ranked = sorted(
        catalogue,
        key=lambda name: (summaries[name]["converged"], -_popularity(crowds[name])),
    )
    shown = list(dict.fromkeys(chosen)) or ranked[:top]
    if catalogue:
        for sheet in catalogue_sheets(catalogue):
            sections[sheet.name.capitalize()] = [_figure(sheet, folder, catalogue)]
        sections["Contents"] = _table(catalogue, crowds, shown)
    if catalogue.skipped:
        listed = (part for name in catalogue.skipped for part in (", ", identifier(name)))
        sections["Skipped"] = [tag("p", "Neither stored nor requested: ", *list(listed)[1:])]
    for name in shown:
        solution, number = catalogue[name], numbers[name]
        title = f"content {content_label(name, int(number), longest=36)}"
        sheets = solution_sheets(solution) if chosen else [brief_sheet(solution)]
        sections.setdefault("Details", []).extend(
            [
                tag("h3", "Content ", identifier(name), id=f"content-{number}"),
                tag("p", identifier(" ".join(solution_answer(solution))), class_="prose"),
                *(_figure(s, folder, solution, f"content-{number}-", title) for s in sheets),
            ]
        )
    return sections


def _table(
    catalogue: Catalogue, crowds: dict[str, dict[str, np.ndarray]], shown: list[str]
) -> list[Html]:
    """A row for each content, with curves on scales that all rows share."""
    scales = {}
    for key in ("storage", *controls_of(catalogue)):
        curves = [crowd[key] for crowd in crowds.values()]
        scales[key] = min(0.0, float(np.min(curves))), float(np.max(curves))
    rows = []
    for name, number in content_numbers(catalogue).items():
        summary, crowd = catalogue.summary["by_content"][name], crowds[name]
        label = identifier(name)
        cells = [
            int(number),
            tag("a", label, href=f"#content-{number}") if name in shown else label,
            *(_number(summary.get(key), spec) for key, (_, spec) in _COLUMNS.items()),
            f"{_popularity(crowd):.3g}" if "popularity" in crowd else "none",
            *(sparkline(crowd[key], *scale) for key, scale in scales.items()),
            caveat(summary).lower() or "converged",
        ]
        rows.append(row(cells, class_="failed") if caveat(summary) else row(cells))
    titles = [title for title, _ in _COLUMNS.values()]
    if catalogue.case.time.stationary:
        titles = [title.replace("final", "steady") for title in titles]
    header = ["no.", "id", *titles, "popularity", *scales, "state"]
    spans = " and ".join(f"{key} from {a:.3g} to {b:.3g}" for key, (a, b) in scales.items())
    note = (
        f"The curves are population means over time: {spans}. For every figure of a content, run "
    )
    return [
        tag("p", note, tag("code", "femcache report DIR --content ID"), ".", class_="note"),
        tag("div", table(header, rows), class_="scroll"),
    ]


def summary_facts(result: Solution | Catalogue) -> Html:
    """Each figure of the summary in words, with the key that it has in summary.json."""
    words = {
        "final": "steady" if result.case.time.stationary else "final",
        "worst": ", at most" if isinstance(result, Catalogue) else "",
    }
    meanings: dict[str, str] = {}
    for key, meaning in _MEANINGS.items():
        if key in result.summary:
            meanings.setdefault(key, meaning.format(**words))
        for figure in figures_of(result.summary)[1:] if key == "accuracy_met" else ():
            name, _, kind = figure.removesuffix("_final").rpartition("_")
            start = "Mean" if kind == "mean" else "Standard deviation"
            start += f" of the {words['final']}" * figure.endswith("_final")
            meanings[figure] = f"{start} {name}"
    entries = []
    for key in dict.fromkeys(key for key in (*meanings, *result.summary) if key != "by_content"):
        meaning = meanings.get(key, key.replace("_", " ").capitalize())
        name = tag("dt", meaning, " ", tag("code", key))
        entries.append(tag("div", name, tag("dd", result.summary[key])))
    return tag("dl", *entries, class_="summary")


def facts(items: Mapping[str, Any]) -> Html:
    """Names beside their values."""
    values = (identifier(item) if isinstance(item, str) else item for item in items.values())
    pairs = zip(items, values, strict=True)
    return tag("dl", *(tag("div", tag("dt", key), tag("dd", item)) for key, item in pairs))


def sparkline(values: np.ndarray, low: float, high: float) -> Html:
    """A word-sized curve of evenly spaced values, on a scale from `low` to `high`."""
    heights = 22 - 20 * (values - low) / (high - low or 1)
    places = zip(np.linspace(0, 96, len(values)), heights, strict=True)
    line = tag("polyline", points=" ".join(f"{x:.0f},{y:.1f}" for x, y in places))
    return tag("svg", line, viewBox="0 0 96 24", width="96", height="24")


def _popularity(crowd: Mapping[str, np.ndarray]) -> float:
    return float(np.mean(crowd.get("popularity", 0.0)))
