"""hpcfield plot"""

from pathlib import Path

import click

from hpcfield.cli import options


def _point(context: click.Context, parameter: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"write it X,Y,Z, such as 10,5,2.5, not {text!r}") from None


@click.command()
@options.result_argument
@click.option(
    "-k",
    "--kind",
    default="overview",
    show_default=True,
    metavar="KIND",
    help="Or one of field, maps, variogram, effective_conductivity, breakthrough, dispersivity, convergence, "
    "capture, plume, risk, concentration, exceedance, observed_head, observed_drawdown, well_head, "
    "river_flow, or one of [quantities]. "
    "For a sweep, the name of a result. For a calibration, also misfit, fit, uncertainty or ensemble.",
)
@click.option("--realization", type=int, help="Whose field to draw. [default: the first that converged]")
@click.option(
    "--through", metavar="X,Y,Z", callback=_point, help="Where the slices of a 3-D grid meet. [default: mid]"
)
@click.option(
    "-o", "--output", type=options.PATH, metavar="FILE", help="PNG, PDF or SVG. [default: beside RESULT]"
)
def plot(
    result: Path, kind: str, realization: int | None, through: list[float] | None, output: Path | None
) -> None:
    """Draw what a result holds, and print the picture's path."""
    from hpcfield.io.result.reader import file_and_group
    from hpcfield.plot import draw
    from hpcfield.plot.canvas import save

    figure = draw(result, kind, realization=realization, through=through)
    named_kind = None if kind == "overview" else kind
    output = output or options.beside(result, named_kind, realization, ending=".png")
    save(figure, output, source=Path(file_and_group(result)[0]))
    click.echo(output)
