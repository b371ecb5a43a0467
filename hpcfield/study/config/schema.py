"""A study, and its general sections. The stage that uses a value judges it, before any work."""

from collections.abc import Mapping
from typing import Annotated, Any

import pydantic
from pydantic import Field

from hpcfield.study.config.sections.base import RISING, Items, Number, Section, key
from hpcfield.study.config.sections.calibration import CalibrationSection
from hpcfield.study.config.sections.field import ConditioningSection, UpscalingSection
from hpcfield.study.config.sections.flow import FlowSection, ModflowSection, ObservationsSection
from hpcfield.study.config.sections.transport import ContaminantSection, TransportSection

MAX_REALIZATIONS = 100_000_000
PRECISION_REALIZATIONS = 1_000_000  # the most on a level, unless the study says
BREAKTHROUGH_TIMES = 100  # unless the study lists its own


# fmt: off
class UnitsSection(Section):
    length: str | None = key(None, 'The unit of length, L, such as `"m"`.')
    time: str | None = key(None, 'The unit of time, T, such as `"d"`.')
    mass: str | None = key(None, 'The unit of mass, M, such as `"g"`.')


class GridSection(Section):
    cells: Any = key(..., "The number of cells along each of one, two or three axes.")
    spacing: Any = key(1.0, "The size of a cell [L]: one number, or an entry for each axis. An entry is a "
                       "number, the widths of all cells, or `{ length = 900, around = 400, finest = 2 }` "
                       "for cells that grow away from a place.")
    origin: Any = key(0.0, "The corner of the grid with the lowest coordinates [L].")
    top: Any = key(None, "The elevation of the top [L]: a number or a map. With it, `cells` has three "
                   "entries, and `spacing` and `origin` give x and y alone.")
    bottom: Any = key(None, "The elevation of each layer's bottom [L], the lowest first: numbers or maps.")


class PrecisionSection(Section):
    quantity: str = key(..., "What to estimate the mean of: a result that is a number or a small array, one "
                        'of `[quantities]`, `"median_arrival"`, `"arrival_quantile"` or `"breakthrough"`.')
    relative_error: Annotated[Number, Field(ge=1e-12, lt=1)] | None = (
        key(None, "The run goes on until one standard error is at most this share of the estimate."))
    absolute_error: Annotated[Number, Field(gt=0)] | None = (
        key(None, "Or until it is at most this, in the quantity's unit. Give it if the mean may be near 0."))
    levels: Annotated[int, Field(ge=1, le=30)] = (
        key(1, "The number of grids, which halve from the study's own. 1 is plain Monte Carlo."))
    quantile: Annotated[Number, Field(ge=0, le=1)] | None = (
        key(None, 'For `"arrival_quantile"`: the share of the particles that have arrived, such as 0.05.'))

    @pydantic.model_validator(mode="after")
    def _has_an_error(self) -> "PrecisionSection":
        if not self.given("relative_error", "absolute_error"):
            raise ValueError("needs relative_error or absolute_error")
        return self


class OutputSection(Section):
    save: Items[str] | None = key(None, "The large arrays to keep for every realization. By default none, "
                                 "or `log_conductivity` if the study has no flow.")
    maps: Items[str] | None = key(None, "Which of `log_conductivity`, `head` and `velocity` get maps of "
                                 "mean and variance. By default all on up to 2¹⁹ cells, and otherwise none. "
                                 "`concentration` gets them only if it is listed.")
    breakthrough_times: Annotated[Items[Number], Field(min_length=1, max_length=100_000), RISING] | None = (
        key(None, "The rising times of the breakthrough curves [T], up to `transport.max_time`. By default "
            f"{BREAKTHROUGH_TIMES} in equal ratios, from the first arrival to the last."))
    quantiles: Annotated[Items[Annotated[float, Field(ge=0, le=1)]], Field(min_length=1), RISING] = (
        key([0.05, 0.5, 0.95], "The rising quantiles over the ensemble of curves against time."))


class Study(Section):
    """The settings of an ensemble, as `load_study` returns them.

    Each section is a frozen object with its keys as attributes, such as ``study.flow.gradient``. A section
    that the study leaves out is None. The manual's page on the study file describes every key.

    Attributes
    ----------
    title : str or None
        A name for the result.
    seed : int
        With a realization's number, it fixes every random number.
    realizations : int
        The size of the ensemble.
    units, grid : section or None
        The names of the units of length and time, and the cells.
    modflow : section or None
        A MODFLOW 6 simulation, which stands for ``grid`` and ``flow``.
    field : dict
        The model and generator of ln K, or the file that holds it. It may be empty beside ``modflow``.
    conditioning, upscaling, flow, transport, contaminant : section or None
        The optional steps of each realization.
    observations : section or None
        The points at which the head is kept.
    quantities : dict or None
        By name, your own functions of one realization, each as "file.py:function".
    sweep, uncertain : dict or None
        By dotted key, the values of the cases, and the laws of the keys that each realization draws. Each
        such key itself holds its first value, or its median.
    precision : section or None
        A quantity, and the standard error at which the run ends.
    calibration : section or None
        The measured heads and flows that the ensemble is made to honour.
    output : section
        What the result file keeps.
    """

    title: str | None = key(None, "A name that is stored in the result.")
    seed: Annotated[int, Field(ge=0, lt=2**128)] = (
        key(0, "With the number of a realization, it fixes every random number."))
    realizations: Annotated[int, Field(ge=1, le=MAX_REALIZATIONS)] = (
        key(1, "The number of fields, at most 10⁸. They are numbered from 0."))
    units: UnitsSection | None = key(None, "Names for the units.")
    grid: GridSection | None = key(None, "The cells. Required without `[modflow]`.")
    modflow: ModflowSection | None = key(None, "A MODFLOW 6 model, in place of `[grid]` and `[flow]`.")
    field: dict[str, Any] = key({}, "Where the conductivity comes from. Required without `[modflow]`.")
    conditioning: ConditioningSection | None = key(None, "Measurements that every field honours.")
    upscaling: UpscalingSection | None = key(None, "The conductivity of blocks of cells.")
    flow: FlowSection | None = key(None, "The flow through each field.")
    transport: TransportSection | None = key(None, "Particles in that flow.")
    contaminant: ContaminantSection | None = key(None, "A source that lasts, and the risk from it.")
    observations: ObservationsSection | None = key(None, "Points at which to keep the head.")
    quantities: dict[str, str] | None = key(None, "Your own results, by name: each is a function of one "
                                            'realization, given as `"file.py:function"`.')
    sweep: dict[str, Any] | None = key(None, "A list of values for any other keys, by their dotted names. "
                                       "Every combination is a case.")
    uncertain: dict[str, Any] | None = key(None, "A law for any numeric keys, by their dotted names. Each "
                                           "realization draws its own values.")
    precision: PrecisionSection | None = key(None, "Run until a quantity has a given standard error. "
                                             "`realizations` is then the most on a level, by default 10⁶.")
    calibration: CalibrationSection | None = key(None, "Measured heads and flows, which the members are "
                                                 "updated to honour.")
    output: OutputSection = Field(default_factory=OutputSection, description="What the result keeps.")

    @pydantic.model_validator(mode="before")
    @classmethod
    def _with_most_realizations(cls, tables: Any) -> Any:
        open_ended = isinstance(tables, Mapping) and "precision" in tables
        return {"realizations": PRECISION_REALIZATIONS, **tables} if open_ended else tables

    @pydantic.field_validator("field")
    @classmethod
    def _without_auto(cls, field: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in field.items() if (name, value) != ("method", "auto")}

    @property
    def has_flow(self) -> bool:
        """Whether flow is solved, as ``flow`` or ``modflow`` describes it."""
        return bool(self.flow or self.modflow)

    def tables(self) -> dict[str, Any]:
        """Give the study as nested dictionaries, as TOML holds it and as `load_study` takes it."""
        return self.model_dump(exclude_none=True)
# fmt: on
