"""Whatever the reader cannot honour is refused, by its name and file."""

import re
import struct
import sys

import pytest

import hpcfield as hf
from hpcfield.io.modflow import definitions
from tests.io.modflow.models import FILES, K, blocks, option, package, read, write
from tests.support import ROOT

flopy = pytest.importorskip("flopy")

# All that MODFLOW 6 defines for these files and that could change the heads.
REFUSED = {
    "SIMULATION": "",
    "TDIS": "ATS6",
    "GWF": "NETCDF",
    "DIS": "",
    "NPF": "ALTERNATIVE_CELL_AVERAGING THICKSTRT VARIABLECV PERCHED REWET XT3D HIGHEST_CELL_SATURATION TVK6 "
    "DEV_NO_NEWTON DEV_OMEGA ANGLE1 ANGLE2 ANGLE3",
    "IC": "",
    "STO": "TVS6 DEV_ORIGINAL_SPECIFIC_STORAGE DEV_OLDSTORAGEFORMULATION",
    "CHD": "TS6 DEV_NO_NEWTON",
    "GHB": "TS6 MOVER",
    "RIV": "TS6 MOVER",
    "DRN": "TS6 MOVER AUXDEPTHNAME DEV_CUBIC_SCALING",
    "WEL": "TS6 MOVER FLOW_REDUCTION_LENGTH AUTO_FLOW_REDUCE_AUXNAME",
    "RCH": "TS6 TAS6",
}


def defined(kind):
    """The first word of each line that MODFLOW allows in a keyed block, with that block."""
    forms = [kind, f"{kind}A" if kind == "RCH" else f"{kind}G"] if kind in definitions.STRESSES else [kind]
    for items in map(definitions.items, forms):
        records = [item.type.split()[1:] for item in items.values() if item.type.startswith("RECORD")]
        inner = {word for record in records for word in record[1:]}
        for name, item in items.items():
            keyed = item.block in ("OPTIONS", "DIMENSIONS", "GRIDDATA", "TIMING")
            if keyed and name not in inner and not item.type.startswith("RECORD"):
                yield item.block, name


@pytest.mark.parametrize("kind", REFUSED)
def test_every_defined_keyword_is_accepted_or_refused_by_name_and_is_in_the_manual(tmp_path, kind):
    manual = (ROOT / "docs" / "reference" / "modflow.md").read_text()
    file = {"SIMULATION": "mfsim.nam", "GWF": "NAM"}.get(kind, kind)
    for block, name in defined(kind):
        assert re.search(rf"\b{name}\b", manual) or name.startswith(("DEV_", "PRINT_", "SAVE_", "EXPORT_"))
        assert bool(definitions.refusal(kind, block, name)) == (name in REFUSED[kind].split()), name
        if name in REFUSED[kind].split():
            text = f"BEGIN {block};{name.lower()}" + ";CONSTANT 0" * (block == "GRIDDATA")
            with pytest.raises(hf.InputError, match=rf"\n  {file}, line \d+: {name} .*is not supported"):
                read(tmp_path, (file, f"BEGIN {block}", text))


def _k(text, **files):
    return [("NPF", f"K;INTERNAL;{K}", text)], files


def _edit(*edit, **files):
    return [edit], files


_CONVERTIBLE = "NPF", "ICELLTYPE;CONSTANT 0", "ICELLTYPE;CONSTANT 1"
_THREE_LAYERS = blocks(
    dimensions="NLAY 3;NROW 2;NCOL 3",
    griddata="DELR;CONSTANT 1;DELC;CONSTANT 1;TOP;CONSTANT 9;BOTM LAYERED;CONSTANT 5;CONSTANT 4;CONSTANT 0;"
    "IDOMAIN;INTERNAL;7*1 0 10*1",
)
FAULTS = {
    "NAM, line 15: the package EVT6 a.evt is not supported": _edit(*package("EVT6 a.evt")),
    "the package DISV6 DIS is not supported$": _edit("NAM", "DIS6", "DISV6"),
    "the package NPF NPF is not": _edit("NAM", "NPF6", "NPF"),
    "only one NPF6": _edit(*package("NPF6 NPF")),
    "NAM: the package IC6 is missing": _edit("NAM", "IC6 IC", ""),
    "GWF6 NAM N is not supported: only one": _edit("mfsim.nam", "END MODELS", "GWF6 NAM N;END MODELS"),
    "GWT6 t.nam t is not supported": _edit("mfsim.nam", "BEGIN MODELS", "BEGIN MODELS;GWT6 t.nam t"),
    "lists no model": _edit("mfsim.nam", "GWF6 NAM M", ""),
    "the exchange GWF6-GWT6": _edit("mfsim.nam", "END EXCHANGES", "GWF6-GWT6 e M t;END EXCHANGES"),
    "the solution EMS6": _edit("mfsim.nam", "IMS6", "EMS6"),
    "NPF, line 2: FAST is not known in the OPTIONS block": _edit(*option("NPF", "fast")),
    "WETDRY is not known in the OPTIONS": _edit(*option("NPF", "WETDRY")),
    "XT3D is not supported after SAVE_FLOWS": _edit(*option("NPF", "SAVE_FLOWS XT3D")),
    "KH is not known in the GRIDDATA": _k("K;CONSTANT 1;KH;CONSTANT 2"),
    "the block TABLES is not known": ([], {"IC": FILES["IC"] + blocks(tables="")}),
    "the block GRIDDATA is given twice": ([], {"IC": FILES["IC"] + blocks(griddata="STRT;CONSTANT 1")}),
    "K is given twice": _k("K;CONSTANT 1;K;CONSTANT 2"),
    "NLAY is given twice": _edit("DIS", "NLAY 2", "NLAY 2;NLAY 1"),
    "PERIOD 2 follows PERIOD 2": _edit("WEL", "PERIOD 3", "PERIOD 2"),
    "'BEGN PERIOD 3' is outside the blocks": _edit("WEL", "BEGIN PERIOD 3", "BEGN PERIOD 3"),
    "no END GRIDDATA": _edit("NPF", "END GRIDDATA", ""),
    "NAM, line 11: .*gone does not exist": _edit("NAM", "RIV6 RIV", "RIV6 gone"),
    "k.txt does not exist": _k("K;OPEN/CLOSE k.txt"),
    "could mean KK or Kk": _k("K;OPEN/CLOSE kk", KK="12*1", Kk="12*2"),
    "K needs 12 values, but has 11$": _k("K;INTERNAL;11*1"),
    "K needs 12 values, but has 13 in k": _k("K;OPEN/CLOSE k", k="1 " * 13),
    "K needs 12 values, but has 24": _k("K;INTERNAL;" + "1,5 " * 12),
    "more than a value for each": _k("K;INTERNAL;999999999999*1"),
    "NPF, line 11: '1x' is not a number": _k("K;INTERNAL;1 1;;1x 9*1"),
    "K needs 2 of the lines": _k("K LAYERED;CONSTANT 1"),
    "K needs 1 of the lines": _k("K;CONSTANT 1;CONSTANT 2"),
    "no values may follow CONSTANT": _k("K;CONSTANT 1;2"),
    "'2.0' is not supported here; give FACTOR": _k(f"K;INTERNAL 2.0 (FREE);{K}"),
    "NETCDF is not supported for K": _k("K NETCDF"),
    "no single precision": _k(
        "K;OPEN/CLOSE k (BINARY)", k=struct.pack("<2i2f16s3i12f", 1, 1, 1, 1, b"K", 12, 1, 1, *[1] * 12)
    ),
    "NPF: K must be positive, but is 0 in layer 1, row 2, column 1": _k("K;INTERNAL;1 1 1 0 8*1"),
    "K must be positive, but is nan": _k("K;INTERNAL;nan 11*1"),
    "the array K33 is missing": _edit(*option("NPF", "K33OVERK")),
    "IDOMAIN must hold whole numbers": _edit("DIS", "1 1 0", "1 1 0.5"),
    "leaves no cell active": _edit("DIS", "1 1 0;1 1 1;1 1 1;1 1 1", "12*0"),
    "IDOMAIN -1 .* layer 2, row 1, column 2": _edit("DIS", "1 0 10", "1 -1 10", DIS=_THREE_LAYERS),
    "space between two active cells": _edit("DIS", "CONSTANT 4", "INTERNAL;4 6 4*4", DIS=_THREE_LAYERS),
    "thickness .* is -1 in layer 1, row 1, column 1": _edit("DIS", "20 21", "9 21"),
    "DELC must be positive": _edit("DIS", "5 15", "5 0"),
    "may have at most 100,000,000": _edit("DIS", "NROW 2", "NROW 2000000000"),
    "LENGTH_UNITS must be one of": _edit("DIS", "METERS", "MILES"),
    "NPER is 4, but PERIODDATA has 3": _edit("TDIS", "NPER 3", "NPER 4"),
    "TDIS, line 9: a period's length": _edit("TDIS", "6 2 2", "0 2 2"),
    "STEADY-STATE or TRANSIENT, not STEADY": _edit("STO", "STEADY-STATE", "STEADY"),
    "SS must be 0 or more": _edit("STO", "0.001", "-1"),
    "RIV, line 8: RBOT is missing": _edit("RIV", "19 8 16", "19 8"),
    "STAGE must be a number, not 'flood'": _edit("RIV", "19 8", "flood 8"),
    "AUX C is missing": _edit(*option("GHB", "AUXILIARY C")),
    "AUXMULTNAME M is not among": _edit(*option("GHB", "AUXMULTNAME M")),
    "stage below the river's bottom": _edit("RIV", "19 8 16", "15 8 16"),
    "negative conductance": _edit("DRN", "17.5 2", "17.5 -2"),
    r"no cell \(0, 1, 2\)": _edit("WEL", "2 1 2", "0 1 2"),
    "layer 1, row 1, column 3 is inactive": _edit("WEL", "2 1 2", "1 1 3"),
    "2 rows, but MAXBOUND is 1": _edit("RIV", "MAXBOUND 2", "MAXBOUND 1"),
    "is fixed twice": _edit(*package("CHD6 CHD")),
    "not a binary list": _edit("WEL", "2 1 2 -30", "OPEN/CLOSE w (BINARY)", w=bytes(16)),
    "TIMEARRAYSERIES RAIN is not supported": _edit(
        "RCH", "RECHARGE;INTERNAL;0.5 0.25 0.125;1 2 4", "RECHARGE TIMEARRAYSERIES rain"
    ),
    "the array RAIN is not known": _edit("RCH", "RECHARGE;", "RAIN;"),
    "IRCH must be from 1 to 2": _edit("RCH", "RECHARGE;", "IRCH;CONSTANT 0;RECHARGE;"),
    "must give M": _edit(*option("RCH", "AUXILIARY M;AUXMULTNAME M")),
    "FIXED_CELL must be in all or none": (
        [_CONVERTIBLE, package("RCH6 R"), option("RCH", "FIXED_CELL")],
        {"R": FILES["RCH"]},
    ),
    "all WEL packages have the same": (
        [_CONVERTIBLE, package("WEL6 W"), option("WEL", "AUTO_FLOW_REDUCE 0.1")],
        {"W": FILES["WEL"]},
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(tmp_path, message):
    edits, files = FAULTS[message]
    with pytest.raises(hf.InputError, match=message):
        read(tmp_path, *edits, **files)


def test_all_faults_are_listed_at_once(tmp_path):
    edits = [option("NPF", "XT3D;REWET WETFCT 1"), package("SFR6 s;LAK6 l"), option("TDIS", "ATS6 FILEIN a")]
    edits += [
        option("RIV", "TS6 FILEIN t"),
        ("RIV", "19 8", "flood 8"),
        ("GHB", "17 4", "17"),
        ("IC", "18", "x"),
    ]
    with pytest.raises(hf.InputError) as caught:
        read(tmp_path, *edits)
    lines = str(caught.value).splitlines()[1:]
    names = "ATS6", "XT3D", "REWET", "TS6", "SFR6", "LAK6", "STRT", "COND"
    assert [name in line for name, line in zip(names, lines, strict=True)] == [True] * 8


@pytest.mark.slow
def test_a_damaged_file_gives_no_other_error(tmp_path):
    write(tmp_path)
    for name, text in FILES.items():
        lines = text.splitlines()
        for index, line in enumerate(lines):
            for damaged in {"", line.rpartition(" ")[0]}:
                (tmp_path / name).write_text("\n".join([*lines[:index], damaged, *lines[index + 1 :]]))
                try:
                    assert hf.io.read_modflow(tmp_path).grid.cells == (3, 2, 2)
                except hf.InputError as error:
                    assert "mfsim.nam" in str(error)
        (tmp_path / name).write_text(text)


def test_other_name_files_are_explained(tmp_path):
    write(tmp_path, old="LIST 2 a.lst\nBAS6 13 a.bas\n")
    with pytest.raises(hf.InputError, match=r"give that of its simulation, mfsim\.nam"):
        hf.io.read_modflow(tmp_path / "NAM")
    with pytest.raises(hf.InputError, match="outside the blocks of MODFLOW 6 input"):
        hf.io.read_modflow(tmp_path / "old")


def test_without_flopy_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "flopy", None)
    definitions.items.cache_clear()
    with pytest.raises(hf.InputError, match=r"^a MODFLOW model .* pip install 'hpcfield\[modflow\]'$"):
        read(tmp_path)
