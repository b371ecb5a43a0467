"""How a key that is swept or drawn appears in a result and in messages."""

import itertools
import os
import re
from collections.abc import Mapping
from typing import Any

from hpcfield import user_code

# In the form of `Output.units`. A key that is not here is given none.
_UNITS = {
    r"field\.(\w+\.\d+\.)*(mean|variance|nugget|hurst)|flow\.(gradient|vertical_ratio)": "1",
    r"transport\.(porosity|retardation)": "1",
    r"field\.(\w+\.\d+\.)*scale(\.\d)?|grid\.spacing(\.\d)?|transport\.dispersivity\.\d": "L",
    r"flow\.(wells\.\d+\.position\.\d|boundaries\.\w+\.head)": "L",
    r"flow\.(recharge|boundaries\.\w+\.flux)": "L T-1",
    r"flow\.wells\.\d+\.rate": "V T-1",
    r"flow\.\w+\.\d+\.(head|stage|bottom|elevation)(\.\d+)?|flow\.initial_head": "L",
    r"grid\.(top|bottom(\.\d+)?)": "L",
    r"flow\.\w+\.\d+\.conductance(\.\d+)?": "V L-1 T-1",
    r"flow\.\w+\.\d+\.conductance_factor|modflow\.\w+_factor": "1",
    r"flow\.specific_storage(\.\d+)?": "L2 V-1",
    r"flow\.(specific_yield(\.\d+)?|growth|steps)": "1",
    r"flow\.length": "T",
    r"transport\.diffusion": "L2 T-1",
    r"transport\.decay": "T-1",
    r"contaminant\.mass_rate": "M T-1",
    r"contaminant\.period\.\d": "T",
    r"contaminant\.limit": "M L-3",
}
_LONGEST = 80


def variable_of(prefix: str, key: str) -> str:
    return f"{prefix}_{re.sub(r'[^a-z0-9]', '_', key)}"


def units_of(key: str) -> str:
    key = re.sub(r"^flow\.periods\.\d+", "flow", key)
    return next((units for pattern, units in _UNITS.items() if re.fullmatch(pattern, key)), "")


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key} = {_text(item)}' for key, item in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, str):
        file, function = user_code.split(value)
        name = os.path.basename(file) + f":{function}" * bool(function)  # noqa: PTH119
        return name if os.path.isabs(file) else value  # noqa: PTH117
    return str(value).lower() if isinstance(value, int) else f"{value:.12g}"


def texts_of(values: list[Any]) -> list[str]:
    """A short text for each value of a key. A file goes by its name. No two are alike."""
    texts = [text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…" for text in map(_text, values)]
    return [text + f" ({place})" * (texts.count(text) > 1) for place, text in enumerate(texts)]


def are_numbers(values: list[Any]) -> bool:
    """Whether a double holds each exactly."""
    return all(type(value) is float or (type(value) is int and abs(value) <= 2**53) for value in values)


def case_labels(sweep: Mapping[str, list[Any]]) -> list[str]:
    """Such as "field.variance = 4, grid.cells = [64, 32]", for each case in order."""
    texts = [[f"{key} = {text}" for text in texts_of(values)] for key, values in sweep.items()]
    return [", ".join(parts) for parts in itertools.product(*texts)]
