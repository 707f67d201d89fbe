"""The report: one HTML page that needs no other file, no network and no script."""

import base64
import os
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path

import numpy as np
import tomli_w

from femcache.report.page.markup import Html, facts, identifier, row, sparkline, tag
from femcache.report.page.sheets import (
    Sheet,
    brief_sheet,
    capacity_sheet,
    overview_sheet,
    solution_sheets,
)
from femcache.report.style import content_label
from femcache.results import Catalogue, Solution
from femcache.results.export.contents import content_numbers, require_contents
from femcache.results.export.tracking import tracked

_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
)
_COLUMNS = {
    "cost": ("cost", ".6g"),
    "cost_error": ("its error", ".1e"),
    "storage_mean_final": ("final storage", ".3f"),
    "iterations": ("iterations", "d"),
    "residual": ("residual", ".1e"),
    "exploitability": ("exploitability", ".1e"),
}


def write_report(
    result: Solution | Catalogue,
    output: str | os.PathLike[str] | None = None,
    *,
    contents: Sequence[str] = (),
    top: int = 8,
    force: bool = False,
) -> list[Path]:
    """Write `report.html` and `figures/`, and return the paths, the page's first.

    Args:
        output: The folder to write to; by default the result's own.
        contents: The ids of a catalogue that get every figure.
        top: Without `contents`, how many get one sheet: first the unconverged, then the popular.
        force: Also replace files that were edited, or not made from this result.
    """
    require_contents(result, list(contents))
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
        "Summary": [facts({k: v for k, v in result.summary.items() if k != "by_content"})],
        **figures,
        "Case": [tag("pre", tomli_w.dumps(result.case.tables()))],
        "Provenance": [facts(provenance | versions), tag("p", "case_hash ", identifier(digest))],
    }
    model = Path(str(result.case.model["name"])).name
    if isinstance(result, Solution):
        subject = f"Model {model} over {', '.join(result.axes)}, on {result.cell_type} cells."
        if result.case.method == "galerkin":
            subject += f" Galerkin's scheme, at degree {result.case.solver.degree}."
    else:
        subject = f"Model {model}, for a catalogue of {result.summary['contents']:,} contents."
    name = result.path.resolve().name
    body = [tag("h1", name), tag("p", subject, class_="note"), *_warning(result)]
    body.append(tag("nav", *(tag("a", title, href=f"#{title.lower()}") for title in sections)))
    for title, parts in sections.items():
        body += [tag("h2", title, id=title.lower()), *parts]
    state = "" if result.summary["converged"] else "NOT CONVERGED: "
    style = Html(resources.files("femcache.report.page").joinpath("page.css").read_text())
    head = tag("head", _HEAD, tag("title", f"{state}{name} (femcache)"), tag("style", style))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', Html('\n'.join(body))), lang='en')}\n"


def _warning(result: Solution | Catalogue) -> Iterator[Html]:
    summary = result.summary
    for message in result.warnings:
        yield tag("p", tag("strong", "Warning: "), message, class_="failed", role="alert")
    if summary["converged"] or summary.get("cost_error") is not None:
        return
    subject = "These fields are not an equilibrium"
    if isinstance(result, Catalogue):
        failed = sum(not each["converged"] for each in summary["by_content"].values())
        subject = f"For {failed:,} of {len(result):,} contents the fields are not an equilibrium"
        subject = subject if failed else "The price does not just fill the capacity"
    text = (
        f" {subject}: the residual is {summary['residual']:.1e}, and the tolerance "
        f"{result.case.solver.tolerance:g}. Solve again with --resume to iterate further."
    )
    yield tag("p", tag("strong", "Not converged."), text, class_="failed", role="alert")


def _number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def _figure(
    sheet: Sheet, folder: Path, result: Solution | Catalogue, prefix: str = "", title: str = ""
) -> Html:
    """Save a figure, and embed it."""
    name = f"figures/{prefix}{sheet.name}"
    sheet.save(folder / name, result.summary["converged"], title)
    data = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    # A width in proportion to the panels gives the lettering one size throughout.
    width = str(80 + 360 * min(sheet.columns, len(sheet.panels)))
    image = tag("img", src=f"data:image/png;base64,{data}", alt=sheet.caption, width=width)
    return tag("figure", image, tag("figcaption", sheet.caption, " ", tag("code", f"{name}.pdf")))


def _catalogue(
    catalogue: Catalogue, folder: Path, chosen: Sequence[str], top: int
) -> dict[str, list[Html]]:
    sections: dict[str, list[Html]] = {}
    numbers, summaries = content_numbers(catalogue), catalogue.summary["by_content"]
    times = np.linspace(0, catalogue.case.time.horizon, 25)
    crowds = {name: solution.aggregates(times) for name, solution in catalogue.items()}
    ranked = sorted(
        catalogue,
        key=lambda name: (summaries[name]["converged"], -crowds[name]["popularity"].mean()),
    )
    shown = list(dict.fromkeys(chosen)) or ranked[:top]
    if catalogue:
        sections["Overview"] = [_figure(overview_sheet(catalogue), folder, catalogue)]
        if "price_mean" in catalogue.summary:
            sections["Capacity"] = [_figure(capacity_sheet(catalogue), folder, catalogue)]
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
                *(_figure(s, folder, solution, f"content-{number}-", title) for s in sheets),
            ]
        )
    return sections


def _table(
    catalogue: Catalogue, crowds: dict[str, dict[str, np.ndarray]], shown: list[str]
) -> list[Html]:
    """A row for each content, with curves on scales that all rows share."""
    scales = {}
    for key in ("storage", "control"):
        curves = [crowd[key] for crowd in crowds.values()]
        scales[key] = min(0.0, float(np.min(curves))), float(np.max(curves))
    rows = []
    for name, number in content_numbers(catalogue).items():
        summary, crowd = catalogue.summary["by_content"][name], crowds[name]
        label = identifier(name)
        cells = [
            int(number),
            tag("a", label, href=f"#content-{number}") if name in shown else label,
            f"{crowd['popularity'].mean():.3g}",
            *(sparkline(crowd[key], *scale) for key, scale in scales.items()),
            *(_number(summary.get(key), spec) for key, (_, spec) in _COLUMNS.items()),
            summary["converged"],
        ]
        rows.append(row(cells) if summary["converged"] else row(cells, class_="failed"))
    titles = [title for title, _ in _COLUMNS.values()]
    header = row(["no.", "id", "popularity", *scales, *titles, "converged"], "th")
    spans = " and ".join(f"{key} from {a:.3g} to {b:.3g}" for key, (a, b) in scales.items())
    note = (
        f"The curves are population means over time: {spans}. For every figure of a content, run "
    )
    return [
        tag("p", note, tag("code", "femcache report DIR --content ID"), ".", class_="note"),
        tag("div", tag("table", tag("thead", header), tag("tbody", *rows)), class_="scroll"),
    ]
