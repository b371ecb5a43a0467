"""The stage that gives each realization its field."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcfield.analysis.moments import powers_about
from hpcfield.errors import InputError
from hpcfield.grid import Grid
from hpcfield.study.realization.field_generator import UnusableField
from hpcfield.study.realization.field_sources import FieldSource
from hpcfield.study.realization.generated_fields import GeneratedFields
from hpcfield.study.realization.given_fields import ModflowFields, StoredFields
from hpcfield.study.realization.outputs import Outcome, Output
from hpcfield.study.realization.stage import Setup, Stage, block_bytes

_FACIES, _PER_AXIS, _SUBGRID = "the facies model", "a field for each axis", "field.subgrid"
_MOMENTS = ("field_mean", "field_variance")
_RESOLVED = ("log_conductivity", "field_variance")


def _along(axis: int, name: str, description: str, needs: str = "") -> Output:
    more: dict[str, Any] = {"request": "log_conductivity", "mappable": True, "needs": needs, "axis": axis}
    return Output(name, "grid", description, "1", lambda o: o.cells(o.fields[axis]), **more)


def _source_of(setup: Setup) -> FieldSource:
    field = setup.study.field
    if setup.study.conditioning and (not field or "file" in field):
        raise InputError(f"[conditioning] needs a model in [field]{', not a file' * bool(field)}")
    if not field and setup.site.log_k is not None:
        return ModflowFields(setup)
    return (StoredFields if "file" in field else GeneratedFields)(setup)


class FieldStage(Stage):
    """Leaves `outcome.log_k`, and `outcome.facies` if they are wanted."""

    # fmt: off
    OUTPUTS = (
        _along(0, "log_conductivity", "natural logarithm of hydraulic conductivity"),
        _along(1, "log_conductivity_y", "ln K along y", _PER_AXIS),
        _along(2, "log_conductivity_z", "ln K along z", _PER_AXIS),
        Output("field_mean", "", "mean of ln K over the grid", "1", lambda o: o.field_mean),
        Output("field_variance", "", "variance of ln K over the grid", "1", lambda o: o.field_variance),
        Output("subgrid_log_factor", "axis", "what scales finer than a cell add to ln K", "1",
               lambda o: o.log_factors, needs=_SUBGRID),
        Output("facies", "grid", "index of the unit", "", lambda o: o.cells(o.facies), "facies",
               needs=_FACIES, dtype="i2"),
    )
    # fmt: on
    FAILURES = (UnusableField,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.source = _source_of(setup)
        self.has = {
            _FACIES: self.source.units,
            _PER_AXIS: self.source.per_axis,
            _SUBGRID: self.source.subgrid,
        }
        self._wanted = setup.wanted
        self._weights = _weights(setup)

    def outputs(self) -> list[Output]:
        """A file that travels without its study must still say that its fields lack the finer scales."""
        remarks = [(_MOMENTS, ", in its active cells, weighted by their volumes")] * (
            self._weights is not None
        )
        remarks += [(_RESOLVED, ", resolved scales only")] * bool(self.source.subgrid)
        return [
            replace(
                o, description=o.description + "".join(text for names, text in remarks if o.name in names)
            )
            for o in super().outputs()
        ]

    def memory(self, grid: Grid) -> int:
        return self.source.memory(grid)

    def kept_memory(self, grid: Grid) -> int:
        if subgrid := self.source.subgrid:
            if self.source.per_axis:
                return block_bytes(grid) * 2 * grid.dim
            return block_bytes(grid) * (2 if len(set(subgrid.log_factors)) == 1 else 1 + grid.dim)
        return block_bytes(grid) * (grid.dim if self.source.per_axis else 1)

    def run(self, outcome: Outcome) -> None:
        facies = self.source.units > 0 and "facies" in self._wanted
        fields, outcome.facies = self.source.draw(outcome.realization, facies)
        outcome.fields, outcome.log_k = fields, fields if len(fields) > 1 else fields[0]
        if subgrid := self.source.subgrid:
            outcome.log_factors = subgrid.log_factors
            by_axis = map(np.add, fields, subgrid.log_factors)
            outcome.log_k = tuple(by_axis) if len(fields) > 1 else subgrid.conductivity(fields[0])
        outcome.field_mean, outcome.field_variance = self._moments(fields[0])

    def _moments(self, log_k: np.ndarray) -> tuple[float, float]:
        """Cells without a value are left out."""
        comm, values = self.grid.comm, log_k.ravel()
        if self._weights is None:
            count, total, _ = map(comm.sum, powers_about(values, 0.0))
            _, rest, squares = map(comm.sum, powers_about(values, total / count))
            return (total + rest) / count, squares / count
        counted = (self._weights > 0) & ~np.isnan(log_k)
        weights, values = self._weights[counted], log_k[counted]
        volume, total = comm.sum(np.array([weights.sum(), np.sum(weights * values)]))
        return total / volume, comm.sum(float(np.sum(weights * (values - total / volume) ** 2))) / volume


def _weights(setup: Setup) -> np.ndarray | None:
    """The volumes of the active cells. None in a plain box, where all cells with a value count alike."""
    grid = setup.grid
    if not setup.at_site:
        return None
    volumes = grid.block_volumes() * (1 if setup.active is None else setup.active)
    return np.broadcast_to(volumes, grid.block_shape)
