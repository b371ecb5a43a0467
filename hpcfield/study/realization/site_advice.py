"""What a study of a site may say without meaning it: places on the map, depths, and heads from 0."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from hpcfield.errors import InputError, InputWarning
from hpcfield.study.realization.stage import Setup


def advise(setup: Setup) -> None:
    if frame := _frame(setup):
        setup.notes.append(frame)
    if setup.grid.dim == 3:
        for message in (*_depths(setup), *_gradient(setup)):
            warnings.warn(message, InputWarning, stacklevel=2)


@contextmanager
def explaining_places(setup: Setup) -> Iterator[None]:
    """Add the likely cause to the refusal of a place, if the model's coordinates are not the map's."""
    try:
        yield
    except InputError as error:
        if "outside the grid" in str(error) and (frame := _frame(setup)):
            raise type(error)(f"{error}; {frame}") from None
        raise


def _frame(setup: Setup) -> str:
    if not (setup.study.modflow and (any(setup.site.origin) or setup.site.rotation)):
        return ""
    east, north = setup.site.origin
    return (
        "x and y are not map coordinates: they count along the model's rows and columns, from its "
        f"south-west corner at ({east:.10g}, {north:.10g}), with a rotation of {setup.site.rotation:g}°"
    )


def _depths(setup: Setup) -> Iterator[str]:
    tables = setup.study.tables()
    calibration = tables.get("calibration", {})
    of_places = [
        ("conditioning", tables.get("conditioning")),
        *((name, tables.get(name, {}).get("points")) for name in ("observations", "transport")),
        *(("calibration", each) for each in (calibration, *calibration.get("data", ()))),
    ]
    for name, table in of_places:
        if isinstance(table, dict) and table.get("depth") and (top := setup.grid.surfaces[-1].max()) > 0:
            yield (
                f"[{name}] depths count from z = 0, and not from the top of the grid, which reaches "
                f"{top:.6g}; if they are below the ground, give elevations instead"
            )


def _gradient(setup: Setup) -> Iterator[str]:
    options = setup.site.options
    sideways = options.get("gradient") and options.get("direction") != "z"
    if sideways and options.get("water_table") and (base := setup.grid.surfaces[0].min()) >= 0:
        yield (
            "[flow] gradient holds the head at 0 on the high face, which drains the aquifer to its "
            f"bottom at {base:.6g}; give the heads of both faces in boundaries instead"
        )
