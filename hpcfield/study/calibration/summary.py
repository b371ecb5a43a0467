"""What `info` and `export` say of a calibration."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.grid import AXES
from hpcfield.io.result.export import target_in
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import CONVERGED
from hpcfield.io.write.csv_table import write_csv
from hpcfield.parallel.decomposition.partition import slab_boxes
from hpcfield.study.calibration.folder import WorkFolder
from hpcfield.study.calibration.variables import DATUM, QUANTITIES, ROUGHNESS, STEP, WARNINGS
from hpcfield.study.checkpoint.advice import how_to_resume, ranges
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.results.varied_keys import variable_of

NOUNS = ("head", "drawdown", "river flow")  # in the order of QUANTITIES
_MOST_ROWS = 5
_WIDTH = 110


def typical(misfit: np.ndarray) -> float:
    """The median over the members that have one of their root mean square miss, in errors."""
    known = misfit[~np.isnan(misfit)]
    return float(np.sqrt(np.median(known))) if known.size else np.nan


def simulated(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The values before and after calibration, (member, datum), of the members that have them."""
    before, after = (result[name][:] for name in ("prior_simulated_value", "simulated_value"))
    return before[~np.isnan(before[:, 0])], after[~np.isnan(after[:, 0])]


def roughness_line(roughness: float) -> str:
    return f"the variance of ln K between neighbouring cells is {roughness:.2f} times the prior's; 1 is right"


def _mean_and_deviation(values: np.ndarray) -> tuple[Any, Any]:
    gap = np.full(values.shape[1:], np.nan)
    return values.mean(axis=0) if len(values) else gap, values.std(axis=0, ddof=1) if len(values) > 1 else gap


def _steps(result: Result) -> dict[str, np.ndarray]:
    misfit = result["calibration_misfit"][:]
    return {
        "step": result[STEP][:],
        "members": np.count_nonzero(~np.isnan(misfit), axis=0),
        "typical_miss": np.array([typical(column) for column in misfit.T]),
        "inflation": result["calibration_inflation"][:],
        "localisation": result["calibration_localisation"][:],
    }


def _step_lines(result: Result) -> Iterator[str]:
    steps = _steps(result)
    yield "step  members  miss in errors  then"
    for step, members, miss, inflation, weight in zip(*steps.values(), strict=True):
        then = "a correction" if np.isnan(inflation) else f"an update with inflation {inflation:.3g}"
        then += "" if np.isnan(weight) else f", localised to {100 * weight:.0f} %"
        yield f"{step:4d}  {members:7d}  {miss:14.3g}  {'the end' if step == steps['step'][-1] else then}"


def _row(result: Result, datum: int) -> str:
    names = result.attributes["calibration_files"].splitlines()
    return f"{names[result['datum_table'][datum]]} line {result['datum_line'][datum]}"


def _fit_lines(result: Result) -> Iterator[str]:
    measured, errors, quantity = (result[f"datum_{name}"][:] for name in ("value", "error", "quantity"))
    (before, spread_before), (after, spread) = map(_mean_and_deviation, simulated(result))
    for code in np.unique(quantity):
        rows = quantity == code
        was, now = (np.sqrt(np.mean((mean - measured)[rows] ** 2)) for mean in (before, after))
        counted = f"{rows.sum()} {NOUNS[code]}{'s' * int(rows.sum() > 1)}"
        yield f"{counted}: the ensemble mean misses by {was:.3g} before, and by {now:.3g} after"
    yield "the worst fits, as mean and standard deviation of the members:"
    for datum in np.argsort(-np.abs(after - measured) / errors, kind="stable")[:_MOST_ROWS]:
        yield (
            f"  {_row(result, datum)}: measured {measured[datum]:.6g} ({errors[datum]:.2g}), before "
            f"{before[datum]:.6g} ({spread_before[datum]:.2g}), "
            f"after {after[datum]:.6g} ({spread[datum]:.2g})"
        )


def _variance_line(result: Result, name: str, label: str) -> Iterator[str]:
    """Over the active cells that varied in the prior."""
    if f"prior_{name}_variance" not in result or f"{name}_variance" not in result:
        return
    prior, calibrated, dim = result[f"prior_{name}_variance"], result[f"{name}_variance"], result.grid.dim
    totals, least, cell = np.zeros(2), np.inf, np.zeros(dim)
    for box in slab_boxes(prior.shape):
        before, after = prior[box], calibrated[box]
        used = (before > 1e-6 * np.nanmax(before, initial=0.0)) & np.isfinite(after)
        if "active" in result:
            used &= result["active"][box[-dim:]] > 0
        totals += before.sum(where=used), after.sum(where=used)
        shares = np.divide(after, before, out=np.full(used.shape, np.inf), where=used)
        if shares.min() < least:
            corner = [part.start for part in box]
            least, cell = shares.min(), np.add(np.unravel_index(shares.argmin(), used.shape), corner)[-dim:]
    if totals[0] > 0:
        centre = result.grid.from_cells(cell[::-1] + 0.5)[0][: 2 if result.grid.cells[2:] == (1,) else 3]
        place = ", ".join(f"{axis} = {value:.8g}" for axis, value in zip(AXES, centre, strict=False))
        yield (
            f"variance of {label}: {100 * totals[1] / totals[0]:.3g} % of the prior's; it fell most "
            f"at {place}, to {100 * least:.2g} %"
        )


def _key_lines(result: Result) -> Iterator[str]:
    converged = result[CONVERGED][:] == 1
    for key in result.study.get("uncertain", ()):
        if (name := variable_of("prior_uncertain", key)) in result:
            both = result[name][:], result[variable_of("uncertain", key)][:][converged]
            was, now = ("{:.4g} ({:.2g})".format(*_mean_and_deviation(values)) for values in both)
            yield f"{key}, mean (standard deviation): {was} before, {now} after"


def describe(result: Result) -> list[str]:
    """The lines that follow those of a plain ensemble."""
    lines = [*_step_lines(result), *_fit_lines(result), *_key_lines(result)]
    lines += [*_variance_line(result, "log_conductivity", "ln K"), *_variance_line(result, "head", "head")]
    if ROUGHNESS in result.attributes:
        lines.append(roughness_line(result.attributes[ROUGHNESS]))
    if (dropped := result.realizations[result["dropped_step"][:] >= 0]).size:
        lines.append(f"dropped, since a solve failed: {dropped.size} member(s): {ranges(dropped)}")
    lines.append("calibrated members are not independent, so each ± above may be too small")
    for warning in result.attributes[WARNINGS].splitlines():
        lines += textwrap.wrap(f"WARNING: {warning}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [f"calibrated against {len(result[DATUM])} data:", *(f"  {line}" for line in lines)]


def describe_steps(store: Store) -> list[str]:
    """How far the steps of an unfinished run have come. Nothing once calibrated members are saved."""
    manifest, folder = store.manifest(), WorkFolder(store)
    if not manifest or store.inventory(None).sources:
        return []
    solved, count = list(folder.solved()), manifest["study"]["realizations"]
    lines = [
        f"step {number}: {facts['members']} members miss the data by {facts['misfit']:.3g} errors"
        for number, facts in enumerate(solved)
    ]
    if not (solved and solved[-1]["last"]):
        done = len(folder.step(len(solved)).inventory(None).realizations)
        lines.append(f"step {len(solved)}: {done} of {solved[-1]['members'] if solved else count} are solved")
    lines += how_to_resume(store, [range(count)], 1)
    return [f"{store.output}: the calibration is not finished", *(f"  {line}" for line in lines)]


def export(result: Result, folder: Path) -> Iterator[Path]:
    """A table with a row for each datum, and one with a row for each step."""
    columns = {
        name.removeprefix("datum_"): result[name][:] for name in result.names if name.startswith(DATUM)
    }
    files = np.array(result.attributes["calibration_files"].splitlines())
    columns |= {"table": files[columns["table"]], "quantity": np.array(QUANTITIES)[columns["quantity"]]}
    if "river" in columns:
        columns["river"] = np.ma.masked_less(columns["river"], 0)
    for when, values in zip(("prior", "calibrated"), simulated(result), strict=True):
        columns[f"{when}_mean"], columns[f"{when}_deviation"] = _mean_and_deviation(values)
    for name, table in (("calibration_data", columns), ("calibration_steps", _steps(result))):
        write_csv(path := target_in(folder, f"{name}.csv"), table)
        yield path
