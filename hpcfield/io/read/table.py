"""Measurements, places and other columns of numbers from text tables and workbooks."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError, InputWarning
from hpcfield.io.read.columns import Column, Columns, choose, listed, open_table
from hpcfield.io.read.coordinates import missing_coordinates, report_doubtful_codes, upwards
from hpcfield.io.read.quantity import QUANTITIES, is_missing, log_conductivity, refuse
from hpcfield.io.text import match_names
from hpcfield.io.text.decode import PathLike
from hpcfield.io.text.dialect import Table

_SKIP = "fill it in, or set skip_missing to skip such rows"


@dataclass(frozen=True, eq=False)
class Measurements:
    """Conductivities measured at points, as `read_points` gives them.

    Attributes
    ----------
    points : ndarray
        The places, of shape (n, dim), in the file's unit of length.
    values : ndarray
        ln K at each point.
    error_variance : ndarray
        The variance of each value's error in ln K; 0 for an exact value.
    skipped : int
        How many rows were left out because of ``skip_missing``.
    """

    points: np.ndarray
    values: np.ndarray
    error_variance: np.ndarray
    skipped: int = 0


def read_table(
    path: PathLike,
    columns: Sequence[Column] | None = None,
    *,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_missing: bool = False,
) -> np.ndarray:
    """Read columns of numbers from a table, as they are written.

    Parameters
    ----------
    path : str or path
        A text table or an .xlsx workbook; it may be compressed with gzip.
    columns : list of str or int, optional
        Names, or positions from 1; by default all columns. A file with no header and just as many columns
        as there are names is taken in their order.
    format : {"csv", "gslib", "xlsx"}, optional
        ``"csv"`` stands for text with any delimiter. By default the format is found from the file.
    delimiter : str, optional
        A tab, ``";"``, ``"|"``, ``","``, or ``" "`` for runs of blanks. By default it is found from the file.
    decimal : {".", ","}, optional
        The decimal mark, needed only for numbers such as ``1,234`` that can be read in two ways.
    encoding : str, optional
        The encoding of the text, as for `read_text`.
    sheet : str, optional
        The sheet of a workbook. By default it is the only one that has the columns.
    skip_missing : bool, default False
        Leave out the rows that have a gap or a missing-value code in a chosen column, with an
        ``InputWarning`` that counts them. By default a gap is refused.

    Returns
    -------
    ndarray
        The numbers, of shape (rows, columns).

    Examples
    --------
    >>> hf.io.write_csv("heads.csv", {"time": [1, 2], "head": [9.5, 9.25]})
    >>> hf.io.read_table("heads.csv", ["head"]).tolist()
    [[9.5], [9.25]]
    """
    wanted = [] if columns is None else listed("columns", columns)
    table = open_table(path, wanted, format, delimiter, encoding, sheet)
    found = choose(path, table, _in_order(table, wanted), decimal)
    gaps = is_missing if checks.flag("skip_missing", skip_missing) else np.isnan
    return complete_rows(found, gaps(found.values), skip_missing).values


def read_coordinates(
    path: PathLike,
    columns: Sequence[Column],
    *,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_missing: bool = False,
    depth: bool | None = None,
) -> np.ndarray:
    """Read places from a table. Unlike `read_table`, it knows depths and refuses missing-value codes.

    Parameters
    ----------
    path : str or path
        A text table or an .xlsx workbook; it may be compressed with gzip.
    columns : list of str or int
        The columns of (x, y, z), by name or by position from 1. A file with no header and just as many
        columns as there are names is taken in their order.
    format : {"csv", "gslib", "xlsx"}, optional
        ``"csv"`` stands for text with any delimiter. By default the format is found from the file.
    delimiter : str, optional
        A tab, ``";"``, ``"|"``, ``","``, or ``" "`` for runs of blanks. By default it is found from the file.
    decimal : {".", ","}, optional
        The decimal mark, needed only for numbers such as ``1,234`` that can be read in two ways.
    encoding : str, optional
        The encoding of the text, as for `read_text`.
    sheet : str, optional
        The sheet of a workbook. By default it is the only one that has the columns.
    skip_missing : bool, default False
        Leave out the rows that have a gap or a missing-value code in a chosen column, with an
        ``InputWarning`` that counts them. By default a gap is refused.
    depth : bool, optional
        True if the last coordinate is a depth, which becomes z = −depth; False to take it as written. By
        default a column that is named as a depth is taken for one, with an ``InputWarning``.

    Returns
    -------
    ndarray
        The places, of shape (n, dim), with z upwards.

    Examples
    --------
    >>> hf.io.write_csv("screens.csv", {"x": [10], "y": [20], "depth": [4.5]})
    >>> hf.io.read_coordinates("screens.csv", ["x", "y", "depth"], depth=True).tolist()
    [[10.0, 20.0, -4.5]]
    """
    wanted = listed("columns", columns)
    table = open_table(path, wanted, format, delimiter, encoding, sheet)
    found = choose(path, table, _in_order(table, wanted), decimal)
    found = complete_rows(found, missing_coordinates(found, len(wanted)), skip_missing)
    report_doubtful_codes(found, len(wanted))
    return upwards(found, len(wanted), depth)


def read_points(
    path: PathLike,
    *,
    coordinates: Sequence[Column],
    value: Column,
    quantity: str,
    error_variance: Column | float | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_missing: bool = False,
    depth: bool | None = None,
) -> Measurements:
    """Read measured conductivities, in the order of the file, repeated locations included.

    Parameters
    ----------
    path : str or path
        A text table or an .xlsx workbook; it may be compressed with gzip.
    coordinates : list of str or int
        The columns of (x, y, z), by name or by position from 1.
    value : str or int
        The column of measurements.
    quantity : {"conductivity", "log_conductivity", "log10_conductivity"}
        What that column holds. Its unit is kept.
    error_variance : str or float, optional
        The variance of the error in ln K: the name of a column, or one number for all rows. By default 0.
    format : {"csv", "gslib", "xlsx"}, optional
        ``"csv"`` stands for text with any delimiter. By default the format is found from the file.
    delimiter : str, optional
        A tab, ``";"``, ``"|"``, ``","``, or ``" "`` for runs of blanks. By default it is found from the file.
    decimal : {".", ","}, optional
        The decimal mark, needed only for numbers such as ``1,234`` that can be read in two ways.
    encoding : str, optional
        The encoding of the text, as for `read_text`.
    sheet : str, optional
        The sheet of a workbook. By default it is the only one that has the columns.
    skip_missing : bool, default False
        Leave out the rows that have a gap or a missing-value code in a chosen column, with an
        ``InputWarning`` that counts them. By default a gap is refused.
    depth : bool, optional
        True if the last coordinate is a depth, which becomes z = −depth; False to take it as written. By
        default a column that is named as a depth is taken for one, with an ``InputWarning``.

    Returns
    -------
    Measurements
        The points and their ln K.

    Examples
    --------
    >>> hf.io.write_csv("wells.csv", {"well": ["A"], "x": [10], "y": [20], "K": [1.0]})
    >>> wells = hf.io.read_points("wells.csv", coordinates=["x", "y"], value="K", quantity="conductivity")
    >>> wells.points.tolist(), wells.values.tolist()
    ([[10.0, 20.0]], [0.0])
    """
    checks.choice("quantity", quantity, QUANTITIES)
    axes = listed("coordinates", coordinates)
    if (dim := len(axes)) > 3:
        raise InputError(f"coordinates must list 1, 2 or 3 columns, not {coordinates!r}")
    wanted = listed("value", [*axes, value, *([error_variance] if isinstance(error_variance, str) else [])])
    every = choose(path, open_table(path, wanted, format, delimiter, encoding, sheet), wanted, decimal)
    gaps = np.hstack([missing_coordinates(every, dim), is_missing(every.values[:, dim:])])
    found = complete_rows(every, gaps, skip_missing)
    if isinstance(error_variance, str):
        errors = found.values[:, -1].copy()
        refuse(errors < 0, errors, found.place(-1), "a variance cannot be negative, as {} is")
    else:
        shared = 0.0 if error_variance is None else checks.non_negative("error_variance", error_variance)
        errors = np.full(len(found.lines), shared)
    values = log_conductivity(found.values[:, dim].copy(), quantity, found.place(dim))
    report_doubtful_codes(found, dim)
    report_unlabelled_summary(found)
    return Measurements(upwards(found, dim, depth), values, errors, len(every.lines) - len(found.lines))


def read_located(
    path: PathLike, where: Sequence[Column], values: Sequence[Column], **options: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places in some columns, the numbers in others, and the line of each row. No row may have a gap."""
    wanted, dim = listed("columns", [*where, *values]), len(where)
    found = choose(path, _opened(path, wanted, options), wanted, options.get("decimal"))
    gaps = np.hstack([missing_coordinates(found, dim), is_missing(found.values[:, dim:])])
    complete_rows(found, gaps, False, "fill it in, or delete the row")
    report_doubtful_codes(found, dim)
    report_unlabelled_summary(found)
    return upwards(found, dim, None), found.values[:, dim:], found.lines


def has_heights(path: PathLike, options: Mapping[str, Any]) -> bool:
    """Whether a table of x and y has a column z too. `options` are those of `read_table`."""
    table = _opened(path, ["x", "y"], options)
    return bool(match_names.matches("z", table.header.cells)) if table.header else table.width > 2


def _opened(path: PathLike, wanted: Sequence[Column], options: Mapping[str, Any]) -> Table:
    return open_table(path, wanted, *map(options.get, ("format", "delimiter", "encoding", "sheet")))


def _in_order(table: Table, wanted: list[Column]) -> list[Column]:
    unnamed = table.header is None and len(wanted) == table.width and all(isinstance(n, str) for n in wanted)
    return list(range(1, table.width + 1)) if unnamed or not wanted else wanted


def complete_rows(found: Columns, gaps: np.ndarray, skip_missing: bool, advice: str = _SKIP) -> Columns:
    """The rows without gaps. Others are refused, or skipped and counted."""
    skip, lacking = checks.flag("skip_missing", skip_missing), gaps.any(axis=1)
    if not lacking.any():
        return found
    row, column = np.argwhere(gaps)[0]
    if not skip:
        code = found.values[row, column]
        cause = "the value is missing" if np.isnan(code) else f"{code:g} is a code for a missing value"
        raise InputError(f"{found.place(column)(row)}: {cause}; {advice}")
    names = " or ".join(name for index, name in enumerate(found.names) if gaps[:, index].any())
    if lacking.all():
        raise InputError(f"{found.path}: every row is without {names}")
    count = f"{lacking.sum()} row{'s' * int(lacking.sum() > 1)}"
    message = f"{found.path}: {count} without {names} skipped, the first on line {found.lines[row]}"
    warnings.warn(message, InputWarning, stacklevel=3)
    return Columns(found.path, found.values[~lacking], found.names, found.lines[~lacking])


def report_unlabelled_summary(found: Columns) -> None:
    """A last row may be a sum or a mean without saying so. It may also be a true measurement, so it stays."""
    above, last = found.values[:-1], found.values[-1]
    if len(above) < 3 or np.ptp(above[:, -1]) == 0:
        return
    for name, statistic in (("sum", above.sum(axis=0)), ("mean", above.mean(axis=0))):
        if (np.abs(last - statistic) <= 0.003 * np.ptp(above, axis=0)).all():
            message = f"{found.path}, line {found.lines[-1]}: this row is the {name} of those above it"
            warnings.warn(f"{message}; delete it if it is no measurement", InputWarning, stacklevel=3)
