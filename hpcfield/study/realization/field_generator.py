"""The generator that one table of `[field]` asks for: that of the whole site, a layer or a zone."""

import functools
from typing import Any

import numpy as np

import hpcfield
from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.base import Generator
from hpcfield.fields.frame import Frame
from hpcfield.fields.registry import GENERATORS, generators_for
from hpcfield.fields.selection import best_in_frame, generator_class
from hpcfield.fields.zone import Zone
from hpcfield.grid import AXES, Grid
from hpcfield.labels import oriented
from hpcfield.study.config import models
from hpcfield.study.config.field import PART_KEYS, SITE_KEYS, model_dim, without_own_settings
from hpcfield.study.config.models import Table, call, keys_of, require_known
from hpcfield.study.realization.field_tables import Part, modflow_rule
from hpcfield.study.realization.stage import Setup, block_bytes
from hpcfield.study.realization.subgrid import subgrid_of

# The keys that belong to neither the model nor the generator.
_STUDY_KEYS = ("method", "subgrid", "transform", "trend", "trend_origin")
_CHOOSING_BLOCKS = 7  # for the trial embedding that decides the method
_CHECKED_CELLS = 2**22  # the most that a mere check, perhaps on a login node, reads or transforms


class UnusableField(InputError):
    """One realization's field is faulty. Raised on all the grid's ranks together."""


def is_light(setup: Setup) -> bool:
    """Whether to make no large allocation, and so to leave open the choice of a method, which needs one."""
    return setup.world is None and setup.grid.size > _CHECKED_CELLS


class PartGenerator:
    """`zone` is the result, and `table` the part's keys with the defaults and the choices filled in."""

    def __init__(self, setup: Setup, part: Part, known: np.ndarray | None) -> None:
        """`known` is the ln K of `[modflow]`, if there is one."""
        field = {key: value for key, value in part.table.items() if (key, value) != ("method", "auto")}
        placing = {key: value for key, value in without_own_settings(field).items() if key in PART_KEYS}
        follows = checks.flag("follow_layers", placing.get("follow_layers", False))
        frame = Frame(
            setup.grid, model_dim(setup.study, setup.grid, field), follows, part.layer, setup.active
        )
        self._setup, self._frame, self.rule = setup, frame, modflow_rule(without_own_settings(field), setup)
        self.choosing = _CHOOSING_BLOCKS * ("method" not in field and frame.grid.has_equal_cells)
        setup.require_memory(self.choosing * block_bytes(frame.grid))
        own = models.model_keys(field)
        named = generator_class(field["method"]) if "method" in field else None
        self.model, self.table = models.build_model(_checked(field, own, named), frame.grid.dim)
        self.subgrid = subgrid_of(setup, field, self.model, part.name)
        if self.subgrid:
            self.model, self.table = self.subgrid.resolved, self.table | {"subgrid": True}
        settings = {key: value for key, value in field.items() if key not in (*own, *_STUDY_KEYS, *placing)}
        if named:
            generator = call(named, "the method", settings, model=self.model)
        else:
            generator = self._chosen(settings, "transform" in field)
        method = field.get("method", generator.method)
        if method == "cholesky":
            from hpcfield.fields.cholesky import share_factor

            share_factor(generator, setup.loaded.setdefault(f"field {part.name}", generator))
        chosen = {key: getattr(generator, key, None) for key in keys_of(type(generator), "model")}
        self.table |= {"method": method} | {k: v for k, v in chosen.items() if models.is_plain(v)} | settings
        how = "a method chosen at the start" if is_light(setup) and self.choosing else method
        self.description = f"{self.table['model']} by {how}"
        generator = self._reshaped(generator, field)
        self.table |= {"modflow_k": self.rule} if self.rule else {}
        self.table |= {"follow_layers": True} if follows else {}
        self.table |= {"dim": frame.grid.dim} if frame.grid.dim != setup.grid.dim or "dim" in placing else {}
        check = None if method in GENERATORS else functools.partial(_verified, f"the field of {method}")
        about = known if self.rule == "vary" else None
        self.zone = Zone(part.name, generator, frame, part.cells, about, check)

    def _chosen(self, settings: Table, transformed: bool) -> Generator:
        if set(settings) - {"periodic"}:
            able = [kind for kind in generators_for(self.model) if set(settings) <= set(keys_of(kind))]
            if not able:
                raise InputError(f"no method for this model takes {', '.join(settings)}; name a method")
            kind = next((kind for kind in able if kind.__name__ == "Hybrid"), able[0])
            return call(kind, "the method", settings, model=self.model)
        frame, grid = None if is_light(self._setup) else self._frame, None
        if frame and transformed:
            from hpcfield.fields.connected import shrunk, stretch_of

            grid = shrunk(frame.grid, stretch_of(self.model))
        return best_in_frame(self.model, frame, self._wraps(settings), grid)

    def _wraps(self, settings: Table) -> Any:
        """The axes along which the flow is periodic, if the field can be so too."""
        flow, grid = self._setup.study.flow, self._frame.grid
        if "periodic" in settings or not (flow and flow.sides == "periodic"):
            return settings.get("periodic", False)
        if grid.has_equal_cells and any("periodic" in keys_of(kind) for kind in generators_for(self.model)):
            return [
                a != flow.direction and f"{a}_low" not in (flow.boundaries or {}) for a in AXES[: grid.dim]
            ]
        why = "" if grid.has_equal_cells else " on unequal cells"
        self._setup.notes.append(f"the sides are periodic, but no method draws this model periodically{why}")
        return False

    def _reshaped(self, generator: Generator, field: Table) -> Generator:
        if "transform" in field:
            generator = hpcfield.Transformed(generator, field["transform"])
            self.table["transform"] = field["transform"]
            self.description = f"{field['transform']} {self.description}"
        if "trend" in field:
            corner = self._setup.grid.origin[: self.model.dim]
            generator = hpcfield.Trended(generator, field["trend"], field.get("trend_origin", corner))
            self.table |= {"trend": list(generator.gradient), "trend_origin": list(generator.origin)}
        elif "trend_origin" in field:
            raise InputError("trend_origin needs a trend")
        return generator


def _checked(field: Table, own: list[str], named: type[Generator] | None) -> Table:
    """The model's part of the table, once every other key is known to belong to a generator."""
    if named and (shared := set(own) & set(keys_of(named, "model"))):
        raise InputError(f"{min(shared)} is a key of the model, so the method must rename its setting")
    if nested := set(without_own_settings(field)) & set(SITE_KEYS):
        raise InputError(f"{min(nested)} belongs in [field] itself, not in a layer or a zone")
    if set(field) - {*own, *_STUDY_KEYS, *PART_KEYS}:
        kinds = [named] if named else GENERATORS.values()
        settings = {key: None for kind in kinds for key in keys_of(kind, "model")}
        what = f"the {field['model']} model" + (f" by {field['method']}" if "method" in field else "")
        require_known(field, [*own, *_STUDY_KEYS, *PART_KEYS, *SITE_KEYS, *settings], what)
    return {key: value for key, value in field.items() if key in own}


def _verified(name: str, values: Any, grid: Grid) -> np.ndarray:
    with grid.comm.agree_on_errors():
        log_k = checks.real_array(name, oriented(name, values, grid))
        if log_k.shape != grid.block_shape:
            raise InputError(f"{name} must have grid.block_shape, {grid.block_shape}, not {log_k.shape}")
        if not np.isfinite(log_k).all():
            raise UnusableField(f"{name} is not finite everywhere")
    return log_k
