"""Which names a user's quantities may have, so that none hides another variable of a result."""

import re
from collections.abc import Collection

from hpcfield.errors import InputError
from hpcfield.grid import AXES
from hpcfield.io.result import geometry
from hpcfield.io.result.schema import CONVERGED, MEMBER, SUMS

_NAME = re.compile(r"[a-z][a-z0-9_]{0,59}")
_ENDINGS = ("", "_mean", "_standard_error")
_DERIVED = re.compile(r"_(mean|variance|standard_error|quantile|letter|face|axis_\d+|\d+)$")
# What merges, sweeps and [precision] add. No stage lists these.
_ADDED = (
    *(MEMBER, CONVERGED, SUMS, *AXES, "sum_term", "title", "quantile", "case", "level"),
    *("breakthrough", "breakthrough_time", "median_arrival", "arrival_quantile", "mean_distance"),
    *("well_risk", "plane_risk", "well_exceedance_probability", "plane_exceedance_probability"),
    *("effective_dispersion", "ensemble_dispersion", "dispersion_complete"),
    *("overview", "maps", "variogram", "convergence", "capture", "risk", "exceedance"),  # kinds of picture
    *("dispersivity", "dispersivity_distance", "sample_fine", "sample_coarse", "sample_work", "sample_time"),
)
_OF_SITES = ("bound", "river_name", "well_x", "well_y", "well_rate", "water_table")


def check_names(names: Collection[str], at_site: bool) -> None:
    """The names of every kind of study are taken, since readers tell from them what a result holds."""
    from hpcfield.study.realization.simulation import all_outputs

    outputs = [output for _, output in all_outputs() if at_site or not output.at_sites]
    taken = {word for output in outputs for word in (output.name, *output.dimensions.split())}
    taken |= {*_ADDED, *(f"{prefix}_{axis}" for prefix in ("coarse", "observation") for axis in AXES)}
    taken |= {*geometry.NAMES, *_OF_SITES} if at_site else {"x_bounds"}
    for name in names:
        if not _NAME.fullmatch(name):
            raise InputError(f"the name {name!r:.80} must be a letter and up to 59 letters, digits or _")
        stem = _DERIVED.sub("", name)
        own = {name + ending for ending in _ENDINGS}
        if own & taken or stem in {*taken, *names} - {name} or name.startswith(("case_", "uncertain_")):
            raise InputError(
                f"a result may need the name {name}, or {name}_mean, for something else; rename it"
            )
