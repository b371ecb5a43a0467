"""The cells of a model and what they are made of: the packages DIS, NPF, IC and STO."""

import math

import numpy as np

from hpcfield.flow.transient.storage import Storage
from hpcfield.grid import Grid
from hpcfield.io.modflow.package import Package
from hpcfield.io.modflow.values import describe, turned

MOST_CELLS = 10**8


def read_active(dis: Package) -> np.ndarray:
    """Which cells take part, in MODFLOW's order."""
    cells = dis.count("NLAY"), dis.count("NROW"), dis.count("NCOL")
    if math.prod(cells) > MOST_CELLS:
        raise dis.error(f"the model has {math.prod(cells):,} cells, but may have at most {MOST_CELLS:,}")
    if "IDOMAIN" not in dis:
        return np.ones(cells, bool)
    codes = dis.array("IDOMAIN", cells)
    if not (active := codes > 0).any():
        raise dis.error("IDOMAIN leaves no cell active")
    passing = np.zeros(cells[1:], bool)  # where water from an active cell passes down through this layer
    for layer in range(1, cells[0]):
        for column in np.argwhere(passing & active[layer])[:1]:
            raise dis.error(
                "IDOMAIN -1 is not supported between two active cells, as in "
                + describe(np.array([layer - 1, *column]))
            )
        passing = (passing | active[layer - 1]) & (codes[layer] < 0)
    return active


def read_grid(dis: Package, active: np.ndarray) -> Grid:
    widths = {name: dis.array(name, active.shape) for name in ("DELR", "DELC")}
    for name, each in widths.items():
        if not (good := np.isfinite(each) & (each > 0)).all():
            raise dis.error(
                f"{name} must be positive, but its value {good.argmin() + 1} is {each[~good][0]:g}"
            )
    surfaces = np.concatenate([dis.array("TOP", active.shape)[None], dis.array("BOTM", active.shape)])
    with np.errstate(invalid="ignore", over="ignore"):
        thickness = surfaces[:-1] - surfaces[1:]
    usable = np.isfinite(thickness) & (thickness > 0)
    dis.require(usable | ~active, thickness, "the thickness of an active cell must be positive")
    surfaces = _mended(turned(surfaces), turned(active))
    thickness = turned(np.diff(surfaces, axis=0))
    dis.require(thickness >= 0, thickness, "the space between two active cells may not be negative")
    spacing = widths["DELR"], widths["DELC"][::-1]
    return Grid(active.shape[::-1], spacing, top=surfaces[-1], bottom=surfaces[:-1])


def _mended(surfaces: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Rising surfaces. MODFLOW allows any elevation where no active cell touches, such as -9999."""
    used = np.pad(active, ((0, 1), (0, 0), (0, 0))) | np.pad(active, ((1, 0), (0, 0), (0, 0)))
    low, high = surfaces[used].min(), surfaces[used].max()
    span = high - low
    plausible = (surfaces >= low - span) & (surfaces <= high + span)
    sound = plausible.all(axis=0) & (surfaces[1:] >= surfaces[:-1]).all(axis=0)
    if sound.all():
        return surfaces
    known = np.flatnonzero(used.any(axis=(1, 2)))
    levels = [np.median(surfaces[index][used[index]]) for index in known]
    typical = np.interp(range(len(surfaces)), [-1, *known, len(surfaces)], [low - span, *levels, high + span])
    ceiling = np.minimum.accumulate(np.where(used, surfaces, np.inf)[::-1])[::-1]
    filled = np.where(used, surfaces, np.minimum(typical[:, None, None], ceiling))
    return np.where(used | sound, surfaces, np.maximum.accumulate(filled))


def read_log_k(npf: Package, active: np.ndarray) -> tuple[np.ndarray, ...]:
    """ln K along x, y and z. Axes with equal values share one array."""
    along: list[np.ndarray] = []
    for name in ("K", "K22", "K33"):
        ratio = f"{name}OVERK" in npf
        if name != "K" and name not in npf and not ratio:
            along.append(along[0])
            continue
        given = npf.array(name, active.shape)
        npf.require((np.isfinite(given) & (given > 0)) | ~active, given, f"{name} must be positive")
        log_k = turned(np.log(np.where(active, given, 1.0))) + (along[0] if ratio else 0.0)
        along.append(next((each for each in along if np.array_equal(each, log_k)), log_k))
    if "WETDRY" in npf:
        npf.array("WETDRY", active.shape)  # so that its file counts among the model's
    return tuple(along)


def read_flags(package: Package, name: str, active: np.ndarray) -> np.ndarray:
    """The active cells whose code is not 0, in MODFLOW's order."""
    return (package.array(name, active.shape) != 0) & active


def read_start(ic: Package, active: np.ndarray) -> np.ndarray:
    heads = ic.array("STRT", active.shape)
    ic.require(np.isfinite(heads) | ~active, heads, "STRT must be a number")
    return turned(np.where(active, heads, 0.0))


def read_storage(sto: Package, active: np.ndarray, needed: bool) -> Storage | None:
    """What the cells store. If no period is transient, the arrays are read but not judged."""
    arrays = {name: sto.array(name, active.shape) for name in sto.arrays}
    if not needed:
        return None
    convertible = (arrays.get("ICONVERT", 0) != 0) & active
    used = {"SS": active} | ({"SY": convertible} if convertible.any() else {})
    for name, where in used.items():
        given = arrays[name] if name in arrays else sto.array(name, active.shape)
        most, rule = (1.0, "lie from 0 to 1") if name == "SY" else (np.finfo(float).max, "be 0 or more")
        sto.require(((given >= 0) & (given <= most)) | ~where, given, f"{name} must {rule}")
        used[name] = turned(np.where(where, given, 0.0))
    return Storage(
        used["SS"],
        used.get("SY"),
        convertible=turned(convertible) if convertible.any() else False,
        coefficient="STORAGECOEFFICIENT" in sto,
        confined_only="SS_CONFINED_ONLY" in sto,
    )
