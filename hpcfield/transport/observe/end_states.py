"""How tracks ended: a row for each particle, kept by the rank where it ended until all are put in order.

A row holds the particle's number and status in one value, its time and its arrivals; and, if it is
detailed, its exit, its steps and its place in cells. Until `describe_endings`, the exit has a bit for each
axis along which the particle is on the high face of its cell.
"""

import math
from typing import Any

import numpy as np

from hpcfield.jit.decorators import kernel
from hpcfield.transport.engine.cell_coordinates import coordinate
from hpcfield.transport.engine.cell_shapes import CellShapes
from hpcfield.transport.engine.records import MOVING, place
from hpcfield.transport.observe.exits import Exits, exit_fields
from hpcfield.transport.result import Status
from hpcfield.transport.settings import Settings

LABEL, TIME, ARRIVALS = range(3)
STATUSES = 8  # a label is this times the particle's number, plus its status


def ending_columns(settings: Settings, detailed: bool) -> int:
    return ARRIVALS + settings.planes.size + detailed * (2 + settings.grid.dim)


def describe_endings(rows: np.ndarray, dim: int, exits: Exits, shapes: CellShapes | None) -> None:
    """Give detailed rows their exits; and with `shapes`, coordinates in place of counts of cells."""
    labels, places = rows[:, LABEL].astype(np.int64), rows[:, -dim:]
    ids, status, cells = labels // STATUSES, labels & (STATUSES - 1), places
    if shapes or (status == Status.CAPTURED).any():
        cells = np.floor(places) - (rows[:, -2 - dim, None].astype(np.int64) >> np.arange(dim) & 1)
    rows[:, -2 - dim] = exits.codes(ids, status, places, cells)
    rows[:, LABEL] = STATUSES * ids + status
    if shapes:
        places[:] = shapes.place(places, cells)


def sorted_endings(
    settings: Settings, endings: list[np.ndarray], everywhere: bool, no_outlet: bool = False
) -> tuple[dict[str, Any], int]:
    """The fields of `Tracks` that list particles, and how many were given up. All ranks call it.

    The fields are empty but on rank 0, unless wanted `everywhere`; steps, places and exits need details.
    Particles that are `no_outlet` were stopped by a time limit that is not the user's.
    """
    grid, planes = settings.grid, settings.planes.size
    count = settings.particles if everywhere or grid.comm.rank == 0 else 0
    detailed = count if endings[0].shape[1] > ARRIVALS + planes else 0
    fields = {
        "exit_time": np.empty(count),
        "status": np.empty(count, np.int8),
        "arrival_time": np.empty((planes, count)),
        "steps": np.empty(detailed, np.int64),
        "position": np.empty((detailed, grid.dim)),
    }
    exits = np.empty(detailed, np.int32)
    given_up, setting = 0, (no_outlet, settings.ordered_planes[1], settings.frame)
    for rows in grid.comm.collect(endings, everywhere):
        given_up += _sort(rows, *setting, *fields.values(), exits)
        count -= len(rows)
    if count:
        raise RuntimeError(f"the endings of {settings.particles} particles are out by {count}")
    return fields | (exit_fields(exits) if detailed else {}), grid.comm.max(given_up)


@kernel(bare=True)
def remove_ended(particles: np.ndarray, arrivals: np.ndarray, endings: np.ndarray) -> int:
    """Write down the particles that have ended, move the others to the front, and count those."""
    count, planes = 0, arrivals.shape[1]
    for row in range(particles.size):
        particle = particles[row]
        if particle.status == MOVING:
            if count < row:
                particles[count] = particle
                for plane in range(planes):
                    arrivals[count, plane] = arrivals[row, plane]
            count += 1
            continue
        ended = row - count
        endings[ended, LABEL], endings[ended, TIME] = STATUSES * particle.id + particle.status, particle.time
        for plane in range(planes):
            endings[ended, ARRIVALS + plane] = arrivals[row, plane]
        details, high_faces = ARRIVALS + planes, 0
        if endings.shape[1] > details:
            for axis in range(endings.shape[1] - details - 2):
                endings[ended, details + 2 + axis] = value = place(particle, axis)
                high_faces |= (value >= particle.cell[axis] + particle.lap[axis] + 1) << axis
            endings[ended, details], endings[ended, details + 1] = high_faces, particle.steps
    return count


@kernel(bare=True)
def _sort(
    endings: np.ndarray,
    no_outlet: bool,
    plane_order: np.ndarray,
    frame: np.ndarray,
    exit_time: np.ndarray,
    status: np.ndarray,
    arrival_time: np.ndarray,
    steps: np.ndarray,
    position: np.ndarray,
    exits: np.ndarray,
) -> int:
    given_up, details = 0, ARRIVALS + plane_order.size
    for row in range(len(endings)):
        number, code = divmod(int(endings[row, LABEL]), STATUSES)
        status[number] = Status.STAGNANT.value if no_outlet and code == Status.TIME_LIMIT.value else code
        exit_time[number] = endings[row, TIME] if code <= Status.CAPTURED.value else math.nan
        given_up += code == Status.STEP_LIMIT.value
        for plane in range(plane_order.size):
            arrival_time[plane, number] = endings[row, ARRIVALS + plane_order[plane]]
        if steps.size:
            exits[number], steps[number] = endings[row, details], endings[row, details + 1]
            for axis in range(position.shape[1]):
                position[number, axis] = coordinate(endings[row, details + 2 + axis], frame, axis)
    return given_up
