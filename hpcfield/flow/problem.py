"""A flow problem, checked and cut down to this rank's block."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.boundaries import Boundary, FixedFlux, FixedHead, Well
from hpcfield.flow.listed import Listed, checked_lists
from hpcfield.flow.maps import Values, block_of, first_true, part_of
from hpcfield.flow.water_table import WaterTable
from hpcfield.flow.well_checks import checked_wells, shape_of
from hpcfield.grid import AXES, Grid

TOLERANCES = 1e-13, 1e-2
LARGEST_RATIO = 1e12
LARGEST_ASPECT = 1e6


class Side(NamedTuple):
    """A face of the domain. `axis` counts array axes, [z, y, x]."""

    name: str
    axis: int
    high: bool

    @property
    def layer(self) -> tuple[Any, ...]:
        """The index of an array's outermost layer on this side."""
        return (slice(None),) * self.axis + (-1 if self.high else 0, ...)

    def touches(self, grid: Grid) -> bool:
        part = grid.block[self.axis]
        return part.stop > part.start and (
            part.stop == grid.shape[self.axis] if self.high else part.start == 0
        )


@functools.cache
def sides_of(dim: int) -> dict[str, Side]:
    ends = [(f"{AXES[a]}_{end}", dim - 1 - a, end == "high") for a in range(dim) for end in ("low", "high")]
    return {side[0]: Side(*side) for side in ends}


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Arrays cover this rank's block, or its part of a face; `periodic` is in array order.

    Where a gradient alone drives the flow (`permeameter`), `heads` are those of a unit gradient. Beside
    inactive cells, `heads` may be NaN. `head_range` is the lowest and highest of the rest and of the levels
    in `listed`, on all ranks. It is `anchored` if there are any. `convertible` goes with `water_table`.
    `screens` has the cells of each well that has been placed, by its `shape_of`.
    """

    grid: Grid
    gradient: float | None
    axis: int
    permeameter: bool
    periodic: tuple[bool, ...]
    heads: dict[Side, Values]
    head_range: tuple[float, float]
    fluxes: dict[Side, Values]
    recharge: Values | None
    wells: tuple[Well, ...]
    screens: dict[tuple, Any]
    active: np.ndarray | None
    vertical_ratio: float
    tolerance: float
    max_iterations: int
    listed: dict[str, tuple[Listed, ...]]
    anchored: bool
    water_table: WaterTable | None
    convertible: np.ndarray | None

    @property
    def is_box(self) -> bool:
        """Whether the aquifer is confined, in equal cells, and has no conditions in cells."""
        in_cells = self.listed or self.has_recharge_by_cell
        return self.grid.has_equal_cells and not in_cells and self.water_table is None

    @property
    def passes_recharge_down(self) -> bool:
        return not (self.water_table and self.water_table.fixed_recharge)

    @property
    def has_recharge_by_cell(self) -> bool:
        """Whether recharge is bound to cells of a 3-D grid, rather than to its columns."""
        return self.recharge is not None and (np.ndim(self.recharge) == 3 or not self.passes_recharge_down)

    @property
    def form(self) -> str | None:
        """That of the water table."""
        return self.water_table.form if self.water_table else None

    def require_drive(self) -> None:
        if self.permeameter and self.gradient is None:
            raise InputError("nothing drives the flow: give a gradient, boundaries, recharge or wells")


def _named_sides(grid: Grid, boundaries: Any) -> dict[Side, Boundary]:
    if boundaries is None:
        return {}
    if not isinstance(boundaries, Mapping):
        raise InputError(f"boundaries must map names such as 'x_low' to conditions, not {boundaries!r}")
    sides = sides_of(grid.dim)
    for name, condition in boundaries.items():
        checks.choice(f"face of a {grid.dim}-D grid", name, sides)
        if not isinstance(condition, Boundary):
            raise InputError(f"the {name} face must be a FixedHead, FixedFlux or NoFlow, not {condition!r}")
    return {side: boundaries[name] for name, side in sides.items() if name in boundaries}


def _periodic_axes(
    grid: Grid, flow_axis: int, sides: str, named: Mapping[Side, Boundary]
) -> tuple[bool, ...]:
    if checks.choice("sides", sides, ("closed", "periodic")) == "closed":
        return (False,) * grid.dim
    for side in named:
        if side.axis != flow_axis and sum(other.axis == side.axis for other in named) == 1:
            raise InputError(
                f"the {side.name} face has a condition, but the sides are periodic; "
                "give the opposite face one too, and that axis will not wrap round"
            )
    return tuple(axis != flow_axis and all(side.axis != axis for side in named) for axis in range(grid.dim))


def within(name: str, value: Any, low: float, high: float) -> float:
    if not low <= checks.positive(name, value) <= high:
        raise InputError(f"{name} must lie between {low:g} and {high:g}, not {value!r}")
    return float(value)


def checked_ratio(grid: Grid, vertical_ratio: Any) -> float:
    sides = [
        step or length / count
        for step, length, count in zip(grid.steps, grid.lengths, grid.cells, strict=True)
    ]
    within(
        "the ratio of the longest side of a cell to the shortest", max(sides) / min(sides), 1, LARGEST_ASPECT
    )
    return within("vertical_ratio", vertical_ratio, 1 / LARGEST_RATIO, LARGEST_RATIO)


def require_grid(grid: Any) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, not {type(grid).__name__}")


def checked_active(grid: Grid, active: Any) -> np.ndarray | None:
    """A copy of this rank's flags, or None if every cell of the grid is active. Collective."""
    if active is None:
        return None
    with grid.comm.agree_on_errors():
        flags = block_of("active", active, grid, checks.active_cells).copy()
    count = grid.comm.sum(int(flags.sum()))
    if count == 0:
        raise InputError("no cell is active")
    return None if count == grid.size else flags


def _on_sides(
    grid: Grid, named: Mapping[Side, Boundary], active: np.ndarray | None
) -> tuple[dict[Side, Values], dict[Side, Values]]:
    """The fixed heads and the fixed fluxes."""
    heads, fluxes = {}, {}
    for side, condition in named.items():
        used = side.touches(grid) and (active is None or active[side.layer])
        if isinstance(condition, FixedHead):
            head = part_of(f"the head on {side.name}", condition.head, grid, side.axis, used)
            heads[side] = head if used is True else np.where(used, head, np.nan)
        elif isinstance(condition, FixedFlux):
            fluxes[side] = part_of(f"the flux on {side.name}", condition.flux, grid, side.axis, used)
    return heads, fluxes


def _gradient_heads(
    grid: Grid, gradient: float, direction: str, named: Mapping[Side, Boundary]
) -> dict[Side, Values]:
    low, high = (sides_of(grid.dim)[f"{direction}_{end}"] for end in ("low", "high"))
    if low in named or high in named:
        raise InputError(
            f"gradient fixes the heads on {low.name} and {high.name}; give it or conditions there, not both"
        )
    if direction == "z" and not grid.has_flat_layers:
        raise InputError("a gradient along z needs flat layers; give the heads on z_low and z_high instead")
    return {low: gradient * grid.lengths[AXES.index(direction)], high: 0.0}


def _checked_recharge(grid: Grid, recharge: Any, active: np.ndarray | None) -> Values:
    is_map = checks.is_scalar(recharge) or "band" in getattr(recharge, "dims", ())  # a raster has one band
    if grid.dim < 3 or (not is_map and checks.real_array("recharge", recharge).ndim == 3):
        return part_of("recharge", recharge, grid, None, active is None or active)
    return part_of("recharge", recharge, grid, 0, active is None or active.any(axis=0))


def _require_thickness(grid: Grid, active: np.ndarray | None) -> None:
    if not grid.has_flat_layers and (flat := (grid.block_widths(2) <= 0) & (active is None or active)).any():
        raise InputError(
            f"the {grid.describe_cell(first_true(flat))} has no thickness, so it must be inactive"
        )


def _convertible(
    grid: Grid, water_table: Any, active: np.ndarray | None, wells: Sequence[Well]
) -> np.ndarray:
    if not isinstance(water_table, WaterTable):
        raise InputError(f"water_table must be a WaterTable, not {water_table!r}")
    if grid.dim < 3:
        raise InputError(
            "a water table needs the tops and bottoms of a 3-D grid; "
            "give cells such as [40, 20, 1] for one aquifer, or [40, 1, 10] for a vertical section"
        )
    for well in (well for well in wells if well.radius):
        raise InputError(f"the radius of the well at {well.position} cannot be used with a water table")
    flags = water_table.convertible
    if not checks.is_scalar(flags):
        flags = block_of("convertible", flags, grid, checks.active_cells)
    return np.full(grid.block_shape, True) & flags & (active is None or active)


def _head_range(
    grid: Grid, heads: Mapping[Side, Values], listed: Mapping[str, Sequence[Listed]]
) -> tuple[float, float] | None:
    if not heads and not listed:
        return None
    levels = [each.level[each.conductance > 0] for kind in listed.values() for each in kind]
    values = np.concatenate([*(np.ravel(head) for head in heads.values()), *levels])
    least, most = np.fmin.reduce(values, initial=math.inf), np.fmax.reduce(values, initial=-math.inf)
    least, most = grid.comm.min(float(least)), grid.comm.max(float(most))
    return (least, most) if heads or least <= most else None


def pose(
    grid: Grid,
    *,
    gradient: Any,
    direction: Any,
    sides: Any,
    boundaries: Any,
    recharge: Any,
    wells: Any,
    active: np.ndarray | None,
    vertical_ratio: Any,
    tolerance: Any,
    max_iterations: Any,
    water_table: Any = None,
    like: Problem | None = None,
    **stresses: Any,
) -> Problem:
    """Check the options of a FlowSolver; `active` is checked already. Collective.

    Wells are slow to check and to place. Those of a problem `like` it, with the same cells, are taken over.
    """
    known = like.screens if like else {}
    with grid.comm.agree_on_errors():
        _require_thickness(grid, active)
        axis = grid.dim - 1 - AXES.index(checks.choice("direction", direction, AXES[: grid.dim]))
        named, wells = _named_sides(grid, boundaries), checked_wells(grid, wells, known)
        periodic = _periodic_axes(grid, axis, sides, named)
        heads, fluxes = _on_sides(grid, named, active)
        listed = checked_lists(grid, stresses, active)
        convertible = None if water_table is None else _convertible(grid, water_table, active, wells)
        if water_table and periodic[0] and grid.shape[0] > 1:
            raise InputError("with a water table, z cannot be periodic; give z_low and z_high NoFlow")
        driven = bool(heads or fluxes or wells or listed or water_table) or recharge is not None
        if gradient is not None:
            gradient = checks.finite("gradient", gradient)
            heads = _gradient_heads(grid, gradient if driven else 1.0, direction, named) | heads
        if recharge is not None:
            recharge = _checked_recharge(grid, recharge, active)
            if grid.dim == 3 and (periodic[0] or sides_of(3)["z_high"] in heads):
                raise InputError(
                    "recharge enters through the z_high face, which therefore cannot "
                    + ("be periodic; give z_low and z_high NoFlow" if periodic[0] else "have a fixed head")
                )
        vertical_ratio = checked_ratio(grid, vertical_ratio)
        tolerance = within("tolerance", tolerance, *TOLERANCES)
        max_iterations = checks.integer("max_iterations", max_iterations, 1, 10**9)
    head_range = _head_range(grid, heads, listed)
    placed = known.keys() & map(shape_of, wells) if like and like.periodic == periodic else ()
    return Problem(
        grid=grid,
        gradient=gradient,
        axis=axis,
        permeameter=not driven,
        periodic=periodic,
        heads=heads,
        head_range=head_range or (0.0, 0.0),
        fluxes=fluxes,
        recharge=recharge,
        wells=wells,
        screens={shape: known[shape] for shape in placed},
        active=active,
        vertical_ratio=vertical_ratio,
        tolerance=tolerance,
        max_iterations=max_iterations,
        listed=listed,
        anchored=head_range is not None,
        water_table=water_table,
        convertible=convertible,
    )
