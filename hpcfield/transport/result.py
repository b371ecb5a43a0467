"""What became of the particles."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

import numpy as np

EXIT_FACES = ("x_low", "x_high", "y_low", "y_high", "z_low", "z_high", "recharge")
SINKS = ("well", "fixed_head", "general_head", "river", "drain")


class Status(enum.IntEnum):
    """How a particle's track ended. Compare with it, as in ``tracks.status == hf.Status.CAPTURED``.

    Attributes
    ----------
    EXITED
        It left through a face by which water leaves, or with negative recharge.
    CAPTURED
        A well, river, drain, general head or fixed-head cell took it. ``Tracks.exit_names`` says which.
    TIME_LIMIT
        It was still on its way at ``max_time``.
    STAGNANT
        It will never leave its cell, or the closed domain in which it wanders.
    STEP_LIMIT
        It was given up after ``max_steps``.
    INACTIVE
        It was released in an inactive cell, or in a dry one with no water beneath it.
    """

    EXITED = 1
    CAPTURED = 2
    TIME_LIMIT = 3
    STAGNANT = 4
    STEP_LIMIT = 5
    INACTIVE = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class Pathlines:
    """The paths of chosen particles, from release to end, then NaN up to a fixed number of vertices.

    Attributes
    ----------
    particle : ndarray, shape (line,)
        The row of each among the released points.
    time : ndarray, shape (line, vertex)
        When it was at each vertex [time]: at its release, after its steps, and at its end.
    position : ndarray, shape (line, vertex, axis)
        The vertices [length].
    """

    particle: np.ndarray
    time: np.ndarray
    position: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Tracks:
    """What `track` found, with particles in the order of their starting points.

    All but `concentration` is complete on every rank. Axes are ordered (x, y, z), and coordinates along a
    periodic axis go on beyond the domain.

    Attributes
    ----------
    exit_time : ndarray, shape (particle,)
        When it left by a face or was captured [time]; NaN if it did not.
    position : ndarray, shape (particle, axis)
        Where its track ended [length].
    status : ndarray, shape (particle,)
        Values of `Status`. See also `status_names` and `status_counts`.
    exit_well : ndarray, shape (particle,)
        The number of the well that took it, counted from 0; −1 if none did. See also `exit_names`.
    exit_fixed_head, exit_general_head, exit_river, exit_drain : ndarray, shape (particle,)
        The same for the flow's ``fixed_heads``, ``general_heads``, ``rivers`` and ``drains``.
    exit_face : ndarray, shape (particle,)
        0 to 5 if it left by x_low, x_high, y_low, y_high, z_low or z_high, 6 if with recharge, and else −1.
    steps : ndarray, shape (particle,)
        The cells that it left by advection, plus the dispersive jumps that it made.
    times, planes : ndarray
        As they were asked for.
    arrival_time : ndarray, shape (plane, particle)
        The first crossing, from either side [time]; NaN if there was none.
    plume_mean : ndarray, shape (time, axis)
        The centre of the particles that are still in the domain [length]; NaN if none is.
    plume_variance : ndarray, shape (time, axis)
        Their mean squared distance from that centre [length²].
    plume_complete : ndarray of bool, shape (time,)
        Whether those are all the particles. Once some are missing, the moments are biased.
    plume_mass : ndarray, shape (time,)
        The share of the released mass that has neither left nor decayed.
    positions : ndarray, shape (time, particle, axis), or None
        Where each particle is [length]; NaN once it has left. None unless asked for, as are the next three.
    pathlines : Pathlines or None
        The paths of the chosen particles.
    concentration : ndarray, shape (time, z, y, x), or None
        Dissolved mass per volume of water in this rank's cells, for a unit mass released [1/length³].
    profile : ndarray, shape (time, x), or None
        Dissolved and sorbed mass per length along the whole grid, for a unit mass released [1/length].
    """

    exit_time: np.ndarray
    position: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    times: np.ndarray
    planes: np.ndarray
    arrival_time: np.ndarray
    plume_mean: np.ndarray
    plume_variance: np.ndarray
    plume_complete: np.ndarray
    plume_mass: np.ndarray
    exit_well: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    exit_face: np.ndarray = field(default_factory=lambda: np.empty(0, np.int8))
    exit_fixed_head: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    exit_general_head: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    exit_river: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    exit_drain: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    positions: np.ndarray | None = None
    pathlines: Pathlines | None = None
    concentration: np.ndarray | None = None
    profile: np.ndarray | None = None

    @property
    def status_names(self) -> np.ndarray:
        """Each particle's status as text, such as "exited"."""
        return np.array([status.name.lower() for status in Status])[self.status - 1]

    @property
    def exit_names(self) -> np.ndarray:
        """What took each particle, such as "well 0", "river 1", "x_high" or "recharge"; empty if nothing."""
        names, codes = list(EXIT_FACES), self.exit_face.astype(np.int64)
        for kind in SINKS:
            numbers = getattr(self, f"exit_{kind}")
            taken = np.flatnonzero(numbers >= 0)
            codes[taken] = len(names) + numbers[taken]
            names += [f"{kind} {number}" for number in range(numbers.max(initial=-1) + 1)]
        return np.array([*names, ""])[codes]

    @property
    def status_counts(self) -> dict[str, int]:
        """The number of particles under each status that occurs, such as {"exited": 98, "captured": 2}."""
        counts = enumerate(np.bincount(self.status).tolist())
        return {Status(code).name.lower(): count for code, count in counts if count}

    def __repr__(self) -> str:
        endings = "".join(f", {count} {name}" for name, count in self.status_counts.items())
        return f"<Tracks of {self.status.size} particles{endings}>"
