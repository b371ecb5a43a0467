"""The lines of equal probability round capture zones, as GeoJSON for a map."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.grid import Grid
from hpcfield.io.write.common import replacing

LEVELS = (0.05, 0.5, 0.95)


def plan_of(probability: Any, well: int, time: int) -> np.ndarray:
    """One zone seen from above: in 3-D, the highest probability in each column of cells."""
    if probability.ndim == 4:
        return probability[well, time]
    plan = probability[well, time, 0]
    for layer in range(1, probability.shape[2]):
        plan = np.maximum(plan, probability[well, time, layer])
    return plan


def outlines(grid: Grid, plan: np.ndarray, level: float) -> list[list[np.ndarray]]:
    """The polygons in which a map reaches a level. Each is its outer ring, anticlockwise, then its holes.

    The map is linear between the centres of cells, and constant from the outermost to the domain's edge.
    """
    try:
        import contourpy
    except ImportError:
        raise InputError("outlines need contourpy, of the plot extra: pip install 'hpcfield[plot]'") from None
    x, y = (np.r_[grid.origin[a], grid.centres(a), grid.origin[a] + grid.lengths[a]] for a in (0, 1))
    tracer = contourpy.contour_generator(x, y, np.pad(plan, 1, "edge"), fill_type="OuterOffset")
    found: Any = tracer.filled(level * (1 - 1e-9), 2.0)  # so that 1 realization in 20 reaches 5 %
    return [np.split(points, offsets[1:-1]) for points, offsets in zip(*found, strict=True)]


def _area(ring: np.ndarray) -> float:
    """Negative for a hole."""
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _features(
    grid: Grid, probability: Any, times: np.ndarray, origin: Any, rotation: float
) -> Iterator[dict[str, Any]]:
    cosine, sine = math.cos(math.radians(rotation)), math.sin(math.radians(rotation))
    turn = np.array([[cosine, sine], [-sine, cosine]])
    for well, time in np.ndindex(probability.shape[:2]):
        plan = plan_of(probability, well, time)
        for level in LEVELS:
            if polygons := outlines(grid, plan, level):
                area = sum(_area(ring) for rings in polygons for ring in rings)
                facts = {"well": well, "capture_time": float(times[time]), "probability": level, "area": area}
                rings = [[(ring @ turn + origin).tolist() for ring in rings] for rings in polygons]
                geometry = {"type": "MultiPolygon", "coordinates": rings}
                yield {"type": "Feature", "properties": facts, "geometry": geometry}


def write_zones(
    path: Path,
    grid: Grid,
    probability: Any,
    times: np.ndarray,
    origin: Any = (0.0, 0.0),
    rotation: float = 0.0,
) -> None:
    """A feature for each well, time and level that has any area.

    The grid's x = y = 0 lies at `origin` on the map, and its x axis `rotation` degrees anticlockwise of east.
    """
    features = list(_features(grid, probability, times, origin, rotation))
    collection = {"type": "FeatureCollection", "features": features}
    with replacing([path]) as (file,):
        file.write(json.dumps(collection, allow_nan=False).encode() + b"\n")
