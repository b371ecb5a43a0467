"""What a summary says of a water table: the cells that dry, and what that does to the other results."""

from collections.abc import Iterator

import numpy as np

from hpcfield.io.result.geometry import is_site
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import CONVERGED, MEMBER


def dry_rows(result: Result) -> Iterator[tuple[str, str]]:
    """Labels and texts; none without a water table."""
    converged = result[CONVERGED][:] == 1

    def values(name: str) -> np.ndarray:
        held = is_site(result) and name in result and result[name].dimensions[0] == MEMBER
        return result[name][:][converged] if held else np.empty(0)

    def how_often(found: np.ndarray) -> str:
        return f"in {(found.reshape(len(found), -1) > 0).any(axis=1).sum()} of {len(found)} realization(s)"

    if (dry := values("dry_cells")).size:
        yield "dry cells", f"up to {dry.max()}, {how_often(dry)}" if dry.any() else "none"
    if dry.any() and "head_mean" in result:
        kept = "is NaN" if "doubtful_dry_cells" in result else "includes heads below the cell's bottom"
        text = f"where dry_probability is above 0, head_mean {kept}"
        timed = "in a cell that is dry in any realization, head_mean is NaN or includes dry heads"
        yield "maps of head", timed if "flow_time" in result else text
    if (doubtful := values("doubtful_dry_cells")).any():
        yield "doubtful dry cells", f"up to {doubtful.max()} could be wet, {how_often(doubtful)}; try Newton"
    if (lost := values("lost_pumping")).any():
        units = getattr(result["lost_pumping"], "units", "")
        yield "LOST PUMPING", f"up to {f'{lost.max():.4g} {units}'.strip()}, {how_often(lost)}"
    if (points := values("observation_dry")).any():
        numbers = ", ".join(map(str, np.flatnonzero(points.any(axis=0))[:8]))
        yield "points in dry cells", f"{how_often(points)}: number {numbers}"
