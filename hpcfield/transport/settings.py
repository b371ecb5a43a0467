"""The options of `track`, checked."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.labels import dimensions_of, oriented
from hpcfield.transport.engine.cell_coordinates import box_of, describe_domain, frame_of, to_cells

MAX_PARTICLES = 2**31 - 1
WEAK_WELLS = ("share", "capture", "pass")
OUTLETS = ("absorbing", "advective")
_DISPERSIVITIES = ("longitudinal", "transverse", "vertical transverse")


class Pools(NamedTuple):
    """For each of the times, the layer of `concentration` that it adds to, and the weight of a particle."""

    layer: np.ndarray  # rising from 0
    weight: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The options of `track`, under the same names. Properties of cells become flat arrays."""

    grid: Grid
    periodic: Sequence[bool]
    particles: int
    active: np.ndarray | None = None
    water_table: bool = False
    pools: Pools | None = None  # by default each time has its own layer
    porosity: Any = 1.0
    times: Any = ()
    planes: Any = ()
    plane_axis: str = "x"
    dispersivity: Any = None
    streamline_dispersivity: Any = 0.0
    diffusion: Any = 0.0
    retardation: Any = 1.0
    decay: float = 0.0
    backward: bool = False
    weak_wells: str = "share"
    outlet: str = "absorbing"
    max_time: float | None = None
    max_steps: int | None = None
    step_factor: float = 1.0
    positions: bool = False
    pathlines: Any = ()
    pathline_vertices: int = 512
    concentration: bool = False
    profile: bool = False

    def __post_init__(self) -> None:
        checks.choice("plane_axis", self.plane_axis, AXES[: self.grid.dim])
        checks.choice("weak_wells", self.weak_wells, WEAK_WELLS)
        checks.choice("outlet", self.outlet, OUTLETS)
        flags = ("backward", "positions", "concentration", "profile")
        checks.settle(
            self,
            **{name: checks.flag(name, getattr(self, name)) for name in flags},
            decay=checks.non_negative("decay", self.decay),
            pathline_vertices=checks.integer("pathline_vertices", self.pathline_vertices, 3, 10**8),
            step_factor=checks.positive("step_factor", self.step_factor),
        )
        if self.max_time is not None:
            checks.settle(self, max_time=checks.non_negative("max_time", self.max_time))
        if self.max_steps is not None:
            checks.settle(self, max_steps=checks.integer("max_steps", self.max_steps, 1, 2**60))
        if self.step_factor > 1:
            raise InputError(f"step_factor must be at most 1, not {self.step_factor!r}")
        checks.settle(
            self,
            porosity=self._property("porosity", self.porosity, positive=True, most=1.0),
            retardation=self._property("retardation", self.retardation, positive=True),
            diffusion=self._property("diffusion", self.diffusion),
            dispersivity=self._dispersivities(),
            streamline_dispersivity=self._property("streamline_dispersivity", self.streamline_dispersivity),
            times=self._times(),
            planes=numbers("planes", self.planes),
            pathlines=self._pathlines(),
        )
        self.ordered_planes  # noqa: B018 (refuses planes outside the domain)

    def for_run(
        self,
        particles: int,
        *,
        max_time: float,
        planes: Any = (),
        times: Any = (),
        pools: Pools | None = None,
    ) -> "Settings":
        """The same medium for other particles, which go forward and note only what is given here."""
        other = object.__new__(Settings)
        checks.settle(other, **{field.name: getattr(self, field.name) for field in dataclasses.fields(self)})
        checks.settle(other, particles=particles, max_time=max_time, pools=pools, concentration=bool(pools))
        checks.settle(other, planes=np.array(planes, float), times=np.array(times, float))
        checks.settle(other, backward=False, positions=False, profile=False, pathlines=np.empty(0, int))
        return other

    @property
    def axis(self) -> int:
        """The axis that the planes are normal to."""
        return AXES.index(self.plane_axis)

    @cached_property
    def box(self) -> Grid:
        """The equal cells in which the kernels work."""
        return box_of(self.grid, self.water_table)

    @property
    def planes_in_cells(self) -> np.ndarray:
        if not self.planes.size:
            return self.planes
        if self.axis == 2 and (self.water_table or not self.grid.has_flat_layers):
            cause = "a water table" if self.water_table else "layers whose tops or bottoms are maps"
            raise InputError(f'planes cannot be normal to z with {cause}; set plane_axis to "x" or "y"')
        return to_cells("planes", self.grid, self.planes[:, None], [self.axis], self.periodic)[:, 0]

    @cached_property
    def ordered_planes(self) -> tuple[np.ndarray, np.ndarray]:
        """The planes in cells, ascending between −∞ and +∞, and the place of each in that order."""
        scaled = self.planes_in_cells
        return np.concatenate(([-math.inf], np.sort(scaled), [math.inf])), scaled.argsort().argsort()

    @cached_property
    def events(self) -> np.ndarray:
        """The times of snapshots, then the time limit."""
        return np.append(self.times, math.inf if self.max_time is None else float(self.max_time))

    @cached_property
    def frame(self) -> np.ndarray:
        return frame_of(self.box)

    @cached_property
    def domains(self) -> Callable[[int], np.ndarray]:
        """The kernels' DOMAIN for a limit of steps."""
        return cache(partial(describe_domain, self.box, tuple(self.periodic), self.backward, self.axis))

    @cached_property
    def disperses(self) -> bool:
        """Whether anything but advection acts in this rank's block."""
        parts = (self.diffusion, *self.dispersivity)
        return any(part[0] > 0 if part.size == 1 else (part > 0).any() for part in parts)

    def for_walk(self) -> "Settings":
        """The settings of a random walk, which takes over the spreading along streamlines."""
        if not self.streamline_dispersivity.any():
            return self
        changed, (along, *across) = copy.copy(self), self.dispersivity
        checks.settle(changed, dispersivity=(along + self.streamline_dispersivity, *across))
        return changed

    def _property(self, name: str, value: Any, positive: bool = False, most: float = math.inf) -> np.ndarray:
        """One number, or one for each cell of the block; those of inactive cells are ignored."""
        wanted = ("positive" if positive else "zero or more") + (f" and at most {most:g}" * (most < math.inf))
        if checks.is_scalar(value):
            number = checks.finite(name, value)
            if not (0 < number <= most or (number == 0 and not positive)):
                raise InputError(f"{name} must be {wanted}, not {value!r}")
            return np.array([number])
        array = checks.real_array(name, oriented(name, value, self.grid))
        if array.shape != self.grid.block_shape:
            raise InputError(
                f"{name} must be a number or an array of this rank's shape, {self.grid.block_shape}, "
                f"not of shape {array.shape}"
            )
        if self.active is not None:
            array = np.where(self.active, array, float(positive))
        good = (array > 0 if positive else array >= 0) & (array <= most) & (array < math.inf)
        if not good.all():
            index = np.unravel_index(np.argmin(good), good.shape)
            cell = self.grid.describe_cell([int(i) for i in index])
            raise InputError(f"{name} must be finite and {wanted}, but is {array[index]} in {cell}")
        return array.reshape(-1)

    def _dispersivities(self) -> tuple[np.ndarray, ...]:
        given, dim = self.dispersivity, self.grid.dim
        if given is None:
            return (np.zeros(1),) * 3
        along_x = dim == 1 and [each.axis for each in dimensions_of(given) or ()] == [0]
        if getattr(given, "ndim", 0) in (1, dim + 1) and not along_x:
            given = list(checks.real_array("dispersivity", oriented("dispersivity", given, self.grid)))
        values = list(given) if isinstance(given, list | tuple) else [given]
        if not min(dim, 2) <= len(values) <= 3:
            raise InputError(
                "dispersivity must list the longitudinal, the transverse and, if that differs, "
                f"the vertical transverse value, but has {len(values)}"
            )
        parts = [
            self._property(f"{k} dispersivity", v) for k, v in zip(_DISPERSIVITIES, values, strict=False)
        ]
        return (*parts, parts[-1], parts[-1])[:3]

    def _times(self) -> np.ndarray:
        times = rising_times("times", self.times)
        if times.size and self.max_time is not None and times[-1] > self.max_time:
            raise InputError(f"times go up to {times[-1]:g}, beyond max_time = {self.max_time:g}")
        for name in ("positions", "concentration", "profile"):
            if getattr(self, name) and not times.size:
                raise InputError(f"{name} needs times to be taken at")
        return times

    def _pathlines(self) -> np.ndarray:
        rows, last = checks.plain(self.pathlines), self.particles - 1
        if not isinstance(rows, list | tuple | range):
            raise InputError(f"pathlines must list particles by their number, not {self.pathlines!r}")
        return np.array([checks.integer("a particle of pathlines", row, 0, last) for row in rows], int)


def rising_times(name: str, value: Any) -> np.ndarray:
    times = numbers(name, value)
    if times.size and (times[0] < 0 or (times[1:] <= times[:-1]).any()):
        raise InputError(f"{name} must start at 0 or later and increase, not {value!r}")
    return times


def numbers(name: str, value: Any) -> np.ndarray:
    """A copy of a list of finite numbers, or of a single one."""
    array = np.array(checks.real_array(name, value), ndmin=1)
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError(f"{name} must be a list of finite numbers, not {value!r}")
    return array
