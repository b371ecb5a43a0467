"""From mfsim.nam to the packages of its one groundwater flow model."""

from collections import defaultdict
from pathlib import Path

from hpcfield.errors import InputError
from hpcfield.io.modflow import definitions
from hpcfield.io.modflow.blocks import Folder, Line
from hpcfield.io.modflow.package import Package, Refusals

Packages = dict[str, list[Package]]

_SINGLE = ("DIS", "NPF", "IC", "STO")
_NEEDED = ("DIS", "NPF", "IC")


def open_packages(folder: Folder, path: Path, refusals: Refusals) -> Packages:
    """The files by kind, in the order of the name file. One that cannot be opened is left out."""
    packages: Packages = defaultdict(list)
    folder.files[path] = None
    if "PACKAGES" in (block.name for block in folder.blocks(path)):
        raise InputError(f"{path} is the name file of a model; give that of its simulation, mfsim.nam")
    simulation = Package(folder, "SIMULATION", path, refusals)
    with refusals.collecting():
        packages["TDIS"].append(Package(folder, "TDIS", folder.find(simulation.line("TDIS6"), 1), refusals))
    for line in simulation.rows("EXCHANGES"):
        refusals.add(line, f"the exchange {line.keyword:.40} is not supported")
    for line in simulation.rows("SOLUTIONGROUP"):
        with refusals.collecting():
            if line.keyword == "IMS6":
                folder.blocks(folder.find(line, 1))
            elif line.keyword != "MXITER":
                raise line.error(f"the solution {line.keyword:.40} is not supported")
    if not (models := simulation.rows("MODELS")):
        refusals.append(f"{path}: the block MODELS lists no model")
    first = next((line for line in models if line.keyword == "GWF6"), None)
    for line in models:
        with refusals.collecting():
            if line is not first:
                raise line.error(f"{' '.join(line.words):.80} is not supported: only one GWF6 model is read")
            packages["GWF"].append(model := Package(folder, "GWF", folder.find(line, 1), refusals))
            _open_model(model, packages, refusals)
    return packages


def _open_model(model: Package, packages: Packages, refusals: Refusals) -> None:
    listed: list[str] = []
    for line in model.rows("PACKAGES"):
        listed.append(kind := line.keyword.removesuffix("6") if line.keyword.endswith("6") else "")
        with refusals.collecting():
            _open_package(model.folder, line, kind, listed.count(kind), packages, refusals)
    for kind in _NEEDED:
        if not any(each.startswith(kind) for each in listed):  # DISV is refused already
            refusals.append(f"{model.path}: the package {kind}6 is missing")


def _open_package(
    folder: Folder, line: Line, kind: str, number: int, packages: Packages, refusals: Refusals
) -> None:
    if kind in definitions.HARMLESS_PACKAGES:
        folder.blocks(folder.find(line, 1))
    elif kind not in (*_SINGLE, *definitions.STRESSES):
        raise line.error(f"the package {' '.join([line.keyword, *line.words[1:2]]):.80} is not supported")
    elif kind in _SINGLE and number > 1:
        raise line.error(f"a model may have only one {kind}6 package")
    else:
        name = "".join(line.words[2:3]) or f"{kind}-{number}"
        packages[kind].append(Package(folder, kind, folder.find(line, 1), refusals, name))
