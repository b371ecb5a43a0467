"""The papers' drivers at their quick sizes on two ranks, judged by the tables that they print."""

import fcntl
import functools
import importlib
import os
import re
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import hpcfield as hf
from hpcfield import theory
from tests.support import ROOT, public_data, run_on_ranks

xr = pytest.importorskip("xarray")
DRIVERS = ROOT / "drivers" / "papers"
NAMES = ["hesse_2014", "di_federico_1999", "benson_2006", "block_upscaling", "dai_2004", "beaudoin_2013"]
NAMES += ["pumping_ensembles"]


class Driver:
    """A driver's quick run: its folder, what it printed, its saved data and the rows of its table."""

    def __init__(self, name, folder, printed):
        self.name, self.folder, self.printed = name, folder, printed
        self.module, self.data = importlib.import_module(name), xr.load_dataset(folder / f"{name}.nc")
        self.rows = list(self.module.compare(self.data))

    def run(self, *arguments):
        steps = self.module.compute, self.module.compare, self.module.draw
        self.module.reproduce(self.name, self.module.__doc__, *steps, arguments)

    def serial(self, more):
        """The options of a quick run in this process, with fewer realizations."""
        return self.module.Run(quick=True, more=more, seed=int(self.data.seed))

    def select(self, pattern, count):
        rows = [row for row in self.rows if re.search(pattern, row.quantity)]
        assert len(rows) == count
        return rows

    def figures(self):
        paths = self.folder.glob(f"{self.name}_*.png")
        return sorted(path.stem.removeprefix(f"{self.name}_") for path in paths)


def run_scripts(comm, folder):
    """Rendering would take as long as computing, so only the test of --redraw does it."""
    sys.path.insert(0, str(DRIVERS))
    warnings.filterwarnings("error", category=RuntimeWarning, module="hpcfield")
    warnings.filterwarnings("error", category=hf.AccuracyWarning)
    with mock.patch("matplotlib.figure.Figure.savefig", lambda _, path, **options: Path(path).touch()):
        for name in NAMES:
            sys.argv[1:] = "--quick", "-o", folder
            runpy.run_path(str(DRIVERS / f"{name}.py"), run_name="__main__")


@pytest.fixture(scope="module")
def importable():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(DRIVERS)
        yield importlib.import_module


@pytest.fixture(scope="module")
def quick(importable, tmp_path_factory):
    """One launch serves all of xdist's workers, whose temporary folders have one parent."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "papers"
    folder.mkdir(exist_ok=True)
    printed = folder / "printed.txt"
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not printed.exists():
            printed.write_text(run_on_ranks(2, run_scripts, folder, timeout=800))
    return functools.cache(lambda name: Driver(name, folder, printed.read_text()))


def assert_same(serial, on_ranks):
    """A serial run of the first realizations gives what the two ranks gave."""
    np.testing.assert_allclose(serial, on_ranks[: len(serial)], 1e-9, 1e-12)


def assert_near(row, expected, allowance=0.0):
    """Within four standard errors, plus a stated allowance for a known bias."""
    assert abs(row.ours - expected) < 4 * row.error + allowance, row


@pytest.mark.slow
def test_hesse_2014(quick):
    driver = quick("hesse_2014")
    for row in driver.select("decades.*(Hybrid|Wavelet)|decades, Gaussian,", 12):
        assert row.ours >= 11.5, row
    for row in driver.select("decades, (?!Gaussian,).*Fourier", 4):
        assert abs(row.ours - row.published) < 2, row
    for row in driver.select("decades, (?!Gaussian,).*Randomization", 4):
        assert 4 < row.ours < 10, row
    kurtosis = driver.data.by_lag.sel(generator=["Hybrid", "Wavelet"], curve="kurtosis")
    assert float(kurtosis.mean()) == pytest.approx(3, abs=0.2)
    for modes in ("gaussian", "exponential"):
        small, large = driver.select(f"L = 0.*Hybrid, {modes}", 2)
        assert abs(small.ours - large.ours) < 4 * np.hypot(small.error, large.error)  # alike at every scale
    (smooth,) = driver.select("L = 0.001, Fourier", 1)
    assert smooth.ours < 1.5  # a straight line across the square
    for row in driver.select("^with H", 2):
        assert row.ours >= 11.5 and np.isfinite(row.error), row
    assert driver.figures() == ["decades", "morphology"]


@pytest.mark.slow
def test_di_federico_1999(quick):
    driver = quick("di_federico_1999")
    (variance,) = driver.select("Fig. 1 ", 1)
    assert variance.ours == pytest.approx(variance.published, rel=1e-12)
    d_st = [row.ours for row in driver.select("^D_st", 3)]
    assert d_st == pytest.approx([0.312131, 0.317153, 0.320052], abs=1e-6)
    for row in driver.select("simulated D_st|ln K of the box", 6):
        assert_near(row, row.theory)
    assert all(abs(row.ours - 1) < 0.05 for row in driver.select("cells of subgrid", 3))
    assert all(row.ours < 0.6 for row in driver.select("cells of point values", 3))
    assert all(abs(row.ours) < 0.05 for row in driver.select("beyond first order", 3))
    lacunary = driver.data.curves_5.sel(case_5="H = 0.25, c = 10")
    beta = lacunary.abscissa_5
    np.testing.assert_allclose(lacunary, 1 - beta**0.5 + (1 / beta + 10) ** -0.5)
    assert driver.figures() == ["conductivity", "curves"]


@pytest.mark.slow
def test_benson_2006(quick):
    driver = quick("benson_2006")
    waves, lags = np.arange(1, 129) / 256, np.array([4, 8, 16])
    variogram = (1 - np.cos(2 * np.pi * np.outer(lags, waves))) @ waves**-2.4
    (rows,) = driver.select("separable, order 0.1: horizontal H", 1)
    assert_near(rows, np.polyfit(np.log(lags), np.log(variogram), 1)[0] / 2)
    assert all(row.ours < 0.5 for row in driver.select("equation 15.*horizontal H", 4))
    for reading in ("equation 15", "separable"):
        vertical = [row.ours for row in driver.select(f"{reading}.*vertical H", 4)]
        assert (np.diff(vertical) > 0).all() and abs(vertical[0]) < 0.1
        least, most = driver.select(f"{reading}, order (0.1|1.3): growth by walk, ensemble", 2)
        assert 0 < least.ours < most.ours < 1.2
    log_k = driver.data.single_log_k
    np.testing.assert_allclose(
        [log_k.mean(("x", "y")), log_k.std(("x", "y"))], [[np.log(0.3)] * 8, [1.5] * 8], 1e-5
    )
    np.testing.assert_allclose(driver.data.gallery.std(("row", "column")), 0.9, 1e-5)
    assert np.isfinite(driver.data.arrivals).all()
    assert driver.figures() == ["aquifers", "gallery", "transport"]


@pytest.mark.slow
def test_block_upscaling(quick):
    driver = quick("block_upscaling")
    for row in driver.select("Table 1", 32):
        assert row.ours == pytest.approx(row.published, abs=1e-3), row
    for row in driver.select("^(mean|variation)", 16):
        assert_near(row, row.theory)
    for row in driver.select("exponent, .*(8 × 8 × b, b = 1|3 × 3, b = 12),", 2):
        assert_near(row, row.theory)
        assert abs(row.ours - row.theory) < abs(row.ours - row.published)  # the series beats the formula
    for row in driver.select("on these cells", 4):
        assert_near(row, row.theory)
    assert driver.figures() == ["statistics"]


@pytest.mark.slow
def test_dai_2004(quick):
    driver = quick("dai_2004")
    for row in driver.rows[:5]:
        assert row.ours == pytest.approx(row.published, rel=3e-3), row
    for row in driver.select("^X.*σ² = 0.054", 8):
        assert_near(row, row.theory)
    assert all(row.ours < 1e-3 for row in driver.select("at the outlet", 4))
    assert driver.figures() == ["sensitivity", "transport"]


@pytest.mark.slow
def test_beaudoin_2013(quick):
    driver = quick("beaudoin_2013")
    for row in driver.select("dispersivity.*(own|common) window", 4):
        assert_near(row, row.published, 0.05 * row.published)  # first order is 5 % short of its limit here
        assert row.error < 0.25 * row.published
    for row in driver.select("dispersivity.*3-D.*travel times|mean velocity", 5):
        assert_near(row, row.theory)
    (coarse,) = driver.select("ratio.*travel times", 1)
    assert 0.9 < coarse.ours < 1  # coarse cells smooth the velocity
    assert driver.figures() == ["dispersivity"]


@pytest.mark.slow
def test_pumping_ensembles(quick):
    driver = quick("pumping_ensembles")
    (uniform,) = driver.select("^uniform", 1)
    assert uniform.ours == pytest.approx(uniform.theory, rel=0.02)
    assert driver.figures() == ["drawdown"]
    heads = np.loadtxt(public_data("pumping_ensembles") / "rad_mean_head_0.txt")[-1, [6, 18, 33]]
    for row, head in zip(driver.select("σ² = 1, .*last time", 3), heads, strict=True):
        assert_near(row, -head, -0.05 * head)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_a_plume_of_finite_width_loses_the_spreading_of_its_centre(importable, dim):
    beaudoin, distances = importable("beaudoin_2013"), np.array([3.0, 30.0])
    wide = beaudoin.finite_width_variance(
        beaudoin.Case(dim, 2.0, 40, 50 if dim == 3 else 4000, 1, 1, 1), distances
    )
    model = hf.Gaussian(dim=dim, variance=2.0, scale=np.pi**0.5 / 2)
    np.testing.assert_allclose(wide, theory.displacement_variance(model, distances)[:, 0], 3e-3)
    narrow = beaudoin.finite_width_variance(beaudoin.Case(dim, 2.0, 400, 10, 1, 1, 1), np.array([200, 300]))
    lags = np.subtract.outer(*[np.linspace(0.01, 7.99, 400)] * 2)
    kept = 1 - np.mean(np.exp(-(lags**2)) + np.exp(-((10 - abs(lags)) ** 2))) ** (dim - 1)
    assert np.diff(narrow).item() / 200 == pytest.approx(kept * model.variance * model.scale, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hpcfield.AccuracyWarning")
def test_hesse_on_one_rank(quick):
    driver = quick("hesse_2014")
    hesse, run = driver.module, driver.serial(1 / 2)
    source = hesse.generator("Fourier", hesse.spectra("Fourier")[0])
    assert_same([hesse.line_statistics(run, source, n)[1] for n in (0, 1)], driver.data.by_lag[:, 0, 0])
    source = hesse.generator("Randomization", hesse.truncated("gaussian", cutoff=1.0, dim=2))
    assert_same(hesse.morphology(run, source, 0.1), driver.data.morphology[1, 1])


@pytest.mark.slow
def test_di_federico_on_one_rank(quick):
    driver = quick("di_federico_1999")
    found = driver.module.simulate(driver.serial(2 / 10), *driver.module.box(0.25, 0.1, 10.0), 24)
    assert_same(found, driver.data.samples[2, 0])


@pytest.mark.slow
def test_benson_on_one_rank(quick):
    driver = quick("benson_2006")
    found = driver.module.experiment(driver.serial(1), 1, "separable", 1.3, 200)
    for name in ("moments", "arrivals", "hurst"):
        assert_same(found[name], driver.data[name][1, -1])


@pytest.mark.slow
def test_block_upscaling_on_one_rank(quick):
    driver = quick("block_upscaling")
    found = driver.module.simulate(driver.serial(3 / 10), driver.module.QUICK[0])
    assert_same(found.moments, driver.data.moments[:, :2])


@pytest.mark.slow
def test_dai_on_one_rank(quick):
    driver = quick("dai_2004")
    assert_same(driver.module.simulate(driver.serial(2 / 12), 2).displacement, driver.data.displacement[0])


@pytest.mark.slow
def test_beaudoin_on_one_rank(quick):
    driver = quick("beaudoin_2013")
    found = driver.module.simulate(driver.serial(3 / 4), driver.module.QUICK[-1])
    for name in ("moments", "delays", "velocity"):
        assert_same(found[name], driver.data[name][-1])


@pytest.mark.slow
def test_redrawing_on_one_rank_prints_the_same(quick, capsys):
    driver = quick("beaudoin_2013")
    driver.run("--redraw", "-o", str(driver.folder))
    assert driver.printed.count(capsys.readouterr().out) == 1
    assert (driver.folder / "beaudoin_2013_dispersivity.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_bad_options_are_refused_before_any_work(quick, tmp_path, capsys):
    driver = quick("beaudoin_2013")
    with pytest.raises(SystemExit, match="run without --redraw"):
        driver.run("--redraw", "-o", str(tmp_path))
    with pytest.raises(SystemExit, match="output folder"):
        driver.run("-o", str(driver.folder / "beaudoin_2013.nc"))
    with pytest.raises(SystemExit):
        driver.run("--more", "0")
    assert "--more must be a positive number" in capsys.readouterr().err
