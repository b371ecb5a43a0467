"""Which input of MODFLOW 6 is honoured or harmless, and how FloPy defines it. All other input is refused."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hpcfield.errors import InputError

_PRINTING = "PRINT_INPUT PRINT_FLOWS SAVE_FLOWS"
_EXPORTS = "EXPORT_ARRAY_ASCII EXPORT_ARRAY_NETCDF"
_STRESS = "AUXILIARY AUXMULTNAME BOUNDNAMES"
_LIST = {"OPTIONS": f"{_STRESS} READARRAYGRID", "DIMENSIONS": "MAXBOUND", "PERIOD": ""}

# By kind of file, its blocks and the keywords that are read in each. A block with none holds rows.
HONOURED = {
    "SIMULATION": {"OPTIONS": "", "TIMING": "TDIS6", "MODELS": "", "EXCHANGES": "", "SOLUTIONGROUP": ""},
    "TDIS": {"OPTIONS": "TIME_UNITS", "DIMENSIONS": "NPER", "PERIODDATA": ""},
    "GWF": {"OPTIONS": "NEWTON", "PACKAGES": ""},
    "DIS": {
        "OPTIONS": "LENGTH_UNITS XORIGIN YORIGIN ANGROT",
        "DIMENSIONS": "NLAY NROW NCOL",
        "GRIDDATA": "DELR DELC TOP BOTM IDOMAIN",
    },
    "NPF": {"OPTIONS": "K22OVERK K33OVERK", "GRIDDATA": "ICELLTYPE K K22 K33"},
    "IC": {"OPTIONS": "", "GRIDDATA": "STRT"},
    "STO": {"OPTIONS": "STORAGECOEFFICIENT SS_CONFINED_ONLY", "GRIDDATA": "ICONVERT SS SY", "PERIOD": ""},
    "CHD": _LIST,
    "GHB": _LIST,
    "RIV": _LIST,
    "DRN": _LIST,
    "WEL": _LIST | {"OPTIONS": f"{_STRESS} READARRAYGRID AUTO_FLOW_REDUCE"},
    "RCH": _LIST | {"OPTIONS": f"{_STRESS} READASARRAYS FIXED_CELL"},
}
STRESSES = ("CHD", "GHB", "RIV", "DRN", "WEL", "RCH")

# Keywords and packages that cannot change the heads. WETDRY acts only with REWET, which is refused.
HARMLESS = {
    "SIMULATION": "CONTINUE NOCHECK MEMORY_PRINT_OPTION PROFILE_OPTION MAXERRORS PRINT_INPUT HPC6",
    "TDIS": "START_DATE_TIME",
    "GWF": f"LIST {_PRINTING} NETCDF_MESH2D NETCDF_STRUCTURED",
    "DIS": f"NOGRB GRB6 CRS NCF6 {_EXPORTS}",
    "NPF": f"PRINT_FLOWS SAVE_FLOWS SAVE_SPECIFIC_DISCHARGE SAVE_SATURATION {_EXPORTS} WETDRY",
    "IC": _EXPORTS,
    "STO": f"SAVE_FLOWS {_EXPORTS}",
    **dict.fromkeys(STRESSES, f"{_PRINTING} OBS6 EXPORT_ARRAY_NETCDF"),
}
HARMLESS["WEL"] += " AUTO_FLOW_REDUCE_CSV"
HARMLESS_PACKAGES = ("OC", "OBS")

_CLASSES = {"SIMULATION": "ModflowNam", "TDIS": "ModflowTdis", "GWF": "ModflowGwfnam"}


class Item(NamedTuple):
    """One entry of MODFLOW's definition of a file, in capitals."""

    block: str
    type: str
    shape: str


def _flopy() -> Any:
    try:
        import flopy
    except ImportError:
        raise InputError(
            "a MODFLOW model is read with FloPy, the modflow extra: pip install 'hpcfield[modflow]'"
        ) from None
    return flopy


@cache
def items(kind: str) -> dict[str, Item]:
    """All that MODFLOW 6 defines for a kind of file, by name. RCHA is the array form of RCH."""
    package = getattr(_flopy().mf6, _CLASSES.get(kind, f"ModflowGwf{kind.lower()}"))
    entries = (dict(text.upper().partition(" ")[::2] for text in entry) for entry in package.dfn[1:])
    return {each["NAME"]: Item(each["BLOCK"], each["TYPE"], each.get("SHAPE", "")) for each in entries}


def columns(kind: str) -> list[str]:
    """The values that follow the cell in a row of a stress package."""
    names = items(kind)["STRESS_PERIOD_DATA"].type.split()
    return names[names.index("CELLID") + 1 : names.index("AUX")]


def shape_of(item: Item, cells: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of an array in a model of `cells` (layers, rows, columns)."""
    axes = zip(("NLAY", "NROW", "NCOL"), cells, strict=True)
    return tuple(count for name, count in axes if name in item.shape or "NODES" in item.shape)


def binary_header() -> np.dtype:
    return np.dtype(_flopy().utils.BinaryHeader.set_dtype("vardis", "double"))


def refusal(kind: str, block: str, keyword: str) -> str:
    """Why a keyword cannot be used, or nothing if it can."""
    item = items(kind).get(keyword)
    if keyword in HONOURED[kind][block].split():
        return ""
    if keyword in HARMLESS[kind].split() and block == (item.block if item else "OPTIONS"):
        return ""
    if keyword in ("TS6", "TAS6"):
        return f"{keyword} (time series) is not supported"
    if item and item.block == block:
        return f"{keyword} is not supported"
    return f"{keyword:.40} is not known in the {block} block"
