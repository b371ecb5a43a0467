"""The keys that describe a calibration and its data."""

from typing import Any

from hpcfield.study.config.sections.base import Items, Section, key
from hpcfield.study.config.sections.field import ConditioningSection

_AS_FOR_CONDITIONING: Any = ConditioningSection.model_fields


# fmt: off
class DataSection(Section):
    file: str = key(..., "The table of measured heads, drawdowns or river flows.")
    value: Any = key(..., "The column of measured values, by name or by position from 1.")
    error: Any = key(..., "The standard deviation of a value's error: a number, or the name of a column.")
    quantity: str = key("head", 'What the values are [L]; or `"drawdown"` [L]; or `"river_flow"` [L³/T], '
                        "which counts into the aquifer, so that a gaining river has a negative one.")
    coordinates: list[Any] | None = key(None, "The columns of the coordinates [L]; by default x, y and z, "
                                        "or x and y on one layer.")
    time: Any = key(None, "In transient flow, the time since the first period began [T]: a number, or the "
                    "name of a column. By default the values are those of the steady state at the start.")
    river: Any = key(None, "The column that gives each river's name, or its number from 0. A study with one "
                     "river needs none.")
    skip_missing: bool = _AS_FOR_CONDITIONING["skip_missing"]
    depth: bool | None = _AS_FOR_CONDITIONING["depth"]
    sheet: str | None = _AS_FOR_CONDITIONING["sheet"]
    format: str | None = _AS_FOR_CONDITIONING["format"]
    delimiter: str | None = _AS_FOR_CONDITIONING["delimiter"]
    decimal: str | None = _AS_FOR_CONDITIONING["decimal"]
    encoding: str | None = _AS_FOR_CONDITIONING["encoding"]


class CalibrationSection(DataSection):
    file: str | None = key(None, "The table of measured heads, drawdowns or river flows.")  # type: ignore
    value: Any = key(None, "The column of measured values, by name or by position from 1.")
    error: Any = key(None, "The standard deviation of a value's error: a number, or the name of a column.")
    data: Items[DataSection] = key([], "Further tables, as `[[calibration.data]]`. Each has the keys above.")
    steps: int | None = key(None, "The number of updates that use the data, up to 50. By default it follows "
                            "from the misfit of the prior.")
    localisation: bool = key(True, "Whether to damp the correlations that may be mere sampling noise.")
# fmt: on
