"""hpcfield init"""

import os
import shlex
import subprocess
from pathlib import Path

import click

from hpcfield.cli import options
from hpcfield.errors import InputError

STUDY = """\
# A study: random fields of ln K, steady flow through each, and particles in that flow.
# It runs as it is. Lists go (x, y, z). A key behind a # is an option: remove the # to use it.
title = "My aquifer"
seed = 1                        # the same seed gives the same fields
realizations = 20               # raise it and run again to extend the result

[units]                         # labels only: nothing is converted, so give every number in these
length = "m"
time = "d"

[grid]
cells = [200, 100]              # one, two or three axes
spacing = 0.5                   # or one for each axis; a quarter of the scale or less
# origin = [0.0, 0.0]           # the low corner

[field]                         # hpcfield fit writes this section from measurements
model = "exponential"           # or gaussian, spherical, matern, truncated_power_law, facies, ...
mean = 2.0                      # of ln K, so the geometric mean of K is exp(2) = 7.4 m/d
variance = 0.5                  # of ln K
scale = 4.0                     # the integral scale
subgrid = true                  # scales finer than a cell enter by their effect; not for facies or files
                                # fields then hold only the larger scales: leave it out for fields alone
# anisotropy = [1.0, 0.5]       # multiplies the scale along each axis
# nugget = 0.05                 # more variance, with no correlation at any distance

# [conditioning]                # makes every field honour measurements
# file = "measurements.csv"     # relative to this file
# coordinates = ["x", "y"]      # columns, by name
# value = "K"
# quantity = "conductivity"     # or log_conductivity, log10_conductivity
# error_variance = 0.01         # of ln K
# skip_missing = true           # skip the rows that have no value

# [upscaling]                   # the conductivity of blocks, for a coarser model
# block = [10, 10]              # cells in a block

[flow]                          # leave out, with [transport], for fields alone
gradient = 0.01                 # the head falls along x, between fixed heads
sides = "closed"                # or "periodic"
# wells = [{ position = [70.0, 25.0], rate = -0.2 }]    # a negative rate pumps

[transport]                     # leave out for flow alone
porosity = 0.3
particles = 1000
injection = "flux"              # in proportion to the flow, or "uniform"
source = { x = [10.0, 10.0], y = [10.0, 40.0] }         # a box, flat or not; left out, the inflow face
times = [15.0, 30.0, 60.0, 90.0, 120.0]                 # when to measure the plume
planes = [50.0, 90.0]           # x of the control planes, for breakthrough curves
pathlines = [0, 1, 2, 3, 4, 5, 6, 7]                    # the particles whose paths are kept
# dispersivity = [0.05, 0.005]  # local: longitudinal and transverse

[output]
save = ["log_conductivity", "head"]                     # large arrays; statistics are always kept
"""

MODFLOW_STUDY = """\
# A MODFLOW 6 model as an ensemble. It runs as it is. A key behind a # is an option.
title = "My MODFLOW model"
seed = 1                        # the same seed gives the same fields
realizations = 20               # raise it and run again to extend the result

[modflow]                       # gives the grid, the units and the stresses
{simulation}
[field]                         # varies ln K about the model's; leave out for the model's own K
model = "exponential"
variance = 0.25                 # of ln K. This and the scale are guesses: give those of your site
scale = {scale!r}

# [uncertain]                   # drawn anew for each realization
# "modflow.recharge_factor" = {{ uniform = [0.8, 1.2] }}

# [observations]                # x and y count from the model's south-west corner, and z is the elevation
# points = [{point}]

[output]
save = ["log_conductivity", "head"]     # large arrays; hpcfield export needs the first
"""


def _modflow_study(simulation: Path, study: Path) -> str:
    """The model is read, so that whatever it holds that cannot be used is listed at once."""
    import numpy as np
    import tomli_w

    import hpcfield

    site = hpcfield.io.read_modflow(simulation)
    cells = np.argwhere(np.ones(site.grid.shape, bool) if site.active is None else site.active)
    centre = site.grid.from_cells(cells[len(cells) // 2, ::-1] + 0.5)[0]
    path = os.path.relpath(site.files[0].parent.resolve() / site.files[0].name, study.parent.resolve())
    return MODFLOW_STUDY.format(
        simulation=tomli_w.dumps({"simulation": path}),
        scale=float(f"{max(site.grid.lengths[:2]) / 10:.1g}"),
        point=[float(f"{each:.8g}") for each in centre],
    )


@click.command()
@click.argument("study", type=options.PATH, default="study.toml")
@click.option("--modflow", type=options.PATH, metavar="MFSIM.NAM", help="Start from a MODFLOW 6 model.")
def init(study: Path, modflow: Path | None) -> None:
    """Write a commented study to start from.

    STUDY is study.toml unless it is given. An existing file is never replaced.
    """
    text = STUDY if modflow is None else _modflow_study(modflow, study)
    try:
        with study.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{study} exists already; give another name") from None
    except OSError as error:
        raise InputError(f"cannot write {study}: {error.strerror}") from None
    quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
    name, result = quoted([str(study)]), quoted([str(study.with_suffix(".nc"))])
    click.echo(f"wrote {study}; edit it, then\n  hpcfield run {name} -o {result}\n  hpcfield plot {result}")
