"""The sections and keys of a study. Values are judged by the stage that uses them, before any work."""

import typing
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import Field

from hpcfield import checks
from hpcfield.errors import InputError

MAX_REALIZATIONS = 100_000_000
PRECISION_REALIZATIONS = 1_000_000  # the most on a level, unless the study says
BREAKTHROUGH_TIMES = 100  # unless the study lists its own
CONCENTRATION_TIMES = 100  # the steps up to contaminant.until
_QUANTITIES = '`"conductivity"` [L/T], `"log_conductivity"` or `"log10_conductivity"`'


def _rising(values: list[Any]) -> list[Any]:
    if values != sorted(set(values)):
        raise ValueError("must rise")
    return values


T = TypeVar("T")
Items = Annotated[list[T], Field(fail_fast=True)]  # a million bad items would take long to describe
Number = Annotated[float, Field(allow_inf_nan=False)]
RISING = pydantic.AfterValidator(_rising)  # for lists that become coordinates of the result


def _key(default: Any, description: str) -> Any:
    """A key of a section, which is required if its default is `...`. The manual prints the description."""
    return Field(default, description=description)


class Section(pydantic.BaseModel):
    """A table of a study."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    def given(self, *names: str) -> dict[str, Any]:
        """Collect those of some keys that have a value.

        Parameters
        ----------
        *names : str
            Keys of this table.

        Returns
        -------
        dict
            The values that are not None, by key.
        """
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


# fmt: off
class UnitsSection(Section):
    length: str | None = _key(None, 'The unit of length, L, such as `"m"`.')
    time: str | None = _key(None, 'The unit of time, T, such as `"d"`.')
    mass: str | None = _key(None, 'The unit of mass, M, such as `"g"`.')


class GridSection(Section):
    cells: Any = _key(..., "The number of cells along each of one, two or three axes.")
    spacing: Any = _key(1.0, "The size of a cell [L]: one number, or an entry for each axis. An entry is a "
                        "number, the widths of all cells, or `{ length = 900, around = 400, finest = 2 }` "
                        "for cells that grow away from a place.")
    origin: Any = _key(0.0, "The corner of the grid with the lowest coordinates [L].")
    top: Any = _key(None, "The elevation of the top [L]: a number or a map. With it, `cells` has three "
                    "entries, and `spacing` and `origin` give x and y alone.")
    bottom: Any = _key(None, "The elevation of each layer's bottom [L], the lowest first: numbers or maps.")


class ModflowSection(Section):
    simulation: str = _key(..., "The name file of a MODFLOW 6 simulation, such as `mfsim.nam`.")
    recharge_factor: Number | None = _key(None, "A factor on all its recharge, to sweep, draw or calibrate.")
    pumping_factor: Number | None = _key(None, "A factor on the rates of its wells wherever they pump.")
    river_conductance_factor: Number | None = _key(None, "A factor on the conductances of its rivers.")
    drain_conductance_factor: Number | None = _key(None, "A factor on the conductances of its drains.")
    general_head_conductance_factor: Number | None = _key(None, "A factor on those of its general heads.")
    specific_storage_factor: Number | None = _key(None, "A factor on its SS.")
    specific_yield_factor: Number | None = _key(None, "A factor on its SY.")
    times: Any = _key(None, "As `flow.times`, for a transient model.")
    tolerance: Number | None = _key(None, "As `flow.tolerance`. The model's IMS settings are not used.")
    max_iterations: int | None = _key(None, "As `flow.max_iterations`.")


# The other keys of [field] are the arguments of the model, of the generator, or of `read_field`.
FIELD_KEYS = {
    "model": "The statistical model of ln K.",
    "nugget": "The variance of uncorrelated noise that is added to ln K. The default is 0.",
    "method": 'The generator that draws the fields, or your own as `"file.py:Class"`. The default, `"auto"`, '
              "takes the fastest that is accurate.",
    "subgrid": "Whether scales finer than a cell enter by their effect on conductivity and dispersivity, so "
               "that results hardly depend on the cell size. The default is false.",
    "transform": '`"connected"` puts the high values in channels, and `"disconnected"` in isolated patches.',
    "trend": "The gradient of the mean of ln K [1/L], with one number for each axis.",
    "trend_origin": "Where the mean has the model's value [L]. The default is the grid's origin.",
    "follow_layers": "Whether the field follows the layers, not the true elevation. The default is false.",
    "layers": "A table of these keys for each layer, the lowest first. With `[modflow]` each needs "
              "`modflow_layer`, which counts from 1 at the top. Keys of `[field]` itself serve all layers.",
    "zone_map": "A map of whole-number codes, for all cells or seen from above.",
    "zones": "A table of these keys for each `code` in that map. Keys of `[field]` itself serve all zones.",
    "modflow_k": 'With `[modflow]`: `"vary"` adds the field to the model\'s ln K, and `"replace"` takes its '
                 'place. The default is `"replace"` if a `mean` or a `file` is given, else `"vary"`.',
    "dim": "Whether the model of a single layer has 2 or 3 dimensions. By default its other keys decide.",
    "file": "In place of a model: a file with one field or an ensemble, or a list with a file for each axis.",
    "quantity": f"What that file holds: {_QUANTITIES}.",
}


class ConditioningSection(Section):
    file: str = _key(..., "The table of measurements.")
    value: Any = _key(..., "The column of measured values, by name or by position from 1.")
    quantity: str = _key(..., f"What that column holds: {_QUANTITIES}.")
    coordinates: list[Any] | None = _key(None, "The columns of the coordinates [L]; by default x, y and z.")
    error_variance: Any = _key(0.0, "The variance of the error in ln K: a number, or the name of a column.")
    mean: str = _key("known", 'Use the model\'s mean, or with `"estimated"` find it from the measurements. '
                     '`"linear"` finds its gradient from them too.')
    skip_missing: bool = _key(False, "Whether to skip rows that lack a value, not refuse them.")
    depth: bool | None = _key(None, "Whether the last coordinate is a depth, which counts downwards. By "
                              "default a column is one if its name says so.")
    sheet: str | None = _key(None, "The sheet of a spreadsheet, by name.")
    format: str | None = _key(None, "The format of the file, if it is not detected correctly.")
    delimiter: str | None = _key(None, "The character between columns, if it is not detected correctly.")
    decimal: str | None = _key(None, "The decimal mark, a point or a comma, if it is not detected correctly.")
    encoding: str | None = _key(None, "The encoding of the text, if it is not detected correctly.")


class UpscalingSection(Section):
    block: Any = _key(..., "The number of cells in a block along each axis. It must divide the grid's.")
    method: str = _key("permeameter", 'How a block gets its conductivity; or `"global"`, or `"power"`.')
    exponent: Number | None = _key(None, 'For `"power"`: 1 is arithmetic, 0 geometric and -1 harmonic.')
    solve: bool = _key(True, "Whether to solve the study's flow on the blocks too.")


class WellSection(Section):
    position: Items[Number] = _key(..., "The place of the well [L]. In 3-D, (x, y) alone is a vertical well.")
    rate: Number = _key(..., "The water that it adds [L³/T]. A negative rate pumps.")
    screen: Items[Number] | None = _key(None, "In 3-D, the bottom and top of its open part [L].")
    radius: Number | None = _key(None, "Its radius [L]. The result then has the head in the well itself.")


_BY_CELL = "a number, a list with one for each cell, or the name of a column"


class CellsSection(Section):
    name: str | None = _key(None, "A name for messages and results.")
    cells: Any = _key(None, "The indices (x, y, z) of its cells, from 0; with `file`, their columns.")
    points: Any = _key(None, "In place of `cells`, a place in each of them [L].")
    file: str | None = _key(None, "A table with a row for each cell.")
    coordinates: list[Any] | None = _key(None, "The table's columns of places [L]; by default x, y and z.")
    sheet: str | None = _key(None, "The sheet of a spreadsheet, by name.")
    format: str | None = _key(None, "The format of the file, if it is not detected correctly.")
    delimiter: str | None = _key(None, "The character between columns, if it is not detected correctly.")
    decimal: str | None = _key(None, "The decimal mark, a point or a comma, if it is not detected correctly.")
    encoding: str | None = _key(None, "The encoding of the text, if it is not detected correctly.")


class FixedHeadsSection(CellsSection):
    head: Any = _key(..., f"The head in the cell [L]: {_BY_CELL}.")


class ExchangeSection(CellsSection):
    conductance: Any = _key(..., f"The flow into a cell for each unit of head [L²/T]: {_BY_CELL}.")
    conductance_factor: Number = _key(1.0, "A factor on all its conductances, to sweep or to draw.")


class GeneralHeadsSection(ExchangeSection):
    head: Any = _key(..., f"The head outside the aquifer [L]: {_BY_CELL}.")


class RiversSection(ExchangeSection):
    stage: Any = _key(..., f"The level of the water [L]: {_BY_CELL}.")
    bottom: Any = _key(..., f"The bottom of the bed [L], below which leakage grows no more: {_BY_CELL}.")


class DrainsSection(ExchangeSection):
    elevation: Any = _key(..., f"The head above which it takes water [L]: {_BY_CELL}.")


class PeriodSection(Section):
    length: Number = _key(..., "The duration of the period [T].")
    steps: int = _key(1, "The number of its time steps. All periods together may have 10⁶.")
    growth: Number = _key(1.0, "The length of each step over that of the one before.")
    steady: bool = _key(False, "Whether the flow is steady in this period.")
    boundaries: dict[str, Any] | None = _key(None, "New conditions for the faces that it names.")
    recharge: Any = _key(None, "The recharge from this period on [L/T].")
    wells: Items[WellSection] | None = _key(None, "All wells from this period on; `[]` stops them.")
    fixed_heads: Items[FixedHeadsSection] | None = _key(None, "All fixed heads from this period on.")
    general_heads: Items[GeneralHeadsSection] | None = _key(None, "All general heads from this period on.")
    rivers: Items[RiversSection] | None = _key(None, "All rivers from this period on.")
    drains: Items[DrainsSection] | None = _key(None, "All drains from this period on.")


class FlowSection(Section):
    gradient: Number | None = _key(None, "The fall of head per length [L/L]. It fixes the head at gradient × "
                                   "length on the low face along `direction`, and at 0 on the high face.")
    direction: str = _key("x", "The axis along which `gradient` acts.")
    sides: str = _key("closed", 'What the faces of the other axes are by default; or `"periodic"`.')
    boundaries: dict[str, Any] | None = _key(None, "Conditions by face (`x_low`, `x_high`, `y_low`, …): "
                                             '`{ head = … }` [L], `{ flux = … }` inwards [L/T], or '
                                             '`"closed"`. A head or a flux is a number or a map.')
    recharge: Any = _key(None, "Water that enters from above [L/T]: a number, or a map seen from above.")
    wells: Items[WellSection] = _key([], "A table for each well.")
    fixed_heads: Items[FixedHeadsSection] | None = _key(None, "A table for each set of cells of known head.")
    general_heads: Items[GeneralHeadsSection] | None = (
        _key(None, "A table for each set of cells that exchange water with a head outside."))
    rivers: Items[RiversSection] | None = _key(None, "A table for each river.")
    drains: Items[DrainsSection] | None = _key(None, "A table for each drain.")
    water_table: Any = _key(None, 'Gives the aquifer a water table, in the form `"newton"` (or true) or '
                            '`"standard"`; or a table of the arguments of `WaterTable`.')
    convertible: Any = _key(None, "Where the water table may lie: a flag for each layer, the lowest first, "
                            "or a map in which 0 is confined. By default everywhere.")
    initial_head: Any = _key(None, "The head to start from [L]: a number, one for each layer, or a map.")
    periods: Annotated[Items[PeriodSection], Field(min_length=1)] | None = (
        _key(None, "A table for each span of time with constant stresses. They make the flow transient."))
    specific_storage: Any = _key(None, "The water that a volume releases for each unit that the head falls "
                                 "[1/L]: a number, one for each layer, or a map. In 2-D, the storativity.")
    specific_yield: Any = _key(None, "The share of the volume that drains as the water table falls: a "
                               "number, one for each layer, or a map.")
    times: Any = _key(None, 'When transient results are kept: at the ends of all `"periods"` (the default), '
                      'of all `"steps"`, or at a list of rising times [T].')
    active: Any = _key(None, "A map of codes. Only the cells whose code is above 0 take part.")
    vertical_ratio: Number = _key(1.0, "The conductivity along the last axis divided by K.")
    tolerance: Number = _key(1e-8, "The relative error allowed in the water balance and the heads.")
    max_iterations: int | None = _key(None, "The most iterations of the solver; by default 1000.")


class ObservationsSection(Section):
    points: Any = _key(..., "A list of up to 100,000 places [L], or a table: "
                       '`{ file = "piezometers.csv", coordinates = ["x", "y"] }`.')


class TransportSection(Section):
    porosity: Any = _key(..., "The effective porosity, above 0 and at most 1. A property of cells.")
    particles: int | None = _key(None, "The number of particles to release.")
    injection: str = _key("flux", 'Release them in proportion to the flow, or with `"uniform"` evenly.')
    source: dict[str, Any] | None = _key(None, "Where to release them: a box or point [L] such as `{ x = 5, "
                                         "y = [2, 8] }`, or `{ well = 0 }`. By default, where water enters.")
    points: Any = _key(None, "In place of the three keys above, a list of starting points [L], or a table: "
                       '`{ file = "wells.csv", coordinates = ["x", "y"] }`.')
    times: Items[Number] = _key([], "The rising times at which to measure the plume [T].")
    planes: Annotated[Items[Number], RISING] = _key([], "The rising places of planes that note arrivals [L].")
    plane_axis: str = _key("x", "The axis that is normal to those planes. z needs flat, confined layers.")
    dispersivity: Any = _key(None, "A list of the longitudinal, the transverse and optionally the vertical "
                             "transverse dispersivity [L]. Each is a property of cells.")
    diffusion: Any = _key(0.0, "The diffusion coefficient in the pore water [L²/T]. A property of cells.")
    retardation: Any = _key(1.0, "The factor by which sorption slows the solute. A property of cells.")
    decay: Number = _key(0.0, "The rate of first-order decay [1/T].")
    backward: bool = _key(False, "Whether to go against the flow. This needs `source` or `points`.")
    max_time: Number | None = _key(None, "The time at which particles stop [T].")
    max_steps: int | None = _key(None, "The number of steps after which a particle is given up.")
    step_factor: Number = _key(1.0, "A factor of at most 1 on the random walk's automatic step.")
    weak_wells: str = _key("share", "A well, river, drain or head that takes part of its cell's water takes "
                           'that share of the particles; with `"capture"` it takes all, and with `"pass"` '
                           "none, as when MODPATH passes through weak sinks.")
    outlet: str = _key("absorbing", "A random walk leaves when it touches an outflow face, or with "
                       '`"advective"` only when the water carries it out.')
    pathlines: Annotated[Items[int], RISING] = _key([], "The particles whose paths are kept, rising from 0.")
    pathline_vertices: int = _key(512, "The most points that are kept of each path.")
    capture_times: Items[Number] | None = _key(None, "The rising travel times [T] for which a pumping well "
                                               "gets a map of its capture zone. This needs no `particles`.")
    capture_resolution: int | None = _key(None, "The particles along each axis of a cell that find those "
                                          "zones; by default 1.")


class ContaminantSection(Section):
    mass_rate: Number = _key(..., "What the source releases [M/T]. The particles of `[transport]` place it.")
    period: Items[Number] = _key([0.0], "The start and the end of the release [T], or the start alone.")
    until: Number | None = _key(None, f"Wells and planes get concentrations in {CONCENTRATION_TIMES} "
                                "equal steps from 0 to this time [T].")
    times: Items[Number] = _key([], "In place of `until`, the rising times of those concentrations [T].")
    map_times: Items[Number] = _key([], "The rising times of maps of concentration [T].")
    limit: Number | None = _key(None, "The concentration [M/L³] whose probability of being passed is found.")


class PrecisionSection(Section):
    quantity: str = _key(..., "What to estimate the mean of: a result that is a number or a small array, one "
                         'of `[quantities]`, `"median_arrival"`, `"arrival_quantile"` or `"breakthrough"`.')
    relative_error: Annotated[Number, Field(ge=1e-12, lt=1)] | None = (
        _key(None, "The run goes on until one standard error is at most this share of the estimate."))
    absolute_error: Annotated[Number, Field(gt=0)] | None = (
        _key(None, "Or until it is at most this, in the quantity's unit. Give it if the mean may be near 0."))
    levels: Annotated[int, Field(ge=1, le=30)] = (
        _key(1, "The number of grids, which halve from the study's own. 1 is plain Monte Carlo."))
    quantile: Annotated[Number, Field(ge=0, le=1)] | None = (
        _key(None, 'For `"arrival_quantile"`: the share of the particles that have arrived, such as 0.05.'))

    @pydantic.model_validator(mode="after")
    def _has_an_error(self) -> "PrecisionSection":
        if not self.given("relative_error", "absolute_error"):
            raise ValueError("needs relative_error or absolute_error")
        return self


_AS_FOR_CONDITIONING: Any = ConditioningSection.model_fields


class DataSection(Section):
    file: str = _key(..., "The table of measured heads, drawdowns or river flows.")
    value: Any = _key(..., "The column of measured values, by name or by position from 1.")
    error: Any = _key(..., "The standard deviation of a value's error: a number, or the name of a column.")
    quantity: str = _key("head", 'What the values are [L]; or `"drawdown"` [L]; or `"river_flow"` [L³/T], '
                         "which counts into the aquifer, so that a gaining river has a negative one.")
    coordinates: list[Any] | None = _key(None, "The columns of the coordinates [L]; by default x, y and z, "
                                         "or x and y on one layer.")
    time: Any = _key(None, "In transient flow, the time since the first period began [T]: a number, or the "
                     "name of a column. By default the values are those of the steady state at the start.")
    river: Any = _key(None, "The column that gives each river's name, or its number from 0. A study with one "
                      "river needs none.")
    skip_missing: bool = _AS_FOR_CONDITIONING["skip_missing"]
    depth: bool | None = _AS_FOR_CONDITIONING["depth"]
    sheet: str | None = _AS_FOR_CONDITIONING["sheet"]
    format: str | None = _AS_FOR_CONDITIONING["format"]
    delimiter: str | None = _AS_FOR_CONDITIONING["delimiter"]
    decimal: str | None = _AS_FOR_CONDITIONING["decimal"]
    encoding: str | None = _AS_FOR_CONDITIONING["encoding"]


class CalibrationSection(DataSection):
    file: str | None = _key(None, "The table of measured heads, drawdowns or river flows.")  # type: ignore
    value: Any = _key(None, "The column of measured values, by name or by position from 1.")
    error: Any = _key(None, "The standard deviation of a value's error: a number, or the name of a column.")
    data: Items[DataSection] = _key([], "Further tables, as `[[calibration.data]]`. Each has the keys above.")
    steps: int | None = _key(None, "The number of updates that use the data, up to 50. By default it follows "
                             "from the misfit of the prior.")
    localisation: bool = _key(True, "Whether to damp the correlations that may be mere sampling noise.")


class OutputSection(Section):
    save: Items[str] | None = _key(None, "The large arrays to keep for every realization. By default none, "
                                  "or `log_conductivity` if the study has no flow.")
    maps: Items[str] | None = _key(None, "Which of `log_conductivity`, `head` and `velocity` get maps of "
                                  "mean and variance. By default all on up to 2¹⁹ cells, and otherwise none. "
                                  "`concentration` gets them only if it is listed.")
    breakthrough_times: Annotated[Items[Number], Field(min_length=1, max_length=100_000), RISING] | None = (
        _key(None, "The rising times of the breakthrough curves [T], up to `transport.max_time`. By default "
             f"{BREAKTHROUGH_TIMES} in equal ratios, from the first arrival to the last."))
    quantiles: Annotated[Items[Annotated[float, Field(ge=0, le=1)]], Field(min_length=1), RISING] = (
        _key([0.05, 0.5, 0.95], "The rising quantiles over the ensemble of curves against time."))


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

    title: str | None = _key(None, "A name that is stored in the result.")
    seed: Annotated[int, Field(ge=0, lt=2**128)] = (
        _key(0, "With the number of a realization, it fixes every random number."))
    realizations: Annotated[int, Field(ge=1, le=MAX_REALIZATIONS)] = (
        _key(1, "The number of fields, at most 10⁸. They are numbered from 0."))
    units: UnitsSection | None = _key(None, "Names for the units.")
    grid: GridSection | None = _key(None, "The cells. Required without `[modflow]`.")
    modflow: ModflowSection | None = _key(None, "A MODFLOW 6 model, in place of `[grid]` and `[flow]`.")
    field: dict[str, Any] = _key({}, "Where the conductivity comes from. Required without `[modflow]`.")
    conditioning: ConditioningSection | None = _key(None, "Measurements that every field honours.")
    upscaling: UpscalingSection | None = _key(None, "The conductivity of blocks of cells.")
    flow: FlowSection | None = _key(None, "The flow through each field.")
    transport: TransportSection | None = _key(None, "Particles in that flow.")
    contaminant: ContaminantSection | None = _key(None, "A source that lasts, and the risk from it.")
    observations: ObservationsSection | None = _key(None, "Points at which to keep the head.")
    quantities: dict[str, str] | None = _key(None, "Your own results, by name: each is a function of one "
                                             'realization, given as `"file.py:function"`.')
    sweep: dict[str, Any] | None = _key(None, "A list of values for any other keys, by their dotted names. "
                                        "Every combination is a case.")
    uncertain: dict[str, Any] | None = _key(None, "A law for any numeric keys, by their dotted names. Each "
                                            "realization draws its own values.")
    precision: PrecisionSection | None = _key(None, "Run until a quantity has a given standard error. "
                                              "`realizations` is then the most on a level, by default 10⁶.")
    calibration: CalibrationSection | None = _key(None, "Measured heads and flows, which the members are "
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
        return {key: value for key, value in field.items() if (key, value) != ("method", "auto")}

    @property
    def has_flow(self) -> bool:
        """Whether flow is solved, as ``flow`` or ``modflow`` describes it."""
        return bool(self.flow or self.modflow)

    def tables(self) -> dict[str, Any]:
        """Give the study as nested dictionaries, as TOML holds it and as `load_study` takes it."""
        return self.model_dump(exclude_none=True)
# fmt: on


def sections(section: type[Section] = Study, path: str = "") -> dict[str, type[Section]]:
    """Every section by its dotted name, which is empty for the top."""
    found = {path: section}
    for name, field in section.model_fields.items():
        kinds = [field.annotation]
        for kind in kinds:
            kinds += typing.get_args(kind)
            if isinstance(kind, type) and issubclass(kind, Section):
                found |= sections(kind, f"{path}.{name}".lstrip("."))
    return found


def _explain(error: Mapping[str, Any]) -> str:
    key, name = ".".join(map(str, error["loc"])), error["loc"][-1]
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] == "value_error":
        return f"{key} {error['ctx']['error']}, but is {error['input']!r:.80}"
    if error["type"] != "extra_forbidden":
        wanted = "should be a table" if error["type"] == "model_type" else error["msg"].removeprefix("Input ")
        return f"{key} {wanted}, not {error['input']!r:.80}"
    known = {path: list(kind.model_fields) for path, kind in sections().items()}
    if homes := [f"[{path}]" if path else "the top" for path, keys in known.items() if name in keys]:
        return f"unknown key {key}; {name} belongs under {' or '.join(homes)}"
    path = ".".join(step for step in error["loc"][:-1] if isinstance(step, str))
    return f"unknown key {key}; {checks.suggestion(name, known[path])}"


def validated(tables: Mapping[str, Any], origin: str) -> Study:
    if tables.get("modflow") is None:
        problems = [f"{key} is missing" for key in ("grid", "field") if tables.get(key) is None]
    else:
        beside = [key for key in ("grid", "flow") if tables.get(key) is not None]
        problems = [f"[modflow] gives the grid and the flow, so leave out [{key}]" for key in beside]
    try:
        study = Study.model_validate(tables)
    except pydantic.ValidationError as error:
        found = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        problems = [*map(_explain, found[:10]), *problems]
    if problems:
        raise InputError(f"{origin}: " + "\n  ".join(problems))
    return study
