"""What a MODFLOW 6 model becomes, however it is spelled."""

import math
import struct

import numpy as np
import pytest

import hpcfield as hf
from tests.io.modflow.models import FILES, K, blocks, contents, in_force, option, package, read
from tests.support import DATA

flopy = pytest.importorskip("flopy")
SITES = DATA / "modflow_sites"


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return read(tmp_path_factory.mktemp("plain"))


def binary(values, kind="d", counts=None):
    header = struct.pack("<2i2d16s3i", 1, 1, 1.0, 1.0, b"ARRAY".rjust(16), *(counts or (len(values), 1, 1)))
    return header + struct.pack(f"<{len(values)}{kind}", *values)


def test_y_and_z_rise_from_the_south_west_corner(plain):
    assert plain.grid.edges(0).tolist() == [0, 10, 30, 70]
    assert plain.grid.edges(1).tolist() == [0, 15, 20]
    assert plain.grid.surfaces[:, 0].tolist() == [[0, 0, 0], [10, 10, 10], [23, 24, 25]]
    assert np.argwhere(~plain.active).tolist() == [[1, 1, 2]]
    assert np.exp(plain.log_k[0]) == pytest.approx(
        np.array([[[10, 11, 12], [7, 8, 9]], [[4, 5, 6], [1, 2, 1]]])
    )
    assert plain.log_k[0] is plain.log_k[1] is plain.log_k[2]
    assert (plain.length_unit, plain.time_unit) == ("m", "d")
    assert sorted(path.name for path in plain.files) == sorted(FILES)


def test_stresses_and_periods(plain):
    assert contents(plain.options["fixed_heads"]) == [{"cells": [[0, 1, 1]], "head": [18], "name": "CHD-1"}]
    assert contents(plain.options["general_heads"][0]) == {
        "cells": [[2, 0, 0]], "head": [17], "conductance": [4], "name": "GHB-1"
    }  # fmt: skip
    assert contents(plain.options["rivers"][0]) == {
        "cells": [[0, 0, 1], [1, 0, 1]], "stage": [19, 18.5], "conductance": [8, 6], "bottom": [16, 15],
        "name": "RIV-1",
    }  # fmt: skip
    assert contents(plain.options["drains"][0]) == {
        "cells": [[1, 1, 1]], "elevation": [17.5], "conductance": [2], "name": "DRN-1"
    }  # fmt: skip
    assert plain.options["recharge"].tolist() == [[1, 2, 4], [0.5, 0.25, 0]]  # none passes an inactive cell
    assert in_force(plain, "wells") == [(hf.Well((20, 17.5, 5), rate),) for rate in (0, -30, 0)]
    timing = [(each.length, each.steps, each.growth, each.steady) for each in plain.periods]
    assert timing == [(1, 1, 1, True), (6, 2, 2, False), (4, 1, 1, False)]
    assert plain.storage.specific_storage[plain.active].tolist() == [0.001] * 11


def _k(text, **files):
    return [("NPF", f"K;INTERNAL;{K}", text)], files


def _file(name, **more):
    return [], {name: blocks(**more)}


_HALVES = " ".join(str(value / 2) for value in range(1, 13))
_NONE = "3e30 " * 5
_RIVER_ROWS = "1 2 1 19 8 16;1 2 2 18.5 6 15"
SPELLINGS = {
    "factor": _k(f"k;internal iprn 3 factor 2.0D0;{_HALVES}"),
    "factor of zero": _k(f"K;INTERNAL FACTOR 0;{K}"),
    "layered": _k("K LAYERED;INTERNAL;1 2 3 4 5 6;OPEN/CLOSE k2 FACTOR 0.5", k2="14 16 18\n20 22 24"),
    "fortran": _k("K;INTERNAL;1d0, 0.2D+01,3.;1*4 +5 .6e1 # row 2;;! layer 2;7\t8 9 10 11 12"),
    "commas alone": _k("K;OPEN/CLOSE k", k="1,2\n3,4\n5,6\n7,8\n9,10\n11,12\n"),
    "windows path": _k(r"K;OPEN/CLOSE '.\ARRAYS\My K.TXT'", **{"arrays/my k.txt": K.replace(";", "\r\n")}),
    "binary": _k("K;OPEN/CLOSE k FACTOR 2 (BINARY) IPRN 1", k=binary(np.arange(1, 13) / 2)),
    "binary by layer": _k(
        "K;OPEN/CLOSE k (binary)", k=binary(range(1, 7), counts=(3, 2, 1)) + binary(range(7, 13))
    ),
    "binary codes": (
        [("DIS", "INTERNAL;1 1 0;1 1 1;1 1 1;1 1 1", "OPEN/CLOSE i (BINARY)")],
        {"i": binary([7, 7, 0, *[2] * 9], "i")},
    ),
    "junk K": _k("K;INTERNAL;1 2 -999 4 5 6 7 8 9 10 11 12"),
    "missing K": _k("K;INTERNAL;1 2;nan 4 5 6 7 8 9 10 11 12"),
    "equal K22": _k(f"K22;INTERNAL;{K};K;INTERNAL;{K};WETDRY;CONSTANT 1"),
    "ratio of one": ([option("NPF", "K33OVERK"), ("NPF", "ICELLTYPE", "K33;CONSTANT 1;ICELLTYPE")], {}),
    "idle pass-through": ([("DIS", "1 1 0", "1 1 -1")], {}),
    "lower case": ([], {name: text.lower() for name, text in FILES.items()}),
    "windows text": (
        [],
        {name: "\ufeff# é\r\n" + text.replace("\n", "\r\n") for name, text in FILES.items()},
    ),
    "remarks": (
        [("TDIS", "6 2 2", "// two;6.0, 2, 2.0  PERLEN NSTP"), ("DIS", "NLAY 2", "NLAY 2 ! it's two")],
        {},
    ),
    "list in a file": (
        [("RIV", _RIVER_ROWS, "OPEN/CLOSE r")],
        {"r": "# k i j\n1,2,1,1.9d1,8,16\n1 2 2 18.5 6 15 x"},
    ),
    "binary list": (
        [("RIV", _RIVER_ROWS, "OPEN/CLOSE r (BINARY)")],
        {"r": struct.pack("<3i3d3i3d", 1, 2, 1, 19, 8, 16, 1, 2, 2, 18.5, 6, 15)},
    ),
    "options in a file": ([("DIS", "LENGTH_UNITS METERS", "OPEN/CLOSE o")], {"o": "LENGTH_UNITS meters"}),
    "multiplied river": _file(
        "RIV",
        options="AUX A;AUXILIARY B;AUXMULTNAME B",
        dimensions="MAXBOUND 9",
        period_1="1 2 1 19 4 16 7 2;1 2 2 18.5 2 15 7 3",
    ),
    "multiplied head": _file(
        "CHD", options="AUXILIARY HEAD;AUXMULTNAME HEAD", dimensions="MAXBOUND 1", period_1="1 1 1 9 2"
    ),
    "multiplied drain": _file(
        "DRN",
        options="AUXILIARY M;AUXMULTNAME M;BOUNDNAMES",
        dimensions="MAXBOUND 1",
        period_1="1 1 2 17.5 4 0.5 DITCH",
    ),
    "multiplied recharge": _file(
        "RCH",
        options="READASARRAYS;AUXILIARY A B;AUXMULTNAME A;FIXED_CELL",
        period_1="IRCH;CONSTANT 1;RECHARGE;CONSTANT 0.125;B;CONSTANT 9;A;INTERNAL;4 2 1 8 16 32",
    ),
    "listed recharge": _file(
        "RCH", dimensions="MAXBOUND 6", period_1="1 1 1 0.5;1 1 2 0.25;1 2 1 1;1 2 2 2;1 2 3 1;1 2 3 3"
    ),
    "two recharges": (
        [package("RCH6 MORE"), ("RCH", "1 2 4", "1 2 3")],
        {"MORE": blocks(dimensions="MAXBOUND 1", period_1="1 2 3 1")},
    ),
    "wells as arrays": _file(
        "WEL",
        options="READARRAYGRID",
        period_2=f"Q;INTERNAL;{_NONE} 2*3e30 -30 4*3E+30",
        period_3="Q;CONSTANT 3e30",
    ),
    "general heads as arrays": _file(
        "GHB",
        options="READARRAYGRID",
        period_1=f"BHEAD;INTERNAL;11*3e30 17;COND LAYERED;CONSTANT 3e30;INTERNAL;{_NONE} 4",
    ),
    "a period past the end": (
        [("WEL", "BEGIN PERIOD 3", "BEGIN PERIOD 3;END PERIOD;BEGIN PERIOD 9;1 1 2 -5")],
        {},
    ),
    "harmless": (
        [
            option("mfsim.nam", "CONTINUE;MEMORY_PRINT_OPTION all"),
            option("TDIS", "START_DATE_TIME 2001-01-01"),
            option("NAM", "NEWTON UNDER_RELAXATION;LIST a.lst;SAVE_FLOWS"),
            option("DIS", "NOGRB;CRS 'EPSG 1'"),
            option("RIV", "OBS6 FILEIN obs;PRINT_INPUT"),
            package("OBS6 obs;OC6 oc"),
        ],
        {
            "obs": "BEGIN CONTINUOUS FILEOUT a.csv\nh HEAD 1 1 1\nEND CONTINUOUS",
            "oc": blocks(period_1="SAVE HEAD ALL"),
        },
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_equivalent_spellings_give_the_same_site(plain, tmp_path, name):
    edits, files = SPELLINGS[name]
    site = read(tmp_path, *edits, **files)
    assert contents(site) == contents(plain)
    assert set(site.files) == {tmp_path / file for file in FILES | files}


@pytest.mark.parametrize("junk", ["-9999", "1e30", "nan", "3"])
def test_elevations_that_no_active_cell_touches_may_be_junk(plain, tmp_path, junk):
    site = read(tmp_path, ("DIS", "20 21 22", f"20 21 {junk}"))
    expected = plain.grid.surfaces.copy()
    expected[2, 1, 2] = 23  # the median of the top
    assert site.grid.surfaces.tolist() == expected.tolist()


@pytest.mark.slow
def test_any_junk_leaves_the_active_cells_as_they_are(tmp_path):
    random = np.random.default_rng(5)
    for _ in range(30):
        active = random.random((4, 2, 3)) < random.uniform(0.1, 0.9)
        active[random.integers(4), 0, 0] = True
        true = 50 - np.cumsum(random.uniform(1, 9, (5, 2, 3)), axis=0)
        used = np.pad(active, ((0, 1), (0, 0), (0, 0))) | np.pad(active, ((1, 0), (0, 0), (0, 0)))
        given = np.where(used, true, random.choice([0, 30, -1e30, np.nan, 999], true.shape))
        arrays = {"TOP": given[0], "BOTM": given[1:], "IDOMAIN": active * 1}
        text = "".join(f";{n};INTERNAL;{' '.join(map(str, each.ravel()))}" for n, each in arrays.items())
        site = read(
            tmp_path,
            NAM=blocks(packages="DIS6 DIS;NPF6 NPF;IC6 IC"),
            NPF=blocks(griddata="ICELLTYPE;CONSTANT 0;K;CONSTANT 1"),
            DIS=blocks(dimensions="NLAY 4;NROW 2;NCOL 3", griddata=f"DELR;CONSTANT 1;DELC;CONSTANT 1{text}"),
        )
        surfaces = site.grid.surfaces[::-1, ::-1]
        assert surfaces[used].tolist() == true[used].tolist()
        assert np.abs(surfaces).max() < 150


def test_anisotropy_as_values_or_as_ratios(plain, tmp_path):
    more = "NPF", "ICELLTYPE", "K22;CONSTANT 0.5;K33;CONSTANT 0.1;ICELLTYPE"
    values = read(tmp_path, more).log_k
    ratios = read(tmp_path, more, option("NPF", "K22OVERK;K33OVERK")).log_k
    for axis, number in ((1, 0.5), (2, 0.1)):
        assert values[axis][plain.active] == pytest.approx(math.log(number))
        assert (ratios[axis] - plain.log_k[0])[plain.active] == pytest.approx(math.log(number))


def test_wells_keep_their_numbers_in_all_periods(tmp_path):
    site = read(
        tmp_path,
        package("WEL6 MORE"),
        WEL=blocks(
            dimensions="MAXBOUND 3", period_2="2 1 2 -1;2 1 1 -2", period_3="2 1 1 -3;2 2 3 4;2 1 1 -5"
        ),
        MORE=blocks(
            options="BOUNDNAMES",
            dimensions="MAXBOUND 2",
            period_1="2 1 2 -6 A;2 1 2 -7 B",
            period_3="2 1 2 -8 B",
        ),
    )
    wells = in_force(site, "wells")
    rates = [[0, 0, 0, 0, -6, -7], [-1, -2, 0, 0, -6, -7], [0, -3, 4, -5, 0, -8]]
    assert [[well.rate for well in each] for each in wells] == rates
    assert [[well.position[0] for well in each] for each in wells] == [[20, 5, 50, 5, 20, 20]] * 3


def test_boundnames_name_the_rivers_in_all_periods(tmp_path):
    rows = "1 2 1 19 8 16 'Upper #1'\n1 2 2 18 6 15\n1 2 3 17 5 14 'UPPER #1'"
    text = blocks(
        options="BOUNDNAMES", dimensions="MAXBOUND 3", period_1="ROWS", period_3="1 2 2 18 7 15 007"
    )
    site = read(tmp_path, ("NAM", "RIV6 RIV", "RIV6 RIV rest"), RIV=text.replace("ROWS", rows))
    found = [
        [(river.name, river.conductance.tolist()) for river in each] for each in in_force(site, "rivers")
    ]
    assert found[0] == found[1] == [("Upper #1", [8, 5]), ("rest", [6]), ("007", [])]
    assert found[2] == [("Upper #1", []), ("rest", []), ("007", [7])]


def test_arrays_of_recharge_start_late_and_carry_on(tmp_path):
    text = blocks(
        options="READASARRAYS", period_2="IRCH;INTERNAL;1 1 2 1 1 1;RECHARGE;CONSTANT 3", period_3="",
        period_4="RECHARGE;CONSTANT 5", period_5="IRCH;CONSTANT 1",
    )  # fmt: skip
    site = read(tmp_path, RCH=text, TDIS=blocks(dimensions="NPER 5", perioddata="1 1 1;" * 5))
    corners = [(each[0, 0], each[1, 2]) for each in in_force(site, "recharge")]
    assert corners == [(0, 0), (3, 3), (3, 3), (5, 5), (5, 0)]


def test_recharge_beneath_an_active_cell_enters_that_cell(tmp_path):
    text = blocks(dimensions="MAXBOUND 3", period_1="1 2 1 1;2 2 1 2;2 2 1 4", period_3="2 1 3 8")
    site = read(tmp_path, RCH=text)
    first, _, last = in_force(site, "recharge")
    assert first[:, 0, 0].tolist() == [6, 1] and first.sum() == 7 and last.shape == (2, 3)
    np.testing.assert_allclose(site.solve().budget["recharge"][:, 0], [7 * 150] * 3 + [8 * 200])
    site = read(tmp_path, ("RCH", "RECHARGE;", "IRCH;CONSTANT 2;RECHARGE;"))
    assert site.options["recharge"].tolist() == [[[1, 2, 4], [0.5, 0.25, 0.125]], [[0] * 3] * 2]


@pytest.mark.parametrize("fixed", [False, True])
def test_fixed_cell_loses_the_recharge_of_dry_cells(tmp_path, fixed):
    edits = [("NPF", "ICELLTYPE;CONSTANT 0", "ICELLTYPE;CONSTANT 1"), ("IC", "18", "8")]
    edits += [("CHD", "1 1 1 18", "2 1 1 8"), ("GHB", "17 4", "8 4"), *[option("RCH", "FIXED_CELL")] * fixed]
    site = read(tmp_path, *edits, RCH=blocks(options="READASARRAYS", period_1="RECHARGE;CONSTANT 0.001"))
    flow = hf.solve_flow(site.grid, site.log_k, active=site.active, **site.options)
    assert np.isnan(flow.head[1]).all()
    assert flow.budget["recharge"][0] == pytest.approx(0 if fixed else 0.001 * (70 * 15 + 20 * 5))


def test_transient_periods_that_store_nothing_are_steady(tmp_path):
    site = read(tmp_path, ("STO", "CONSTANT 0.001", "CONSTANT 0"))
    assert contents(site) == contents(read(tmp_path, ("NAM", "STO6 STO", "")))
    site = read(tmp_path, ("STO", "CONSTANT 0.001", "CONSTANT 0"), ("STO", "CONSTANT 0;", "CONSTANT 1;"))
    assert not site.periods[1].steady  # specific yield alone


def test_cells_that_are_cut_off_from_every_stress_become_inactive(tmp_path):
    def model(top_row, *edits, rain="0"):
        domain = "DIS", "1 1 0;1 1 1;1 1 1;1 1 1", f"{top_row};1 1 0;1 1 0;1 1 1"
        recharge = "RCH", "0.25 0.125", f"0.25 {rain}"
        return read(tmp_path, domain, recharge, ("NAM", "DRN6 DRN", ""), *edits)

    with pytest.warns(hf.InputWarning, match=r"layer 1, row 1, column 3 is cut off.*\(1 such"):
        site = model("1 0 1")
    np.testing.assert_array_equal(site.solve().head, model("1 0 0").solve().head)
    for stressed in model("1 0 1", rain="1"), model("1 0 1", ("WEL", "2 1 2", "1 1 3")):
        with pytest.raises(hf.InputError, match="disconnected"):
            stressed.solve()
    assert model("1 0 1", ("STO", "STEADY-STATE", "TRANSIENT")).active[1, 1, 2]  # storage holds its head


def test_periods_are_steady_without_sto_and_transient_until_it_says_otherwise(tmp_path):
    site = read(tmp_path, ("NAM", "STO6 STO", ""))
    assert ([each.steady for each in site.periods], site.storage) == ([True] * 3, None)
    site = read(
        tmp_path, ("STO", "BEGIN PERIOD 1;STEADY-STATE;END PERIOD", ""), ("STO", "TRANSIENT", "STEADY-STATE")
    )
    assert [each.steady for each in site.periods] == [False, True, True]
    assert read(tmp_path, TDIS=blocks(dimensions="NPER 1", perioddata="0 500 1.5")).periods == ()


def test_water_table_storage_and_place(tmp_path):
    edits = [
        ("NPF", "ICELLTYPE;CONSTANT 0", "ICELLTYPE LAYERED;CONSTANT -1;CONSTANT 0"),
        ("STO", "ICONVERT;CONSTANT 0", "ICONVERT LAYERED;CONSTANT 0;CONSTANT 1"),
        option("STO", "STORAGECOEFFICIENT;SS_CONFINED_ONLY"),
        option("DIS", "XORIGIN 5D5;YORIGIN -2;ANGROT 30"),
    ]
    site = read(tmp_path, *edits)
    table, storage = site.options["water_table"], site.storage
    assert (table.form, table.reduce_pumping, table.convertible.sum(axis=(1, 2)).tolist()) == (
        "standard",
        None,
        [0, 5],
    )
    assert (storage.coefficient, storage.confined_only) == (True, True)
    assert storage.convertible.sum(axis=(1, 2)).tolist() == [6, 0]
    assert storage.specific_yield[0].tolist() == [[0.25] * 3] * 2
    assert (site.origin, site.rotation, site.grid.origin[:2]) == ((5e5, -2), 30, (0, 0))
    for given, share in ((0.3, 0.3), (0, 0.1), (-1, 0.1), (7, 1)):
        more = option("NAM", "NEWTON"), option("WEL", f"AUTO_FLOW_REDUCE {given}")
        table = read(tmp_path, *edits, *more).options["water_table"]
        assert (table.form, table.reduce_pumping) == ("newton", share)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["text", "binary"])
def test_flopy_loads_the_same_values_and_writes_them_to_the_same_site(tmp_path, form):
    site = hf.io.read_modflow(SITES / "pumping")
    simulation = flopy.mf6.MFSimulation.load(sim_ws=SITES / "pumping", verbosity_level=0)
    model = simulation.get_model()
    assert np.exp(site.log_k[2][site.active]) == pytest.approx(model.npf.k33.array[::-1, ::-1][site.active])
    assert site.grid.surfaces[:-1].tolist() == model.dis.botm.array[::-1, ::-1].tolist()
    assert site.grid.centres(1) == pytest.approx(model.modelgrid.ycellcenters[::-1, 0])
    simulation.set_sim_path(tmp_path)
    simulation.set_all_data_external(external_data_folder="data", binary=form == "binary")
    simulation.write_simulation(silent=True)
    again = hf.io.read_modflow(tmp_path)
    assert contents(again) == contents(site)
    assert set(again.files) == {path for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("external", [False, True])
def test_the_same_model_built_with_flopy(plain, tmp_path, external):
    mf6 = flopy.mf6
    simulation = mf6.MFSimulation(sim_ws=tmp_path)
    mf6.ModflowTdis(simulation, time_units="days", nper=3, perioddata=[(1, 1, 1), (6, 2, 2), (4, 1, 1)])
    mf6.ModflowIms(simulation)
    model = mf6.ModflowGwf(simulation, save_flows=True)
    codes, top = np.ones((2, 2, 3), int), np.arange(20.0, 26).reshape(2, 3)
    codes[0, 0, 2] = 0
    sizes = {"nlay": 2, "nrow": 2, "ncol": 3, "delr": [10, 20, 40], "delc": [5, 15]}
    mf6.ModflowGwfdis(model, length_units="meters", top=top, botm=[10, 0], idomain=codes, **sizes)
    mf6.ModflowGwfnpf(model, k={"data": np.arange(1, 13).reshape(2, 2, 3) / 4, "factor": 4.0, "iprn": 1})
    mf6.ModflowGwfic(model, strt=18)
    mf6.ModflowGwfsto(model, ss=1e-3, steady_state={0: True}, transient={1: True})
    mf6.ModflowGwfchd(model, pname="chd-1", stress_period_data=[((0, 0, 0), 18)])
    head, conductance = np.full((2, 2, 2, 3), 3e30)
    head[1, 1, 2], conductance[1, 1, 2] = 17, 4
    mf6.ModflowGwfghbg(model, pname="ghb-1", maxbound=1, bhead={0: head}, cond={0: conductance})
    rows = [((0, 1, 0), 19, 4, 16, 2, "riv-1"), ((0, 1, 1), 18.5, 2, 15, 3, None)]
    mf6.ModflowGwfriv(
        model, pname="riv-1", auxiliary="m", auxmultname="m", boundnames=True, stress_period_data=rows
    )
    mf6.ModflowGwfdrn(model, pname="drn-1", stress_period_data=[((0, 0, 1), 17.5, 2)])
    mf6.ModflowGwfwel(model, boundnames=True, stress_period_data={1: [((1, 0, 1), -30, "old well")], 2: []})
    factors = {0: [np.full((2, 3), 9.0), np.array([[4.0, 2, 1], [8, 16, 32]])]}
    mf6.ModflowGwfrcha(model, irch=0, recharge=0.125, auxiliary=["a", "b"], auxmultname="b", aux=factors)
    mf6.ModflowGwfoc(model, head_filerecord="h.hds", saverecord=[("HEAD", "ALL")])
    if external:
        simulation.set_all_data_external(external_data_folder="data")
    simulation.write_simulation(silent=True)
    assert contents(hf.io.read_modflow(tmp_path)) == contents(plain)


@pytest.mark.slow
def test_steady_periods_are_steady_models_one_after_another(tmp_path):
    heads = read(tmp_path, ("NAM", "STO6 STO", "")).solve().head
    one = blocks(dimensions="NPER 1", perioddata="1 1 1")
    idle = read(tmp_path, TDIS=one).solve().head
    pumped = read(tmp_path, ("WEL", "PERIOD 2", "PERIOD 1"), TDIS=one).solve().head
    np.testing.assert_allclose(heads, [idle, pumped, idle], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_site_solves_with_its_own_conductivity_or_another():
    site, heads = hf.io.read_modflow(SITES / "valley"), np.load(SITES / "valley" / "reference.npz")["head"][0]
    np.testing.assert_allclose(site.solve().head, heads, rtol=0, atol=1e-5)
    assert np.nanmax(abs(site.solve([each + 1 for each in site.log_k]).head - heads)) > 0.1
    with pytest.raises(hf.ConvergenceError):
        site.solve(max_iterations=1, tolerance=1e-13)
