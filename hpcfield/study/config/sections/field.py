"""The keys that describe the conductivity: its model, its measurements and its upscaling."""

from typing import Any

from hpcfield.study.config.sections.base import Number, Section, key

_QUANTITIES = '`"conductivity"` [L/T], `"log_conductivity"` or `"log10_conductivity"`'


# fmt: off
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
    file: str = key(..., "The table of measurements.")
    value: Any = key(..., "The column of measured values, by name or by position from 1.")
    quantity: str = key(..., f"What that column holds: {_QUANTITIES}.")
    coordinates: list[Any] | None = key(None, "The columns of the coordinates [L]; by default x, y and z.")
    error_variance: Any = key(0.0, "The variance of the error in ln K: a number, or the name of a column.")
    mean: str = key("known", 'Use the model\'s mean, or with `"estimated"` find it from the measurements. '
                    '`"linear"` finds its gradient from them too.')
    skip_missing: bool = key(False, "Whether to skip rows that lack a value, not refuse them.")
    depth: bool | None = key(None, "Whether the last coordinate is a depth, which counts downwards. By "
                             "default a column is one if its name says so.")
    sheet: str | None = key(None, "The sheet of a spreadsheet, by name.")
    format: str | None = key(None, "The format of the file, if it is not detected correctly.")
    delimiter: str | None = key(None, "The character between columns, if it is not detected correctly.")
    decimal: str | None = key(None, "The decimal mark, a point or a comma, if it is not detected correctly.")
    encoding: str | None = key(None, "The encoding of the text, if it is not detected correctly.")


class UpscalingSection(Section):
    block: Any = key(..., "The number of cells in a block along each axis. It must divide the grid's.")
    method: str = key("permeameter", 'How a block gets its conductivity; or `"global"`, or `"power"`.')
    exponent: Number | None = key(None, 'For `"power"`: 1 is arithmetic, 0 geometric and -1 harmonic.')
    solve: bool = key(True, "Whether to solve the study's flow on the blocks too.")
# fmt: on
