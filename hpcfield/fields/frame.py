"""How a generator sees a site: as it is, in plan, as one of its layers, or with its layers laid flat."""

import numpy as np

from hpcfield.errors import InputError
from hpcfield.fields.base import check_grid
from hpcfield.grid import Grid


class Frame:
    """`grid` is the one to draw on, for a model of `dim` dimensions. All the site's ranks build and use it.

    Following the layers, z gives way to the stratigraphic height: the lowest elevation of the site, plus the
    number of layers below a place (with a fraction for its own) times the mean thickness of an active cell.
    """

    def __init__(
        self,
        site: Grid,
        dim: int,
        follow_layers: bool = False,
        layer: int | None = None,
        active: np.ndarray | None = None,
    ) -> None:
        self.site, self.layer, self.follows = site, layer, follow_layers and dim == 3
        if (follow_layers or layer is not None) and site.dim < 3:
            raise InputError(f"a {site.dim}-D grid has no layers; give it cells for three axes")
        grid = site
        if layer is not None or self.follows:
            widths, corner = [site.steps[a] or np.diff(site.edges(a)) for a in (0, 1)], site.origin[:2]
            cells = (*site.cells[:2], site.cells[2] if layer is None else 1)
            if dim < 3:
                grid = Grid(cells[:2], widths, corner, site.comm)
            elif self.follows:
                step = site.steps[2] or _mean_thickness(site, active)
                grid = Grid(
                    cells, [*widths, step], [*corner, site.origin[2] + step * (layer or 0)], site.comm
                )
            else:
                bottom, top = site.surfaces[layer:][:2]
                grid = Grid(cells, widths, corner, site.comm, top=top, bottom=[bottom])
        self.grid = check_grid(grid, dim)

    @property
    def is_box(self) -> bool:
        """Whether the generator draws on the site itself, and that has equal cells."""
        return self.site.has_equal_cells and self.grid == self.site

    def points(self, places: np.ndarray) -> np.ndarray:
        """The generator's coordinates of places in the site."""
        points = places[:, : self.grid.dim].copy()
        if self.follows and not self.site.steps[2]:
            layers = self.site.to_cells(places)[:, 2]
            if not (found := np.isfinite(layers)).all():
                place = places[found.argmin()].tolist()
                raise InputError(f"{place} lies above or below a layer without thickness, and so in none")
            points[:, 2] = self.site.origin[2] + layers * self.grid.steps[2]
        return points

    def block(self, values: np.ndarray) -> np.ndarray:
        """From this rank's block of `grid` to an array that broadcasts to its block of the site."""
        if self.grid.size == self.site.size:
            return values.reshape(self.site.block_shape)
        plan = np.zeros(self.grid.shape, values.dtype)  # no larger than a surface, which every rank holds
        plan[self.grid.block] = values
        return self.site.comm.sum(plan).reshape(self.site.shape[1:])[self.site.block[1:]]


def _mean_thickness(site: Grid, active: np.ndarray | None) -> float:
    """Weighted by area. It is rounded, so that the ranks' order of summing does not reach the field."""
    areas = site.block_widths(0) * site.block_widths(1)
    used = np.broadcast_to(site.block_widths(2) > 0, site.block_shape) & (True if active is None else active)
    volume, area = site.comm.sum(np.array([np.sum(site.block_volumes() * used), np.sum(areas * used)]))
    if not area:
        raise InputError("following the layers needs an active cell that has a thickness")
    return float(np.float32(volume / area))
