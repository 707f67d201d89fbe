"""`femcache mesh`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from femcache.cli import common
from femcache.support.errors import InputError
from femcache.support.ledger import require_apart

command = typer.Typer(help="Generate, convert and inspect meshes.", no_args_is_help=True)

_TARGET_HELP = "File to write; its suffix, .msh, .vtu or .xdmf, sets the format."
_Source = Annotated[Path, typer.Argument(metavar="FILE", help="A Gmsh, XDMF or VTU mesh.")]


@command.command()
def generate(
    case: common.CaseName,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help=_TARGET_HELP)],
    overrides: common.Overrides = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Write a case's mesh. For triangles or tetrahedra, add --set mesh.simplices=true."""
    from femcache.case import read_case
    from femcache.case.problem import axes_of
    from femcache.case.tables import parse_overrides
    from femcache.mesh import tools
    from femcache.runs.adapter import grid_of, warn_if_left_uniform

    checked = read_case(case, parse_overrides(overrides or ()))
    if len(checked.states.meshed) > 3:
        raise InputError(f"{case}: a mesh file holds at most three axes. Freeze one by a value.")
    warn_if_left_uniform(checked)
    if checked.mesh.file:
        _require_apart(Path(checked.mesh.file), output)
    _show(tools.generate(grid_of(checked), axes_of(checked.states), output, force), as_json)


@command.command()
def convert(
    source: _Source,
    target: Annotated[Path, typer.Argument(metavar="TARGET", help=_TARGET_HELP)],
    refine: Annotated[
        int, typer.Option("--refine", min=0, max=30, help="Times to halve every edge.")
    ] = 0,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Write a mesh in another format, as the simplices that a solve would use."""
    from femcache.mesh import tools

    _require_apart(source, target)
    _show(tools.convert(source, target, refine, force), as_json)


@command.command()
def inspect(source: _Source, as_json: common.Json = False) -> None:
    """Check a mesh as a solve would, and print its size and quality."""
    from femcache.mesh import tools

    _show(tools.inspect(source), as_json)


def _require_apart(source: Path, target: Path) -> None:
    """Refuse to replace the numbers of an XDMF source by those of the target."""
    from femcache.case.schema import mesh_files

    if target.suffix.lower() in (".xdmf", ".xmf"):
        require_apart(mesh_files(source), [target.with_suffix(".h5")])


def _show(figures: dict[str, Any], as_json: bool) -> None:
    if as_json:
        common.print_json(figures)
    else:
        figures["bounds"] = " x ".join(f"[{low:g}, {high:g}]" for low, high in figures["bounds"])
        common.print_table(("mesh", figures.pop("file")), figures.items())
