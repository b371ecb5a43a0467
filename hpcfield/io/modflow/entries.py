"""What a stress package holds in each period, whether it is written as lists or as arrays."""

from collections.abc import Iterator

import numpy as np

from hpcfield.io.modflow import definitions, values
from hpcfield.io.modflow.blocks import Block
from hpcfield.io.modflow.package import Package
from hpcfield.io.modflow.values import Rows, describe

NO_ENTRY = 3e30  # in the arrays of READARRAYGRID
_MULTIPLIED = {"CHD": "HEAD", "GHB": "COND", "RIV": "COND", "DRN": "COND", "WEL": "Q", "RCH": "RECHARGE"}


def read_entries(package: Package, active: np.ndarray, count: int) -> dict[int, Rows]:
    """The entries, with AUXMULTNAME applied, by the periods that change them. Those count from 0."""
    columns = definitions.columns(package.kind)
    auxiliary = package.auxiliary
    if len({*auxiliary}) < len(auxiliary):
        raise package.line("AUXILIARY").error("an auxiliary variable is named twice")
    multiplier = ""
    if "AUXMULTNAME" in package:
        multiplier = (line := package.line("AUXMULTNAME")).word(1, "the variable").upper()
        if multiplier not in auxiliary:
            raise line.error(f"AUXMULTNAME {multiplier:.40} is not among the AUXILIARY variables")
    form = _lists if "READASARRAYS" not in package and "READARRAYGRID" not in package else _arrays
    blocks = {number - 1: block for number, block in package.periods.items() if number <= count}
    entries = {0: Rows(np.empty((0, 3), np.int64), dict.fromkeys(columns, np.empty(0)), [])}
    read = form(package, list(blocks.values()), active, multiplier)
    for (period, block), rows in zip(blocks.items(), read, strict=True):
        given = {name: rows.values[name] for name in columns}
        if multiplier:
            name = _MULTIPLIED[package.kind]
            with np.errstate(invalid="ignore", over="ignore"):
                given[name] = given[name] * rows.values[f"AUX {multiplier}"]
        entries[period] = rows._replace(values=given)
        _check(block, entries[period], active)
    return entries


def _check(block: Block, rows: Rows, active: np.ndarray) -> None:
    rules = {"is inactive": active[*rows.cells.T]}
    rules |= {f"has no finite {name}": np.isfinite(each) for name, each in rows.values.items()}
    if "COND" in rows.values:
        rules["has a negative conductance"] = rows.values["COND"] >= 0
    if "RBOT" in rows.values:
        rules["has its stage below the river's bottom"] = rows.values["STAGE"] >= rows.values["RBOT"]
    for fault, good in rules.items():
        for row in np.flatnonzero(~good)[:1]:
            line = block.lines[row] if len(block.lines) == len(good) else block.begin
            raise line.error(f"the cell in {describe(rows.cells[row])} {fault}")


def _lists(package: Package, blocks: list[Block], active: np.ndarray, multiplier: str) -> Iterator[Rows]:
    columns = [*definitions.columns(package.kind), *(f"AUX {name}" for name in package.auxiliary)]
    most = package.line("MAXBOUND").integer(1, "MAXBOUND", least=0)
    for block in blocks:
        rows = values.read_rows(block, columns, "BOUNDNAMES" in package, active.shape)
        if len(rows.cells) > most:
            raise block.begin.error(f"this period has {len(rows.cells)} rows, but MAXBOUND is {most}")
        yield rows


def _arrays(package: Package, blocks: list[Block], active: np.ndarray, multiplier: str) -> Iterator[Rows]:
    """RCH has maps, which carry on until they are given again. The others have arrays over all cells."""
    columns, on_plan = definitions.columns(package.kind), package.kind == "RCH"
    shape = active.shape[1:] if on_plan else active.shape
    held = {"IRCH": np.ones(shape), "RECHARGE": np.zeros(shape)} if on_plan else {}
    own = list(held or columns)
    # Versions of MODFLOW differ on whether a multiplier that a period leaves out is 0, or carries on.
    needed = [*([] if on_plan else columns), *([multiplier] if multiplier else [])]
    for block in blocks:
        arrays = values.arrays_in(block)
        if block.binary:
            raise block.begin.error("a binary list is not supported in a package of arrays")
        for name, array in arrays.items():
            if name not in (*own, *package.auxiliary):
                raise array.title.error(f"the array {name:.40} is not known in {package.kind} input")
            key = name if name in own else f"AUX {name}"
            held[key] = values.read_array(package.folder, array, shape, name == "IRCH")
        if missing := [name for name in needed if name not in arrays]:
            raise block.begin.error(f"every PERIOD block of this package must give {' and '.join(missing)}")
        if on_plan:
            if (wrong := (held["IRCH"] < 1) | (held["IRCH"] > len(active))).any():
                raise block.begin.error(
                    f"IRCH must be from 1 to {len(active)}, not {held['IRCH'][wrong][0]:g}"
                )
            layers = held["IRCH"].astype(np.int64) - 1
            # MODFLOW drops the recharge of a cell that IDOMAIN removes; it does not pass it down.
            used = np.take_along_axis(active, layers[None], 0)[0]
            cells = np.column_stack([layers[used], np.argwhere(used)])
        else:
            cells = np.argwhere(used := held[columns[0]] != NO_ENTRY)
            if any((held[name][used] == NO_ENTRY).any() for name in columns):
                raise block.begin.error(f"{' and '.join(columns)} must have values in the same cells")
        yield Rows(cells, {name: each[used] for name, each in held.items()}, [""] * len(cells))
