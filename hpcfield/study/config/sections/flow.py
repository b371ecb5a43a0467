"""The keys that describe the flow, its stresses and where it is observed."""

from typing import Annotated, Any

from pydantic import Field

from hpcfield.study.config.sections.base import Items, Number, Section, key


# fmt: off
class ModflowSection(Section):
    simulation: str = key(..., "The name file of a MODFLOW 6 simulation, such as `mfsim.nam`.")
    recharge_factor: Number | None = key(None, "A factor on all its recharge, to sweep, draw or calibrate.")
    pumping_factor: Number | None = key(None, "A factor on the rates of its wells wherever they pump.")
    river_conductance_factor: Number | None = key(None, "A factor on the conductances of its rivers.")
    drain_conductance_factor: Number | None = key(None, "A factor on the conductances of its drains.")
    general_head_conductance_factor: Number | None = key(None, "A factor on those of its general heads.")
    specific_storage_factor: Number | None = key(None, "A factor on its SS.")
    specific_yield_factor: Number | None = key(None, "A factor on its SY.")
    times: Any = key(None, "As `flow.times`, for a transient model.")
    tolerance: Number | None = key(None, "As `flow.tolerance`. The model's IMS settings are not used.")
    max_iterations: int | None = key(None, "As `flow.max_iterations`.")


class WellSection(Section):
    position: Items[Number] = key(..., "The place of the well [L]. In 3-D, (x, y) alone is a vertical well.")
    rate: Number = key(..., "The water that it adds [L³/T]. A negative rate pumps.")
    screen: Items[Number] | None = key(None, "In 3-D, the bottom and top of its open part [L].")
    radius: Number | None = key(None, "Its radius [L]. The result then has the head in the well itself.")


_BY_CELL = "a number, a list with one for each cell, or the name of a column"


class CellsSection(Section):
    name: str | None = key(None, "A name for messages and results.")
    cells: Any = key(None, "The indices (x, y, z) of its cells, from 0; with `file`, their columns.")
    points: Any = key(None, "In place of `cells`, a place in each of them [L].")
    file: str | None = key(None, "A table with a row for each cell.")
    coordinates: list[Any] | None = key(None, "The table's columns of places [L]; by default x, y and z.")
    sheet: str | None = key(None, "The sheet of a spreadsheet, by name.")
    format: str | None = key(None, "The format of the file, if it is not detected correctly.")
    delimiter: str | None = key(None, "The character between columns, if it is not detected correctly.")
    decimal: str | None = key(None, "The decimal mark, a point or a comma, if it is not detected correctly.")
    encoding: str | None = key(None, "The encoding of the text, if it is not detected correctly.")


class FixedHeadsSection(CellsSection):
    head: Any = key(..., f"The head in the cell [L]: {_BY_CELL}.")


class ExchangeSection(CellsSection):
    conductance: Any = key(..., f"The flow into a cell for each unit of head [L²/T]: {_BY_CELL}.")
    conductance_factor: Number = key(1.0, "A factor on all its conductances, to sweep or to draw.")


class GeneralHeadsSection(ExchangeSection):
    head: Any = key(..., f"The head outside the aquifer [L]: {_BY_CELL}.")


class RiversSection(ExchangeSection):
    stage: Any = key(..., f"The level of the water [L]: {_BY_CELL}.")
    bottom: Any = key(..., f"The bottom of the bed [L], below which leakage grows no more: {_BY_CELL}.")


class DrainsSection(ExchangeSection):
    elevation: Any = key(..., f"The head above which it takes water [L]: {_BY_CELL}.")


class PeriodSection(Section):
    length: Number = key(..., "The duration of the period [T].")
    steps: int = key(1, "The number of its time steps. All periods together may have 10⁶.")
    growth: Number = key(1.0, "The length of each step over that of the one before.")
    steady: bool = key(False, "Whether the flow is steady in this period.")
    boundaries: dict[str, Any] | None = key(None, "New conditions for the faces that it names.")
    recharge: Any = key(None, "The recharge from this period on [L/T].")
    wells: Items[WellSection] | None = key(None, "All wells from this period on; `[]` stops them.")
    fixed_heads: Items[FixedHeadsSection] | None = key(None, "All fixed heads from this period on.")
    general_heads: Items[GeneralHeadsSection] | None = key(None, "All general heads from this period on.")
    rivers: Items[RiversSection] | None = key(None, "All rivers from this period on.")
    drains: Items[DrainsSection] | None = key(None, "All drains from this period on.")


class FlowSection(Section):
    gradient: Number | None = key(None, "The fall of head per length [L/L]. It fixes the head at gradient × "
                                  "length on the low face along `direction`, and at 0 on the high face.")
    direction: str = key("x", "The axis along which `gradient` acts.")
    sides: str = key("closed", 'What the faces of the other axes are by default; or `"periodic"`.')
    boundaries: dict[str, Any] | None = key(None, "Conditions by face (`x_low`, `x_high`, `y_low`, …): "
                                            '`{ head = … }` [L], `{ flux = … }` inwards [L/T], or '
                                            '`"closed"`. A head or a flux is a number or a map.')
    recharge: Any = key(None, "Water that enters from above [L/T]: a number, or a map seen from above.")
    wells: Items[WellSection] = key([], "A table for each well.")
    fixed_heads: Items[FixedHeadsSection] | None = key(None, "A table for each set of cells of known head.")
    general_heads: Items[GeneralHeadsSection] | None = (
        key(None, "A table for each set of cells that exchange water with a head outside."))
    rivers: Items[RiversSection] | None = key(None, "A table for each river.")
    drains: Items[DrainsSection] | None = key(None, "A table for each drain.")
    water_table: Any = key(None, 'Gives the aquifer a water table, in the form `"newton"` (or true) or '
                           '`"standard"`; or a table of the arguments of `WaterTable`.')
    convertible: Any = key(None, "Where the water table may lie: a flag for each layer, the lowest first, "
                           "or a map in which 0 is confined. By default everywhere.")
    initial_head: Any = key(None, "The head to start from [L]: a number, one for each layer, or a map.")
    periods: Annotated[Items[PeriodSection], Field(min_length=1)] | None = (
        key(None, "A table for each span of time with constant stresses. They make the flow transient."))
    specific_storage: Any = key(None, "The water that a volume releases for each unit that the head falls "
                                "[1/L]: a number, one for each layer, or a map. In 2-D, the storativity.")
    specific_yield: Any = key(None, "The share of the volume that drains as the water table falls: a "
                              "number, one for each layer, or a map.")
    times: Any = key(None, 'When transient results are kept: at the ends of all `"periods"` (the default), '
                     'of all `"steps"`, or at a list of rising times [T].')
    active: Any = key(None, "A map of codes. Only the cells whose code is above 0 take part.")
    vertical_ratio: Number = key(1.0, "The conductivity along the last axis divided by K.")
    tolerance: Number = key(1e-8, "The relative error allowed in the water balance and the heads.")
    max_iterations: int | None = key(None, "The most iterations of the solver; by default 1000.")


class ObservationsSection(Section):
    points: Any = key(..., "A list of up to 100,000 places [L], or a table: "
                      '`{ file = "piezometers.csv", coordinates = ["x", "y"] }`.')
# fmt: on
