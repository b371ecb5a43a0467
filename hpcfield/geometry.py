"""Where the faces of a grid's cells lie: widths along each axis, and the surfaces between layers."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcfield import checks, rounding
from hpcfield.errors import InputError

AXES = ("x", "y", "z")
_SAME_WIDTH = 1e-12  # widths that differ by a smaller share differ by rounding


@dataclass(frozen=True, eq=False)
class Geometry:
    """For each axis, the one width of its cells, or else the coordinates of its faces.

    Those are a rising line. Along z they may instead be surfaces ``[z + 1, y, x]`` that never cross.
    """

    steps: tuple[float | None, ...]
    faces: tuple[np.ndarray | None, ...]

    @cached_property
    def digest(self) -> bytes:
        """Equal only for equal geometries."""
        digest = hashlib.sha256(repr(self.steps).encode())
        for faces in self.faces:
            if faces is not None:
                digest.update(repr(faces.shape).encode() + faces.tobytes())
        return digest.digest()


def _along(faces: np.ndarray, widths: np.ndarray) -> tuple[float | None, np.ndarray | None]:
    """The one width of some cells if they have one, and otherwise their faces."""
    if widths.ndim == 1 and np.ptp(widths) <= _SAME_WIDTH * widths[0]:
        return float(widths[0]), None
    faces.flags.writeable = False
    return None, faces


def from_widths(cells: tuple[int, ...], spacing: Any, origin: tuple[float, ...]) -> Geometry:
    """The geometry that `spacing` gives: one width, or for each axis one width or those of all its cells."""
    entries = checks.plain(spacing)
    if len(cells) == 1 and not checks.is_scalar(entries) and len(entries) == cells[0] > 1:
        entries = [entries]
    along: list[tuple[float | None, np.ndarray | None]] = []
    for axis, given in enumerate(checks.per_axis("spacing", entries, len(cells), lambda _, each: each)):
        if checks.is_scalar(given):
            along.append((checks.positive("spacing", given), None))
            continue
        name = f"spacing along {AXES[axis]}"
        if (widths := checks.real_array(name, given)).shape != (cells[axis],):
            raise InputError(
                f"{name} must be one number, or list the widths of {cells[axis]} cells, "
                f"but has the shape {widths.shape}"
            )
        faces = origin[axis] + np.concatenate([[0.0], np.cumsum(widths)])
        if not (good := np.isfinite(widths) & (np.diff(faces) > 0)).all():
            cell = int(np.argmin(good))
            raise InputError(f"{name} must be positive, but is {widths[cell]} in cell {cell}")
        along.append(_along(faces, widths))
    steps, lines = zip(*along, strict=True)
    return Geometry(steps, lines)


def with_layers(plan: Geometry, cells: tuple[int, ...], top: Any, bottom: Any) -> tuple[Geometry, float]:
    """The geometry of layers under a plan of columns, and its lowest elevation."""
    if not checks.is_scalar(bottom) and cells[2] == 1 and len(bottom) != 1:
        bottom = [bottom]
    bottoms = [bottom] if checks.is_scalar(bottom) else bottom
    if len(bottoms) != cells[2]:
        raise InputError(
            f"bottom must give a number or a map for each of {cells[2]} layers, the lowest first, "
            f"but gives {len(bottoms)}"
        )
    named = [*((f"the bottom of layer {k}", each) for k, each in enumerate(bottoms)), ("top", top)]
    maps = [_surface(name, given, cells) for name, given in named]
    flat = all(np.ptp(each) == 0 for each in maps)
    surfaces = np.stack([each.flat[0] if flat else np.broadcast_to(each, cells[1::-1]) for each in maps])
    thickness = np.diff(surfaces, axis=0)
    if not (good := thickness > 0 if flat else thickness >= 0).all():
        layer, *column = map(int, np.argwhere(~good)[0])
        where = f" in the column {tuple(column[::-1])}" if column else ""
        raise InputError(
            f"layer {layer} has its bottom at {surfaces[layer, *column]:.10g} and its top at "
            f"{surfaces[layer + 1, *column]:.10g}{where}; layers count upwards from 0, the lowest"
        )
    step, faces = _along(surfaces, thickness)
    return Geometry((*plan.steps, step), (*plan.faces, faces)), float(surfaces[0].min())


def _surface(name: str, given: Any, cells: tuple[int, ...]) -> np.ndarray:
    surface = checks.real_array(name, given).reshape(np.shape(given))
    if surface.shape not in ((), cells[1::-1]) and (cells[1], surface.shape) != (1, cells[:1]):
        raise InputError(f"{name} must be a number or a map of shape {cells[1::-1]}, not {surface.shape}")
    if not np.isfinite(surface).all():
        raise InputError(f"{name} must be finite everywhere; under inactive cells any elevation will do")
    return surface


def count_cells(faces: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Coordinates counted in cells, among one line of faces, or among a column of faces for each of them.

    A coordinate that misses a face only by rounding is on it. Cells without thickness hold none: a face that
    they share belongs to the next cell with one, above it or else below it.
    """
    last = len(faces) - 2
    slack = rounding.slack(max(abs(faces.min(initial=0)), abs(faces.max(initial=0))), 0.0)
    if faces.ndim == 1:
        cell = np.clip(np.searchsorted(faces, coordinates, "right") - 1, 0, last)
        low, high = faces[cell], faces[cell + 1]
    else:
        highest = np.maximum((faces[:-1] < faces[-1]).sum(axis=0) - 1, 0)
        cell = np.clip((faces <= coordinates + slack).sum(axis=0) - 1, 0, highest)
        low, high = (np.take_along_axis(faces, cell[None] + end, 0)[0] for end in (0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        near = slack + rounding.slack(0.0, 1.0) * (high - low)
        share = np.where(abs(coordinates - high) <= near, 1.0, (coordinates - low) / (high - low))
        return cell + np.where(abs(coordinates - low) <= near, 0.0, share)


def place_among(faces: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The inverse of `count_cells`."""
    cell = np.clip(np.floor(np.nan_to_num(counts)), 0, len(faces) - 2).astype(np.int64)
    if faces.ndim == 1:
        low, high = faces[cell], faces[cell + 1]
    else:
        low, high = (np.take_along_axis(faces, cell[None] + end, 0)[0] for end in (0, 1))
    return low + (counts - cell) * (high - low)
