"""The protection zone of the valley's well, before and after calibration against synthetic data.

python drivers/gallery/calibrated_valley.py FOLDER          runs both ensembles, and draws FOLDER/zones.png
python drivers/gallery/calibrated_valley.py FOLDER --data   first makes valley/heads.csv and gauge.csv anew
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hpcfield as hf

STUDY = Path(__file__).with_suffix(".toml")
HIDDEN = {"calibration": None, "seed": 2, "realizations": 1}  # the aquifer that plays the truth
PIEZOMETERS, HEAD_ERROR, GAUGE_ERROR = 30, 0.03, 0.05  # the last is a share of the flow


def write_data(hidden: Path) -> None:
    """Heads in cells that are chosen at random, and the river's flow, each with noise."""
    random = np.random.default_rng(1)
    with hf.open_result(hidden) as result:
        heads, flow, wet = result["head"][0, 0], result["river_flow"][0], result["saturation"][0, 0] > 0.01
        rows, columns = random.choice(np.argwhere(wet), PIEZOMETERS, replace=False).T
        places = {"x": result["x"][:][columns].round(1), "y": result["y"][:][rows].round(1)}
    noisy = random.normal(heads[rows, columns], HEAD_ERROR).round(2)
    hf.io.write_csv(STUDY.parent / "valley" / "heads.csv", places | {"head": noisy})
    error = (GAUGE_ERROR * np.abs(flow)).round()
    gauge = {"flow": random.normal(flow, error).round(), "error": error}
    hf.io.write_csv(STUDY.parent / "valley" / "gauge.csv", gauge)


def zone(path: Path) -> tuple[hf.Grid, np.ndarray]:
    with hf.open_result(path) as result:
        return result.grid, np.where(result["active"][0], result["capture_probability"][0, -1, 0], np.nan)


def compare(folder: Path) -> None:
    """Draw both zones with the true one, and print their areas."""
    (grid, truth), figure = zone(folder / "hidden.nc"), Figure((11, 3.5), dpi=110, layout="constrained")
    hectares = np.outer(np.diff(grid.edges(1)), np.diff(grid.edges(0))) / 1e4
    centres, true = (grid.centres(0), grid.centres(1)), truth > 0.5
    piezometers = hf.io.read_coordinates(STUDY.parent / "valley" / "heads.csv", ["x", "y"])
    print(f"the true zone has {hectares[true].sum():.1f} ha")
    for name, axes in zip(("before", "after"), figure.subplots(1, 2, sharey=True), strict=True):
        chance = zone(folder / f"{name}.nc")[1]
        wide, sure, held = (
            hectares[c].sum() for c in (chance >= 0.05, chance >= 0.95, true & (chance >= 0.05))
        )
        print(f"{name}: {wide:.1f} ha at 5 %, {sure:.1f} ha at 95 %; {held:.1f} ha of the true zone at 5 %")
        image = axes.pcolormesh(grid.edges(0), grid.edges(1), chance, cmap="Blues", vmin=0, vmax=1)
        axes.contour(*centres, chance, [0.05], colors="black", linestyles=":", linewidths=1.2)
        axes.contour(*centres, truth, [0.5], colors="#d55e00", linewidths=1.8)
        axes.set(title=f"{name.capitalize()} calibration", xlabel="x (m)", aspect=1, facecolor="0.8")
    axes.plot(*piezometers.T, "^", color="white", mec="black", ms=5, label="measured head")
    axes.plot([], [], ":", color="black", label="5 % line")
    axes.plot([], [], color="#d55e00", label="true zone")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.axes[0].set_ylabel("y (m)")
    figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.03, 1)), label="probability of capture")
    figure.savefig(folder / "zones.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", action="store_true")
    given = parser.parse_args()
    hf.run_study(STUDY, given.folder / "hidden.nc", changes=HIDDEN | {"output.save": ["head", "saturation"]})
    if given.data:
        write_data(given.folder / "hidden.nc")
    hf.run_study(STUDY, given.folder / "before.nc", changes={"calibration": None})
    hf.run_study(STUDY, given.folder / "after.nc")
    compare(given.folder)
