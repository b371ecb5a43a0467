"""Which face, well, river or other sink took each particle, judged by the rank on which its track ended.

An exit's code is −1 for none, an index into EXIT_FACES, or beyond those a sink's number and kind.
"""

import math

import numpy as np

from hpcfield.flow.result import Flow
from hpcfield.random import Stream
from hpcfield.transport.engine.velocity_field import exchanges_of
from hpcfield.transport.result import EXIT_FACES, SINKS, Status

_RECHARGE = EXIT_FACES.index("recharge")
_ON_FACE = 1e-4  # cells


def loses_to_recharge(flow: Flow, backward: bool) -> bool:
    """Whether recharge takes particles out of the inside of cells. All ranks call it."""
    for _, rates in flow.exchanges.get("recharge", ()):
        return flow.grid.comm.any((rates > 0 if backward else rates < 0).any())
    return flow.recharge is not None and not backward and flow.grid.comm.any((flow.recharge < 0).any())


def exit_fields(codes: np.ndarray) -> dict[str, np.ndarray]:
    """The fields of `Tracks` that say what took each particle. Kinds that took none need no memory."""
    taken = np.flatnonzero(codes >= len(EXIT_FACES))
    numbers, kinds = np.divmod(codes[taken] - len(EXIT_FACES), len(SINKS))
    fields: dict[str, np.ndarray] = {"exit_face": codes.astype(np.int8)}
    fields["exit_face"][taken] = -1
    for kind, name in enumerate(SINKS):
        field = np.broadcast_to(np.int32(-1), codes.shape)
        if (own := kinds == kind).any() or name == "well":
            field = field.copy()
            field[taken[own]] = numbers[own]
        fields[f"exit_{name}"] = field
    return fields


class Exits:
    """Of a flow through equal cells."""

    def __init__(self, flow: Flow, backward: bool, stream: Stream) -> None:
        self._flow, self._backward, self._stream = flow, backward, stream

    def codes(self, ids: np.ndarray, status: np.ndarray, places: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Of particles that ended at these places, in these unwrapped cells.

        The kernels report every sink inside a cell as CAPTURED. For those that recharge took, `status`
        becomes EXITED here, as it is where recharge crosses a face.
        """
        codes, exited, captured = np.full(ids.size, -1), status == Status.EXITED, status == Status.CAPTURED
        codes[exited] = self._faces(places, exited)
        if captured.any():
            grid = self._flow.grid
            inside = cells[captured].astype(np.int64) % grid.cells - [part.start for part in grid.block[::-1]]
            flat = np.ravel_multi_index(tuple(inside.T[::-1]), grid.block_shape)
            codes[captured] = self._takers(ids[captured], flat)
            status[codes == _RECHARGE] = Status.EXITED
        return codes

    def _faces(self, places: np.ndarray, exited: np.ndarray) -> np.ndarray | int:
        """The nearest of the faces by which water leaves."""
        flow, grid = self._flow, self._flow.grid
        leaving = {name for name, both in flow.budget.items() if both[not self._backward] > 0}
        from_above = grid.dim == 3 and "recharge" in leaving
        faces = [
            face
            for face, name in enumerate(EXIT_FACES[: 2 * grid.dim])
            if not flow.periodic[face // 2] and (name in leaving or not flow.budget)
        ]
        if len(faces) + from_above <= 1:
            return faces[0] if faces else _RECHARGE
        gaps = np.array([abs(places[exited, f // 2] - f % 2 * grid.cells[f // 2]) for f in faces])
        nearest = np.array(faces)[gaps.argmin(axis=0)]
        return np.where(from_above & (gaps.min(axis=0) > _ON_FACE), _RECHARGE, nearest)

    def _takers(self, ids: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """Sinks that share a cell share its particles by their rates."""
        cells, codes, rates = self._sinks(np.unique(ended))
        first, ends = cells.searchsorted(ended), cells.searchsorted(ended, "right")
        drawn = first
        if (ends > first + 1).any():
            chances, total = self._stream.child("exits").uniform(ids.max() + 1)[ids], np.r_[0, rates.cumsum()]
            drawn = total.searchsorted(total[first] + chances * (total[ends] - total[first]), "right") - 1
        return np.where(ends > first, np.append(codes, -1)[np.clip(drawn, first, ends - 1)], -1)

    def _sinks(self, among: np.ndarray) -> list[np.ndarray]:
        """The cell, code and rate of all that takes water from some cells, as the particles go; by cell."""
        flow, sign = self._flow, 1.0 if self._backward else -1.0
        takers = [(among[:0], -1, np.zeros(0))]
        if flow.recharge is not None and not self._backward:
            takers.append((among, _RECHARGE, -flow.recharge.flat[among] * math.prod(flow.grid.spacing)))
        pumped = np.asarray(flow.well_cells)[sign * np.asarray(flow.well_rates) > 0]
        wells = [("wells", number, *each) for number, each in enumerate(flow.by_well)]
        for kind, number, cells, rates in [*wells, *exchanges_of(flow)]:
            code = _RECHARGE
            if kind != "recharge":
                code = len(EXIT_FACES) + len(SINKS) * number + SINKS.index(kind.removesuffix("s"))
            takers.append((cells, code, sign * rates))
        cells, rates = (np.concatenate([each[column] for each in takers]) for column in (0, 2))
        codes = np.repeat([code for _, code, _ in takers], [len(each[0]) for each in takers])
        is_well = (codes >= len(EXIT_FACES)) & ((codes - len(EXIT_FACES)) % len(SINKS) == 0)
        rows = np.flatnonzero((rates > 0) & np.isin(cells, among) & (~is_well | np.isin(cells, pumped)))
        rows = rows[np.lexsort((codes[rows], cells[rows]))]
        return [cells[rows], codes[rows], rates[rows]]
