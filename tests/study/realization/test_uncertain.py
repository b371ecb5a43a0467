"""Keys that each realization draws, against the plain study with the same values."""

import re

import numpy as np
import pytest
from scipy import stats

import hpcfield as hf
from hpcfield import InputError
from hpcfield.flow import wells
from hpcfield.flow.general.network import SiteNetwork
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.realization import uncertain
from hpcfield.study.realization.generated_fields import GeneratedFields
from hpcfield.study.realization.simulation import Simulation
from hpcfield.study.realization.uncertain import build_simulation
from hpcfield.study.results.explained import explained
from hpcfield.study.run.task import Decomposed
from tests.plot.results import command
from tests.studies import CHAIN, FIELDS, assert_same, changed, computed, contents

SMALL = changed(FIELDS, grid={"cells": [8, 6]})
WELL = changed(CHAIN, flow={"wells": [{"position": [9.2, 3.2], "rate": -0.01}]})
LEVELS = {"field.mean": {"normal": [2.0, 0.3]}, "field.variance": {"uniform": [0.2, 1.5]}}
SCALE = {"field.scale": {"lognormal": [0.3, 0.2]}}
LATER = {"flow.wells.0.rate": {"uniform": [-0.02, -0.01]}, "transport.porosity": {"uniform": [0.2, 0.3]}}
POWER = {
    "model": "truncated_power_law",
    "hurst": 0.25,
    "mode_shape": "gaussian",
    "bands": [[0.1, 4.0]],
    "scale": None,
}


def built(study, changes=()):
    return build_simulation(hf.load_study(study, changes), Communicator(), Communicator())


def values_of(record):
    assert not record.failure
    return {n: np.asarray(v.block if isinstance(v, Decomposed) else v) for n, v in record.values.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "laws", "generators"),
    [
        ({}, LATER, 0),
        ({}, LEVELS | LATER, 0),
        (POWER | {"method": "hybrid"}, LEVELS, 0),
        ({"nugget": 0.1}, LEVELS, 1),
        ({"subgrid": True}, LEVELS, 1),
        ({"subgrid": True}, {"flow.vertical_ratio": {"uniform": [0.1, 0.5]}}, 1),
        ({}, LEVELS | SCALE, 1),
    ],
)
def test_a_realization_is_that_of_the_plain_study_with_its_values(field, laws, generators, monkeypatch):
    study, made, usual = changed(WELL, field=field, flow={"tolerance": 1e-12}), [], GeneratedFields.__init__
    task = built(study | {"uncertain": laws})
    monkeypatch.setattr(GeneratedFields, "__init__", lambda *given: made.append(1) or usual(*given))
    task.run(0)
    found = values_of(task.run(3))
    assert len(made) == 2 * generators
    drawn = {key: float(found.pop("uncertain_" + key.replace(".", "_"))) for key in laws}
    assert_same(found, values_of(built(study, drawn).run(3)), 1e-8)


@pytest.mark.parametrize("form", [False, "newton", "standard"])
@pytest.mark.parametrize(
    ("key", "ends", "networks", "screens"),
    [
        ("flow.recharge", [1e-4, 1e-3], 1, 0),
        ("flow.wells.0.rate", [-9.0, -1.0], 1, 0),
        ("flow.rivers.0.conductance", [5.0, 50.0], 1, 0),
        ("flow.fixed_heads.0.head", [8.0, 9.0], 3, 0),
        ("flow.vertical_ratio", [0.1, 1.0], 3, 0),
        ("flow.wells.0.position.0", [12.0, 48.0], 1, 3),
    ],
)
def test_realizations_at_a_site_share_what_their_draws_leave(form, key, ends, networks, screens, monkeypatch):
    flow = {
        "water_table": form,
        "recharge": 5e-4,
        "wells": [{"position": [35.0, 25.0], "rate": -2.0}],
        "rivers": [{"cells": [[5, 1, 1]], "stage": 10.0, "conductance": 20.0, "bottom": 9.0}],
        "fixed_heads": [{"cells": [[0, 2, 0]], "head": 8.5}],
    }
    grid = {"cells": [6, 4, 2], "spacing": 10.0, "top": 12.0, "bottom": [0.0, 5.0]}
    study = {"grid": grid, "field": {"model": "exponential", "scale": 20.0}, "flow": flow}
    study["output"] = {"save": ["head"]}
    task, made = built(study | {"uncertain": {key: {"uniform": ends}}}), []
    for owner, name in (SiteNetwork, "__init__"), (wells, "_screen"):
        usual = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, f=usual, n=name: made.append(n) or f(*given))
    records = [values_of(task.run(realization)) for realization in range(3)]
    assert (made.count("__init__"), made.count("_screen")) == (networks, screens)
    for realization, found in enumerate(records):
        drawn = {key: float(found.pop("uncertain_" + key.replace(".", "_")))}
        assert_same(found, values_of(built(study, drawn).run(realization)))


def test_measurements_stay_honoured(tmp_path):
    (data := tmp_path / "k.csv").write_text("x,y,k\n1.25,1.25,0.7\n")
    conditioning = {"file": data, "value": "k", "quantity": "log_conductivity"}
    found = values_of(built(SMALL | {"uncertain": LEVELS, "conditioning": conditioning}).run(1))
    assert found["log_conductivity"][2, 2] == pytest.approx(0.7)


def test_draws_follow_their_laws_and_depend_on_nothing_but_seed_realization_and_key():
    task = built(SMALL | {"uncertain": LEVELS | SCALE})
    mean, variance, scale = np.array([list(task.values(n).values()) for n in range(3000)]).T
    laws = stats.norm(2, 0.3), stats.uniform(0.2, 1.3), stats.lognorm(0.2, scale=np.exp(0.3))
    for values, law in zip((mean, variance, scale), laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef([mean, variance, scale]) - np.eye(3)).max() < 4 / 3000**0.5
    assert built(FIELDS | {"uncertain": SCALE}).values(7) == {"field.scale": scale[7]}
    assert built(FIELDS | {"uncertain": SCALE, "seed": 1}).values(7) != {"field.scale": scale[7]}


def test_scales_too_long_for_the_embedding_get_one_method_that_suits_them_all():
    study = changed(SMALL, field={"model": "gaussian"}, grid={"cells": [8, 8, 8]}, realizations=1)
    narrow, wide = (
        built(study | {"uncertain": {"field.scale": {"lognormal": [-0.5, spread]}}}) for spread in (0.05, 1.0)
    )
    assert [task.manifest["study"]["field"]["method"] for task in (narrow, wide)] == [
        "circulant_embedding",
        "hybrid",
    ]


def test_it_extends_shards_sweeps_and_runs_again_from_its_result(tmp_path):
    study, path = changed(SMALL, realizations=4, uncertain=LEVELS), tmp_path / "out.nc"
    whole = computed(study, tmp_path / "whole.nc")
    hf.run_study(study, path, shard=(1, 2), quiet=True, changes={"realizations": 2})
    assert_same(computed(study, path), whole)
    with hf.open_result(path) as result:
        assert hf.run_study(result.study, tmp_path / "whole.nc", quiet=True).computed == 0
    with pytest.raises(InputError, match=r"uncertain\.field\.mean\.normal: was \[2.0, 0.3\]"):
        hf.run_study(study, path, changes=["uncertain.field.mean.normal=[2.0, 0.4]"])
    laws = [{"normal": [2.0, 0.0]}, LEVELS["field.mean"]]
    found = computed(study | {"sweep": {"uncertain.field.mean": laws}}, tmp_path / "sweep.nc")
    assert_same(contents(tmp_path / "sweep.nc" / "case_1"), whole)
    assert found["uncertain_field_mean"][0].tolist() == [2.0] * 4


@pytest.mark.parametrize(
    ("laws", "reason"),
    [
        ({"field.variance": {"normal": [0.1, 1.0]}}, r"realization \d draws field.variance = -.*\n.*clipped"),
        ({"transport.porosity": {"uniform": [0.1, 1.8]}}, r"draws transport.porosity = .*at most 1"),
        ({"transport.porosity": {"uniform": [1.0, 3.0]}}, r"not 2.0\n.*transport.porosity = 2 is the median"),
        ({"field.mean": {"lognormal": [700.0, 100.0]}}, "draws field.mean = inf"),
        ({"field.mean": {"normal": [0.0, -1.0]}}, "deviation is negative"),
        ({"field.mean": {"uniform": [1.0, 0.0]}}, "low is above high"),
        ({"field.mean": {"nromal": [0.0, 1.0]}}, "did you mean 'normal'"),
        ({"field.mean": {"normal": [0.0]}}, "takes .mean, deviation."),
        ({"field.mean": [0.0, 1.0]}, "must name one law"),
        ({"field.maen": {"normal": [0.0, 1.0]}}, "did you mean 'mean'"),
        ({"field.model": {"normal": [0.0, 1.0]}}, "not one number"),
        ({"transport.times": {"normal": [0.0, 1.0]}}, r"such as transport\.times\.0"),
        ({"transport.planes.0": {"uniform": [4.0, 5.0]}}, "is a coordinate of the result"),
        ({"transport.particles": {"uniform": [4.0, 8.0]}}, "integer"),
        ({"grid.spacing": {"uniform": [1.0, 2.0]}}, "the same in all realizations"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_any_work(laws, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        hf.run_study(CHAIN | {"uncertain": laws}, tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


def test_a_later_draw_out_of_range_fails_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(uncertain.UncertainSimulation, "_extremes", lambda self: iter(()))
    study = changed(SMALL, realizations=12, uncertain={"field.variance": {"normal": [0.5, 1.0]}})
    found = computed(study, tmp_path / "out.nc")
    negative = found["uncertain_field_variance"] < 0
    assert negative.any() and (found["converged"] == 0).tolist() == negative.tolist()
    assert "(with field.variance = -" in command("info", tmp_path / "out.nc").stdout


def test_a_key_is_not_both_drawn_and_set():
    with pytest.raises(InputError, match=r"change uncertain\.field\.mean instead"):
        hf.load_study(SMALL | {"uncertain": LEVELS}, ["field.mean=1"])
    with pytest.raises(InputError, match="cannot be drawn"):
        hf.load_study(SMALL | {"uncertain": LEVELS, "sweep": {"field.mean": [1, 2]}})
    assert type(built(SMALL | {"uncertain": {}})) is Simulation


@pytest.mark.parametrize("noise", [0.5, 2.0, 100.0])
def test_shares_and_their_errors_match_a_closed_form(noise):
    """2a + b² + ab has the variances 4, 2 and 1."""
    random, total, found = np.random.default_rng(0), 7 + noise**2, []
    for a, b, rest in random.normal(size=(100, 3, 600)):
        found.append(explained(3 + 2 * a + b**2 + a * b + noise * rest, {"a": a, "b": b}))
    shares, errors = np.array([each[:2] for each in found]).T
    assert np.mean(np.abs(shares - 7 / total) < 2 * errors) > 0.88 and errors.mean() < 0.04
    for key, variance in ("a", 4), ("b", 2):
        assert np.mean([each.by_key[key] for each in found]) == pytest.approx(variance / total, abs=0.015)
    assert explained(a[:19], {"a": a[:19], "b": b[:19]}) is None


def test_info_gives_the_share_that_an_uncertain_mean_explains(tmp_path):
    """The mean of 48 independent cells of variance 4.32 varies by 0.09, as much as the key does."""
    field, laws = {"model": "nugget", "variance": 4.32}, {"field.mean": LEVELS["field.mean"]}
    computed(SMALL | {"field": field, "realizations": 500, "uncertain": laws}, tmp_path / "out.nc")
    text = command("info", tmp_path / "out.nc").stdout
    for name, expected in ("field_mean", 50), ("field_variance", 0):
        share, error = map(int, re.search(rf"{name} +(\d+) ± (\d+) %", text).groups())
        assert abs(share - expected) <= 3 * error <= 12
