"""The table of kinds of run. A study that has none of these sections is a plain ensemble."""

from __future__ import annotations

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from hpcfield.errors import InputError

if TYPE_CHECKING:
    from hpcfield.study.config.schema import Study
    from hpcfield.study.kinds.base import Kind

KINDS = {
    "calibration": "hpcfield.study.kinds.calibration:Calibration",
    "precision": "hpcfield.study.kinds.precision:Precision",
    "sweep": "hpcfield.study.kinds.sweep:Sweep",
}
_PLAIN = "hpcfield.study.kinds.base:Kind"


def section_of(study: Study | Mapping[str, Any]) -> str:
    """The section that sets the kind of a study, or of its tables. Empty for a plain one."""
    tables = study if isinstance(study, Mapping) else vars(study)
    found = [name for name in KINDS if tables.get(name) is not None]
    if len(found) > 1:
        raise InputError(f"[{found[0]}] and [{found[1]}] cannot be combined; run them as separate studies")
    return found[0] if found else ""


def kind_of(study: Study | Mapping[str, Any]) -> Kind:
    kind: Kind = resolve_name(KINDS.get(section_of(study), _PLAIN))()
    return kind
