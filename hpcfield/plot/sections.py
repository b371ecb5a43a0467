"""Arrays over the grid as pictures: a line in 1-D, a map of a plane or one layer, or three slices."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfield.grid import AXES
from hpcfield.io.result.member import Part
from hpcfield.plot.data import PlotData

MAX_PIXELS = 1000  # cells read along an axis; a larger grid is sampled evenly
_MOST_PLANS = 3  # side by side
_SHAPES = (0.2, 1.5)  # height over width; a section beyond these is not drawn to scale
_MAP_SHAPES = (0.1, 3.0)  # the same for the plan of a site
_KEY_HEIGHT = 0.3  # inches, of the legend under the panels of a site


@dataclass(frozen=True)
class Section:
    """The line or plane of the grid that some of its axes span, through the chosen cell."""

    data: PlotData
    spanned: tuple[int, ...]

    @classmethod
    def all_of(cls, data: PlotData) -> list["Section"]:
        planes = [(0, 1), (0, 2), (1, 2)] if data.is_sliced else [(0, 1)[: data.grid.dim]]
        return [cls(data, plane) for plane in planes]

    @property
    def is_plan(self) -> bool:
        return self.spanned == (0, 1)

    @property
    def _cuts_uneven_layers(self) -> bool:
        return 2 in self.spanned and not self.data.grid.has_flat_layers

    def _sampled(self, axis: int) -> slice:
        step = -(-self.data.grid.cells[axis] // MAX_PIXELS)
        return slice(step // 2, None, step)

    def read(self, part: Part) -> np.ndarray:
        index = [self._sampled(a) if a in self.spanned else i for a, i in enumerate(self.data.cell)]
        return part[tuple(index[::-1])]

    def shown(self, part: Part) -> np.ndarray:
        """The values, with NaN in inactive cells."""
        active = self.data.member.active()
        return np.where(self.read(active) if active else True, self.read(part), np.nan)

    def highest(self, part: Part) -> np.ndarray:
        """As `shown`, but of a 3-D grid the highest value in each column of cells."""
        if not self.data.has_depth:
            return self.shown(part)
        active = self.data.member.active() if self.data.is_site else None
        layers = ((z, self._sampled(1), self._sampled(0)) for z in range(self.data.grid.cells[2]))
        plans = (np.where(active[index] if active else True, part[index], np.nan) for index in layers)
        return functools.reduce(np.fmax, plans)

    def edges(self) -> list[np.ndarray]:
        """The faces between the values of `read`. Those of layers that are not flat are [face, column]."""
        grid, found = self.data.grid, []
        for axis in self.spanned:
            if axis == 2 and self._cuts_uneven_layers:
                i, j = (self._sampled(a) if a in self.spanned else self.data.cell[a] for a in (0, 1))
                faces = grid.surfaces[:, j, i]
            else:
                faces = grid.edges(axis)
            cells = np.arange(grid.cells[axis])[self._sampled(axis)]
            found.append(faces[np.r_[cells - cells[0], -1]])
        return found

    def centres(self) -> list[np.ndarray]:
        """A line for each axis, or where the layers are not flat, two arrays shaped like the values."""
        if not self._cuts_uneven_layers:
            return [self.data.result[AXES[axis]][self._sampled(axis)] for axis in self.spanned]
        return list(np.broadcast_arrays(*((faces[:-1] + faces[1:]) / 2 for faces in self.edges())))

    def outlines(self, chosen: np.ndarray) -> np.ndarray:
        """The corners of some of its cells, as (cell, corner, axis)."""
        (sides, faces), (rows, columns) = self.edges(), np.nonzero(chosen)
        low, high = (faces[rows + end, columns] if faces.ndim > 1 else faces[rows + end] for end in (0, 1))
        left, right = sides[columns], sides[columns + 1]
        return np.transpose([(left, low), (right, low), (right, high), (left, high)], (2, 0, 1))

    def image(self, axes: Any, values: np.ndarray, colours: str, **scale: Any) -> Any:
        """Draw the values of `read`, each over its own cell. Where there is none, grey shows."""
        axes.set_facecolor("0.8")
        if all(self.data.grid.steps[axis] for axis in self.spanned):
            extent = np.ravel(self.limits())
            return axes.imshow(values, colours, origin="lower", extent=extent, aspect="auto", **scale)
        sides, faces = self.edges()
        if faces.ndim > 1:  # each column has its own corners, and cells of no width join them
            sides, faces = np.broadcast_arrays(sides.repeat(2)[1:-1], faces.repeat(2, axis=1))
            values = values.repeat(2, axis=1)[:, :-1].astype(float)
            values[:, 1::2] = np.nan
        return axes.pcolormesh(sides, faces, values, cmap=colours, shading="flat", rasterized=True, **scale)

    def limits(self) -> list[tuple[float, float]]:
        grid = self.data.grid
        box = [(grid.origin[axis], grid.origin[axis] + grid.lengths[axis]) for axis in self.spanned]
        return [box[0], self.data.elevations] if self._cuts_uneven_layers else box

    def _true_shape(self) -> float:
        lengths = [high - low for low, high in self.limits()]
        return lengths[1] / lengths[0] if len(lengths) > 1 else 0.35

    @property
    def shape(self) -> float:
        """Height over width, as drawn."""
        limits = _MAP_SHAPES if self.is_plan and self.data.is_site else _SHAPES
        return float(np.clip(self._true_shape(), *limits))

    def _remarks(self) -> Iterator[str]:
        for axis in {0, 1, 2} - set(self.spanned) if self.data.is_sliced else ():
            if axis == 2 and not self.data.grid.has_flat_layers:
                yield f"layer {self.data.cell[2]} (0 is the lowest)"
            else:
                yield f"{AXES[axis]} = {self.data.result[AXES[axis]][self.data.cell[axis]]:.10g}"
        if self.shape != self._true_shape():
            yield f"{AXES[self.spanned[1]]} drawn × {self.shape / self._true_shape():.3g}"
        if (step := max(self._sampled(axis).step for axis in self.spanned)) > 1:
            yield f"sampled, down to 1 cell in {step}"

    def frame(self, axes: Any) -> None:
        """Set the limits, labels and shape."""
        for side, axis, limits in zip("xy", self.spanned, self.limits(), strict=False):
            label = self.data.label(AXES[axis], "{length}")
            axes.set(**{f"{side}lim": limits, f"{side}label": label})
            axes.ticklabel_format(axis=side, useOffset=False, scilimits=(-4, 9))
            if max(map(abs, limits)) >= 1e4:  # map coordinates are long
                axes.locator_params(axis=side, nbins=1 if (side, axis) == ("x", 1) else 3, min_n_ticks=1)
        axes.set_box_aspect(self.shape if len(self.spanned) > 1 else None)
        axes.set_title(", ".join(self._remarks()), fontsize="small")


def height(data: PlotData, width: float) -> float:
    """The inches that `panels` needs at a width."""
    shapes = [section.shape for section in Section.all_of(data)]
    if len(shapes) == 1:
        return min((width - 1.8) * shapes[0], 5.0) + 1.1 + _KEY_HEIGHT * data.is_site
    widths = _widths(data)
    upper, lower = max(shapes[0] * widths[0], shapes[2] * widths[1]), shapes[1] * widths[0]
    return min((width - 2.6) * (upper + lower) / sum(widths), 6.5) + 2.0 + _KEY_HEIGHT * data.is_site


def _widths(data: PlotData) -> list[float]:
    return [1.0, float(np.clip(data.grid.lengths[1] / data.grid.lengths[0], 0.4, 1.0))]


def panels(data: PlotData, figure: Any) -> list[tuple[Section, Any]]:
    """Framed axes for each section. In 3-D the plan lies above the two vertical slices."""
    sections = Section.all_of(data)
    if len(sections) == 1:
        made = [figure.subplots()]
    else:
        widths, mosaic = _widths(data), [["plan", "."], ["along", "across"]]
        heights = [sections[0].shape, max(sections[1].shape, sections[2].shape * widths[1])]
        named = figure.subplot_mosaic(mosaic, width_ratios=widths, height_ratios=heights)
        made = [named[name] for name in ("plan", "along", "across")]
    for section, axes in zip(sections, made, strict=True):
        section.frame(axes)
    return list(zip(sections, made, strict=True))


def plan_times(times: Any) -> list[int]:
    """Which of some times get a panel: a few, evenly spread and ending with the last."""
    return sorted({round(place) for place in np.linspace(len(times) - 1, 0, _MOST_PLANS)})


def plan_height(data: PlotData, width: float, count: int) -> float:
    """The inches that `plan_panels` needs at a width."""
    return min((width - 2.0) / count * Section.all_of(data)[0].shape, 4.5) + 1.3 + _KEY_HEIGHT * data.is_site


def plan_panels(data: PlotData, figure: Any, count: int) -> tuple[Section, list[Any]]:
    """A row of framed axes that each show the grid from above."""
    section, made = Section.all_of(data)[0], figure.subplots(1, count, squeeze=False)[0]
    for axes in made:
        section.frame(axes)
    return section, list(made)


def finite_values(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([each[np.isfinite(each)] for each in arrays])


def paint(
    views: list[tuple[Section, Any]], part: Part, label: str, colours: str, hidden: Sequence[Any] = ()
) -> None:
    """Draw an array in all the panels, on one scale, but for the cells that are `hidden` in each."""
    from matplotlib.colors import Normalize

    values = [section.shown(part) for section, _ in views]
    for each, cells in zip(values, hidden, strict=False):
        each[cells] = np.nan
    section, first = views[0]
    if len(section.spanned) == 1:
        even = section.data.grid.has_equal_cells
        line = (
            (*section.centres(), values[0]) if even else (*section.edges(), np.r_[values[0], values[0][-1]])
        )
        first.plot(*line, color="0.15", linewidth=0.9, drawstyle="steps-mid" if even else "steps-post")
        first.set_ylabel(label)
        return
    finite = finite_values(values)
    scale = Normalize(finite.min(), finite.max()) if finite.size else Normalize()
    for (section, axes), each in zip(views, values, strict=True):
        image = section.image(axes, each, colours, norm=scale)
    bar = first.inset_axes([1.02, 0, 0.025 * max(1, section.shape), 1])
    first.figure.colorbar(image, cax=bar, label=label).formatter.set_useOffset(False)
