"""A few lines on a result, or on a run that is live or broken."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcfield.analysis.ensemble import mean_and_error, windows
from hpcfield.errors import InputError
from hpcfield.io.result.geometry import is_site
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import CONVERGED, MEMBER
from hpcfield.study.checkpoint.advice import about_failures, ranges, shortfall
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.kinds.table import kind_of
from hpcfield.study.results.averaged import averaged_names, entries, gaps, is_timed, place_labels
from hpcfield.study.results.cell_size import cell_size_rows
from hpcfield.study.results.dispersivity import Dispersivity, is_flux_weighted, last_dispersivity
from hpcfield.study.results.dry_cells import dry_rows
from hpcfield.study.results.explained import explained_rows
from hpcfield.study.results.risk import cut_zones, receptor_results
from hpcfield.study.results.scalars import median_arrivals

_MOST_ENTRIES = 8


def plus_minus(mean: float, error: float) -> str:
    """A mean, to the second digit of its standard error."""
    if not (error > 0 and math.isfinite(mean)):
        return f"{mean:.7g}"
    digits = math.floor(math.log10(max(abs(mean), error))) - math.floor(math.log10(error)) + 2
    return f"{mean:#.{min(digits, 9)}g}".rstrip(".") + f" ± {error:#.2g}".rstrip(".")


def _statistics(result: Result) -> Iterator[tuple[str, str]]:
    converged = result["converged"][:] == 1

    def row(label: str, name: str, values: Any = None) -> Iterator[tuple[str, str]]:
        if name in result:
            mean, error = mean_and_error([result[name][:][converged] if values is None else values])
            if not np.isnan(mean):
                units = getattr(result[name], "units", "1")
                yield label, plus_minus(float(mean), float(error)) + ("" if units == "1" else f" {units}")

    if "field" not in result.study:
        for name in (name for name in result.names if name not in (MEMBER, CONVERGED)):
            shape = result[name].shape[1:]
            yield from [(name, f"an array of {' × '.join(map(str, shape))}")] if shape else row(name, name)
        return
    yield from row("mean of ln K", "field_mean")
    resolved = "resolved " * ("subgrid_variance" in result.attributes)
    yield from row(f"{resolved}variance of ln K in the grid", "field_variance")
    yield from row("effective conductivity", "effective_conductivity")
    yield from row("the same, of the blocks", "coarse_effective_conductivity")
    if "iterations" in result and converged.any():
        iterations, balance = result["iterations"][:][converged], result["mass_balance_error"][:][converged]
        yield "flow solver", f"at most {iterations.max()} iterations, balance within {balance.max():.1e}"
    yield from dry_rows(result)
    if "status" in result and converged.any():
        yield "particles", _endings(result["status"])
    for label, all_medians in median_arrivals(result):
        medians = all_medians[converged]
        if np.isfinite(medians).all():
            yield from row(label, "arrival_time", medians)
        else:
            yield label, f"none: in {np.isinf(medians).sum()} realization(s) half the particles never cross"
    if "dispersion_complete" in result and converged.any():
        yield from _dispersion(result)
    for name, _, label, values in receptor_results(result) if converged.any() else ():
        yield from row(label, name, values[converged])
    yield from cut_zones(result)
    for name in averaged_names(result.study, result):
        yield from _averages(result, name)


def _averages(result: Result, name: str) -> Iterator[tuple[str, str]]:
    mean, error = result[f"{name}_mean"][...], result[f"{name}_standard_error"][...]
    listed, units = list(entries(result, name)), getattr(result[name], "units", "")
    for index, label in listed[:_MOST_ENTRIES]:
        yield (
            label,
            "none" if np.isnan(mean[index]) else f"{plus_minus(mean[index], error[index])} {units}".rstrip(),
        )
    if len(listed) > _MOST_ENTRIES:
        yield "…", f"and {len(listed) - _MOST_ENTRIES} more in {name}_mean"
    if name == "observed_drawdown" and is_timed(result, name) and np.isfinite(mean).any():
        time, point = index = divmod(int(np.nanargmax(mean)), mean.shape[1])
        where = f"at {place_labels(result, name)[point]}, t = {result['flow_time'][time]:.10g}"
        yield (
            "largest mean drawdown",
            f"{plus_minus(mean[index], error[index])} {units}".rstrip() + f" {where}",
        )
    if remark := gaps(result, name):
        yield name, remark


def _endings(status: Any) -> str:
    counts = sum(np.bincount(status[window].ravel() + 1, minlength=128)[1:] for window in windows(status))
    shares = np.asarray(counts) / np.sum(counts)
    named = zip(status.flag_values, status.flag_meanings.split(), strict=True)
    return ", ".join(f"{100 * shares[value]:.6g} % {name}" for value, name in named if shares[value])


def _dispersion(result: Result) -> Iterator[tuple[str, str]]:
    times, whole = result["time"][:], int(result["dispersion_complete"][:].sum())
    axis = int(np.argmax(np.abs(result["mean_distance"][max(whole - 1, 0)])))  # the way that the plume goes
    for kind in ("effective", "ensemble") if whole else ():
        mean, error = (result[f"{kind}_dispersion{end}"] for end in ("", "_standard_error"))
        if not np.isnan(mean[whole - 1, axis]):
            text = f"{plus_minus(mean[whole - 1, axis], error[whole - 1, axis])} {getattr(mean, 'units', '')}"
            yield f"{kind} dispersion along {'xyz'[axis]} at t = {times[whole - 1]:.10g}", text.rstrip()
    if found := last_dispersivity(result):
        yield _dispersivity(result, found)
    if whole < len(times):
        yield "plume moments", f"biased from t = {times[whole]:.10g} on, since particles have left"


def _dispersivity(result: Result, found: Dispersivity) -> tuple[str, str]:
    study, length = result.study, f" {result.study.get('units', {}).get('length', '')}".rstrip()
    text = f"{plus_minus(found.value, found.error)}{length} after {found.distance:.4g}{length} of travel"
    text += ", released by flux" * is_flux_weighted(study)
    text += ", in a flow that is not uniform" * (
        is_site(result) or any(study["flow"].get(key) for key in ("wells", "recharge"))
    )
    text += ", with the spread from [uncertain]" * ("uncertain" in study and found.kind == "ensemble")
    return f"{found.kind} dispersivity along {'xyz'[found.axis]}", text


def _subject(result: Result) -> str:
    if (field := result.study.get("field")) is None:
        return "of a function"
    if "file" in field or not field:
        medium = "fields from a file" if field else "the model's own conductivity"
    elif "layers" in field or "zones" in field:
        medium = f"a model for each {'zone' if 'zones' in field else 'layer'}"
    else:
        medium = f"{field['model']} by {field['method']}"
    return f"on {' × '.join(map(str, result.grid.cells))} cells, {medium}"


def describe_result(result: Result) -> list[str]:
    return kind_of(result.study).describe(result)


def describe_ensemble(result: Result) -> list[str]:
    study, count = result.study, len(result.realizations)
    held = f"{count}" if count == study["realizations"] else f"{count} of {study['realizations']}"
    lines = [f"{result.path}: {held} realization{'s' * (held != '1')} {_subject(result)}"]
    rows = list(_statistics(result))
    rows += cell_size_rows(result.attributes)
    if result.attributes.get("covariance_error", 0) > 1e-9:
        rows.append(("covariance error", f"{result.attributes['covariance_error']:.1e} of the variance"))
    rows += explained_rows(result)
    if (failed := result.realizations[result["converged"][:] == 0]).size:
        rows.append(
            ("FAILED OR NOT CONVERGED, and left out", f"{failed.size} realization(s): {ranges(failed)}")
        )
    width = max((len(label) for label, _ in rows), default=0)
    lines += [f"  {label:<{width}}  {text}" for label, text in rows]
    if failed.size:
        lines += [f"    {line}" for line in about_failures(study, result.failures, failed.size)]
    return lines + (["  (± is one standard error of the ensemble mean)"] if count > 1 else [])


def describe(store: Store) -> list[str]:
    """The statistics of the result, if there is one, and the progress of whatever is not merged into it."""
    manifest, lines = store.manifest(), []
    if manifest is None:
        raise InputError(f"{store.output} does not exist, and no run of it has started")
    if store.output.exists():
        with Result(store.output) as result:
            lines = describe_result(result)
    return lines + kind_of(manifest["study"]).progress(store)


def describe_progress(store: Store) -> list[str]:
    manifest, lines = store.manifest(), []
    assert manifest
    inventory = store.inventory(manifest)
    missing = shortfall(store, manifest, inventory)
    if missing or set(inventory.sources) - {store.output}:
        count = manifest["study"]["realizations"]
        lines.append(f"{store.output}: {len(inventory.realizations)} of {count} realizations are finished")
        lines += [f"  {line}" for line in missing or ["they wait for hpcfield merge"]]
        if failed := inventory.failed:
            lines.append(f"  failed or not converged: {ranges(failed)}")
            lines += [
                f"    {line}" for line in about_failures(manifest["study"], inventory.reasons, len(failed))
            ]
    return lines
