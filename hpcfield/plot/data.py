"""What the pictures know of a result."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.geometry import count_cells
from hpcfield.grid import AXES
from hpcfield.io.result.geometry import is_site
from hpcfield.io.result.member import Member, Part
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import MEMBER


class PlotData:
    """A result, the realization to show, and the cell (x, y, z) in which the slices of a 3-D grid meet."""

    def __init__(self, result: Result, realization: int | None, through: Sequence[float] | None) -> None:
        self.result, self.study, self.grid = result, result.study, result.grid
        self.member = Member(result, checks.plain(realization))
        self.converged = result["converged"][:] == 1
        self.is_site = is_site(result)
        self.has_water_table = self.is_site and "dry_probability" in result
        self.has_depth = self.grid.dim == 3 and self.grid.cells[2] > 1
        self.is_sliced = self.has_depth or through is not None  # one layer is otherwise shown as a map
        self.cell = self._usual_cell() if through is None else self._cell_at(through)

    def _usual_cell(self) -> list[int]:
        """The middle; at a site, that of the column of the strongest well."""
        cell = [count // 2 for count in self.grid.cells]
        if self.is_site and self.has_depth and "well_x" in self.result:
            well = np.abs(self.result["well_rate"][:]).argmax()
            cell[:2] = (self._index(axis, self.result[f"well_{AXES[axis]}"][well]) for axis in (0, 1))
        return cell

    def _index(self, axis: int, place: float, line: np.ndarray | None = None) -> int:
        """The cell that holds a place, along an axis or among a line of faces."""
        grid = self.grid
        count = float(grid.in_cells(axis, place) if line is None else count_cells(line, np.array(place)))
        if not 0 <= count <= grid.cells[axis]:
            low, high = (grid.edges(axis) if line is None else line)[[0, -1]]
            raise InputError(f"through has {AXES[axis]} = {place:.10g}, outside {low:.10g} to {high:.10g}")
        return min(int(count), grid.cells[axis] - 1)

    def _cell_at(self, through: Sequence[float]) -> list[int]:
        grid = self.grid
        if grid.dim != 3:
            raise InputError(f"through places the slices of a 3-D grid, but this one is {grid.dim}-D")
        x, y, z = checks.per_axis("through", through, 3, checks.finite)
        i, j = self._index(0, x), self._index(1, y)
        return [i, j, self._index(2, z, None if grid.has_flat_layers else grid.surfaces[:, j, i])]

    def latest(self, name: str) -> Part:
        """An array over the grid, in the chosen realization or in the ensemble, at its last time."""
        part = self.member.part(name)
        return self.member.part(name, *(count - 1 for count in part.shape[: -self.grid.dim]))

    def when(self, name: str) -> str:
        """For a title, the time that `latest` gives; empty if the array has none."""
        times = [each for each in self.result[name].dimensions[: -self.grid.dim] if each != MEMBER]
        return "".join(f" at t = {self.result[each][-1]:.6g}" for each in times)

    @cached_property
    def elevations(self) -> tuple[float, float]:
        """The lowest and the highest of the active cells. Others may have any elevation."""
        faces, active = self.grid.surfaces, self.member.active()
        kept = active[(slice(None),)] if active else True
        return faces[:-1].min(where=kept, initial=np.inf), faces[1:].max(where=kept, initial=-np.inf)

    def label(self, text: str, units: str) -> str:
        """A label with units such as "{length}/{time}", if the study names them."""
        try:
            return f"{text} ({units.format(**self.study.get('units', {}))})".replace("$", r"\$")
        except KeyError:
            return text

    def samples(self, name: str) -> np.ndarray:
        """The values of a scalar in the realizations that converged, where it is defined."""
        values = self.result[name][:][self.converged] if name in self.result else np.empty(0)
        return values[np.isfinite(values)]

    @cached_property
    def model(self) -> Any:
        """The study's model; None if the fields depart from it, or if it would run the user's code."""
        from hpcfield.study.config.models import build_model, model_keys

        field = self.study["field"]
        if "model" not in field or "transform" in field or any(field.get("trend", ())) or _names_code(field):
            return None
        if "modflow" in self.study or field.keys() & {"layers", "zones"} or field.get("follow_layers"):
            return None
        keys = {key: field[key] for key in model_keys(field) if key in field}
        return build_model(keys, field.get("dim", self.grid.dim))[0]


def _names_code(value: Any) -> bool:
    from hpcfield.user_code import split

    if isinstance(value, Mapping | list):
        return any(map(_names_code, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, str) and bool(split(value)[1])


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
