"""A MODFLOW 6 simulation as a Site."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.site import Site
from hpcfield.flow.transient.periods import Period, checked_periods
from hpcfield.flow.transient.storage import Storage
from hpcfield.flow.water_table import WaterTable
from hpcfield.io.modflow import cells, definitions, units
from hpcfield.io.modflow.blocks import Folder
from hpcfield.io.modflow.entries import read_entries
from hpcfield.io.modflow.package import Package, Refusals
from hpcfield.io.modflow.sealed import without_sealed
from hpcfield.io.modflow.simulation import Packages, open_packages
from hpcfield.io.modflow.stresses import KEYWORDS, ByPeriod, Cells, has_fixed_recharge, stresses_of
from hpcfield.io.modflow.timing import read_periods
from hpcfield.io.modflow.values import turned
from hpcfield.io.text.decode import PathLike
from hpcfield.parallel.mpi.communicator import Communicator


def read_modflow(path: PathLike, comm: Any = None) -> Site:
    """Read a MODFLOW 6 simulation of one groundwater flow model. It needs FloPy, the extra ``modflow``.

    The packages DIS, NPF, STO, IC, TDIS, CHD, GHB, RIV, DRN, WEL and RCH are read. Any other package or
    option that could change the heads is refused. x and y count from the south-west corner, along the rows
    and columns, and z is the elevation. So the model's first layer and first row are the last of an array.

    Parameters
    ----------
    path : str or path
        The simulation's name file, ``mfsim.nam``, or the folder that holds it.
    comm : communicator, optional
        Ranks among which to split the grid. All of them call this function, and the first reads the files.

    Returns
    -------
    Site
        The grid, the conductivity and the stresses. `Site.solve` gives the flow.

    Raises
    ------
    InputError
        With a list of all that cannot be used, each by its name, file and line.

    Examples
    --------
    >>> site = hf.io.read_modflow("valley/mfsim.nam")  # doctest: +SKIP
    >>> site.solve().head.shape  # doctest: +SKIP
    (3, 24, 35)
    """
    site: Site = Communicator.of(comm).share(lambda: read_model(path)[0])
    return site.with_comm(comm)


def read_model(path: PathLike) -> tuple[Site, Package]:
    """The whole site, and the NPF package that its conductivity came from."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a path must be text, not {path!r}")
    path = Path(path).absolute()
    path = path / "mfsim.nam" if os.path.isdir(path) else path  # noqa: PTH112
    definitions.items("SIMULATION")  # without FloPy, say so once
    folder, refusals = Folder(path.parent), Refusals()
    packages = open_packages(folder, path, refusals)
    # Each part is tried even if another has failed, so that all faults are listed.
    parts: dict[str, Any] = {}
    options: dict[str, Any] = {}
    periods: list[Period] = []
    for tdis in packages["TDIS"]:
        with refusals.collecting():
            parts["time_unit"] = tdis.unit("TIME_UNITS", units.TIMES)
            periods = read_periods(tdis, next(iter(packages["STO"]), None))
    stresses: dict[str, ByPeriod] = {}
    for dis in packages["DIS"]:
        with refusals.collecting():
            parts["length_unit"] = dis.unit("LENGTH_UNITS", units.LENGTHS)
            parts.update(origin=(dis.number("XORIGIN"), dis.number("YORIGIN")), rotation=dis.number("ANGROT"))
        with refusals.collecting():
            model = _read_cells(packages, periods, parts, options, refusals)
            stresses = _read_stresses(packages, model, len(periods), options, refusals)
    refusals.raise_any(path)
    if (storage := parts.get("storage")) and _stores_nothing(storage):
        parts["storage"], periods = None, [replace(period, steady=True) for period in periods]
    if parts["active"] is not None and any(period.steady for period in periods):
        parts["active"] = without_sealed(model, stresses)
    options |= {keyword: by_period[0] for keyword, by_period in stresses.items()}
    if len(periods) > 1 or not periods[0].steady:
        parts["periods"] = checked_periods([_stressed(*each, stresses) for each in enumerate(periods)])
    elif "water_table" not in options:
        del options["initial_head"]  # it cannot change the answer, and may be far from it
    return Site(options=options, files=tuple(folder.files), **parts), packages["NPF"][0]


def _stores_nothing(storage: Storage) -> bool:
    """Then each step of a transient period has the equations of a steady one."""
    capacities = storage.specific_storage, storage.specific_yield
    return not any(np.any(each) for each in capacities if each is not None)


def _stressed(number: int, period: Period, stresses: dict[str, ByPeriod]) -> Period:
    """The site's options hold the stresses of the first period."""
    changes = {name: each[number] for name, each in stresses.items() if number and number in each}
    return replace(period, **changes)


def _read_cells(
    packages: Packages,
    periods: list[Period],
    parts: dict[str, Any],
    options: dict[str, Any],
    refusals: Refusals,
) -> Cells:
    """Add to the site's parts and to the solver's options all that does not change with time."""
    active = cells.read_active(dis := packages["DIS"][0])
    parts.update(grid=cells.read_grid(dis, active), active=None if active.all() else turned(active))
    convertible, newton = np.zeros_like(active), "NEWTON" in packages["GWF"][0]
    for npf in packages["NPF"]:
        with refusals.collecting():
            parts["log_k"] = cells.read_log_k(npf, active)
        with refusals.collecting():
            if (convertible := cells.read_flags(npf, "ICELLTYPE", active)).any():
                form = "newton" if newton else "standard"
                options["water_table"] = WaterTable(turned(convertible), form, _reduction(packages["WEL"]))
    for ic in packages["IC"]:
        with refusals.collecting():
            options["initial_head"] = cells.read_start(ic, active)
    for sto in packages["STO"]:
        with refusals.collecting():
            parts["storage"] = cells.read_storage(sto, active, not all(each.steady for each in periods))
    return Cells(parts["grid"], active, convertible & (not newton))


def _reduction(wells: list[Package]) -> float | None:
    """AUTO_FLOW_REDUCE as MODFLOW takes it: 0.1 for a value that is not positive, and at most 1."""
    keyword = "AUTO_FLOW_REDUCE"
    shares = [min(max(each.number(keyword), 0.0) or 0.1, 1.0) if keyword in each else None for each in wells]
    if len(set(shares)) > 1:
        line = next(each for each in wells if keyword in each).line(keyword)
        raise line.error(f"{keyword} is supported only if all WEL packages have the same")
    return shares[0] if shares else None


def _read_stresses(
    packages: Packages, model: Cells, count: int, options: dict[str, Any], refusals: Refusals
) -> dict[str, ByPeriod]:
    stresses = {}
    for kind, keyword in KEYWORDS.items():
        entries = {}
        for package in packages[kind]:
            if "TS6" in package.refused or "TAS6" in package.refused:
                continue  # its names of series would each be reported as no number
            with refusals.collecting():
                entries[package] = read_entries(package, model.active, count)
        if entries:
            with refusals.collecting():
                stresses[keyword] = stresses_of(kind, entries, model)
                if kind == "RCH" and has_fixed_recharge(entries, model) and "water_table" in options:
                    options["water_table"] = replace(options["water_table"], fixed_recharge=True)
    return stresses
