"""A small MODFLOW 6 model written by hand, and a way to compare sites."""

import dataclasses

import numpy as np

import hpcfield as hf


def blocks(**contents):
    """`period_2="…"` is the block PERIOD 2. A semicolon ends a line."""
    return "".join(
        f"BEGIN {name.replace('_', ' ')}\n{text.replace(';', chr(10))}\nEND {name.split('_')[0]}\n"
        for name, text in contents.items()
    ).upper()


K = "1 2 3;4 5 6;7 8 9;10 11 12"
# Two layers of two rows and three columns. The cell (1, 1, 3) is inactive.
FILES = {
    "mfsim.nam": blocks(
        options="", timing="TDIS6 TDIS", models="GWF6 NAM M", exchanges="", solutiongroup_1="IMS6 IMS M"
    ),
    "IMS": blocks(options="COMPLEXITY SIMPLE"),
    "TDIS": blocks(options="TIME_UNITS DAYS", dimensions="NPER 3", perioddata="1 1 1;6 2 2;4 1 1"),
    "NAM": blocks(
        options="",
        packages=";".join(
            f"{kind}6 {kind}"
            for kind in ["DIS", "NPF", "IC", "STO", "CHD", "GHB", "RIV", "DRN", "WEL", "RCH"]
        ),
    ),
    "DIS": blocks(
        options="LENGTH_UNITS METERS",
        dimensions="NLAY 2;NROW 2;NCOL 3",
        griddata="DELR;INTERNAL;10 20 40;DELC;INTERNAL;5 15;TOP;INTERNAL;20 21 22;23 24 25;"
        "BOTM LAYERED;CONSTANT 10;CONSTANT 0;IDOMAIN;INTERNAL;1 1 0;1 1 1;1 1 1;1 1 1",
    ),
    "NPF": blocks(options="", griddata=f"ICELLTYPE;CONSTANT 0;K;INTERNAL;{K}"),
    "IC": blocks(options="", griddata="STRT;CONSTANT 18"),
    "STO": blocks(
        options="",
        griddata="ICONVERT;CONSTANT 0;SS;CONSTANT 0.001;SY;CONSTANT 0.25",
        period_1="STEADY-STATE",
        period_2="TRANSIENT",
    ),
    "CHD": blocks(options="", dimensions="MAXBOUND 1", period_1="1 1 1 18"),
    "GHB": blocks(options="", dimensions="MAXBOUND 1", period_1="2 2 3 17 4"),
    "RIV": blocks(options="", dimensions="MAXBOUND 2", period_1="1 2 1 19 8 16;1 2 2 18.5 6 15"),
    "DRN": blocks(options="", dimensions="MAXBOUND 1", period_1="1 1 2 17.5 2"),
    "WEL": blocks(options="", dimensions="MAXBOUND 2", period_2="2 1 2 -30", period_3=""),
    "RCH": blocks(options="READASARRAYS", period_1="RECHARGE;INTERNAL;0.5 0.25 0.125;1 2 4"),
}


def write(folder, *edits, **files):
    """The model with other files, or with edits (file, old text, new text). Returns its name file."""
    contents = FILES | files
    for name, old, new in edits:
        old, new = old.replace(";", "\n"), new.replace(";", "\n")
        assert old in contents[name], (name, old)
        contents[name] = contents[name].replace(old, new, 1)
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "mfsim.nam"


def read(folder, *edits, **files):
    return hf.io.read_modflow(write(folder, *edits, **files))


def option(name, text):
    return name, "BEGIN OPTIONS", f"BEGIN OPTIONS;{text}"


def package(line):
    return "NAM", "END PACKAGES", f"{line};END PACKAGES"


def in_force(site, name):
    """A stress in each period."""
    found = [site.options[name]]
    for period in site.periods[1:]:
        found.append(found[-1] if getattr(period, name) is None else getattr(period, name))
    return found


def contents(value):
    """All of a site but its files, as plain data to 12 digits."""
    if isinstance(value, hf.Grid):
        return contents([value.edges(0), value.edges(1), value.surfaces])
    if dataclasses.is_dataclass(value):
        return {name: contents(each) for name, each in vars(value).items() if name != "files"}
    if isinstance(value, dict):
        return {name: contents(each) for name, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(contents, value))
    return value.upper() if isinstance(value, str) else value if value is None else float(f"{value:.12g}")
