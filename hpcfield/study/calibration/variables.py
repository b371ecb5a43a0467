"""The names of what a calibration adds to its result, and the prior's maps, which a merge copies in."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

from hpcfield.errors import InputError
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import Variable
from hpcfield.io.result.writer import ResultWriter
from hpcfield.parallel.decomposition.partition import slab_boxes

DATUM, STEP = "datum", "calibration_step"
WARNINGS = "calibration_warnings"  # the attribute that holds them, one a line
ROUGHNESS = "calibration_roughness"  # an attribute, if the field was updated
QUANTITIES = ("head", "drawdown", "river_flow")  # `datum_quantity` holds places in this
PRIOR_MAPS = ("log_conductivity", "head")
PICTURES = ("ensemble", "misfit", "fit", "uncertainty")
_OWN_NAME = re.compile(rf"(datum|calibration|prior|simulated)(_.*)?|dropped_step|{'|'.join(PICTURES)}")


def check_quantity_names(names: Iterable[str]) -> None:
    for name in filter(_OWN_NAME.fullmatch, names):
        raise InputError(f"its result needs the name {name} of [quantities] for something else; rename it")


def add_prior_maps(path: Path, writer: ResultWriter) -> None:
    """Copy the mean and the variance of each map in the prior's own result, a slab at a time."""
    if not path.exists():
        return
    with Result(path) as prior:
        names = [f"{each}_{kind}" for each in PRIOR_MAPS for kind in ("mean", "variance")]
        for name in (name for name in names if name in prior):
            source = prior[name]
            known = {key: value for key, value in vars(source).items() if key != "_FillValue"}
            known["long_name"] += ", before calibration"
            writer.add(Variable(f"prior_{name}", source.dimensions, known))
            for box in slab_boxes(source.shape):
                writer.write(f"prior_{name}", box, source[box])
