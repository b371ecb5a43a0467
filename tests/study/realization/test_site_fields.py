"""`[field]` on unequal cells, in layers and zones, and beside `[modflow]`."""

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.config.grid import grid_of
from hpcfield.study.config.levels import level_studies
from hpcfield.study.realization.field_stage import FieldStage
from hpcfield.study.realization.outputs import Outcome
from hpcfield.study.realization.stage import Setup
from hpcfield.study.realization.uncertain import build_simulation
from tests.fields import sites
from tests.fields.sites import SURFACES, WIDTHS, centres
from tests.studies import changed, computed
from tests.support import DATA, run_on_ranks

FIELD = {"model": "exponential", "variance": 2.0, "scale": 30.0}
LAYERS = {"seed": 4, "grid": sites.table(), "field": FIELD | {"mean": -3.0}}
ONE_LAYER = LAYERS | {"grid": sites.table(SURFACES[:2], 10.0)}
VALLEY = {"seed": 4, "modflow": {"simulation": DATA / "modflow_sites/valley/mfsim.nam"}}
BY_LAYER = FIELD | {"layers": [{"modflow_layer": number} for number in (1, 2, 3)]}
CODES = np.where(np.arange(5) < 2, 7, 2) * np.ones((4, 1), int)
ZONES = {"zone_map": CODES, "zones": [{"code": 7}, {"code": 2, "mean": -9.0, "variance": 0.0}]}


def staged(study, comm=None):
    """The outcome of the field's stage alone, with the stage's source and its notes."""
    study = hf.load_study(study)
    setup = Setup(study, grid := grid_of(study, comm), grid.comm, {"facies"}, [])
    stage, outcome = FieldStage(setup), Outcome(grid=grid, realization=1)
    stage.run(outcome)
    outcome.source, outcome.notes = stage.source, "\n".join(setup.notes)
    return outcome


def measured(folder, points, values):
    rows = dict(zip("xyz", np.transpose(points), strict=False))
    hf.io.write_csv(folder / "k.csv", rows | {"k": np.exp(values)})
    return {"file": folder / "k.csv", "value": "k", "quantity": "conductivity"}


@pytest.fixture(scope="module")
def valley():
    site = hf.io.read_modflow(VALLEY["modflow"]["simulation"])
    return site, np.where(True if site.active is None else site.active, site.log_k, np.nan)


def test_a_study_draws_what_python_does_and_weighs_its_moments(tmp_path):
    result = computed(changed(LAYERS, field={"method": "auto"}), tmp_path / "a.nc")
    model = hf.Exponential(dim=3, mean=-3.0, variance=2.0, scale=30.0)
    np.testing.assert_array_equal(
        result["log_conductivity"][0], hf.Cholesky(model).draw(4).on(sites.layered())
    )
    outcome = staged(LAYERS | {"flow": {"gradient": 0.1, "active": (CODES == 2) * np.ones((3, 1, 1))}})
    volumes = np.diff(SURFACES, axis=0) * np.outer(*WIDTHS[::-1]) * (CODES == 2)
    assert outcome.field_mean == pytest.approx(mean := np.average(outcome.log_k, weights=volumes))
    assert outcome.field_variance == pytest.approx(np.average((outcome.log_k - mean) ** 2, weights=volumes))


def test_one_layer_takes_a_two_dimensional_model(tmp_path):
    keys = {"scale": [50, 20], "rotation": 30, "trend": [0.01, 0.0]}
    points = [[1015.0, -35.0], [1031.0, -22.0]]
    outcome = staged(changed(ONE_LAYER, field=keys, conditioning=measured(tmp_path, points, [0.0, -5.0])))
    model = hf.Exponential(dim=2, mean=-3.0, variance=2.0, scale=50, anisotropy=(1, 0.4), rotation=30)
    tied = hf.Conditioned(hf.Trended(hf.Cholesky(model), (0.01, 0), sites.ORIGIN), points, [0.0, -5.0])
    np.testing.assert_allclose(
        outcome.log_k[0], tied.draw(4, 1).on(hf.Grid((5, 4), 10, sites.ORIGIN)), atol=1e-9
    )
    assert staged(ONE_LAYER).source.table["dim"] == 2
    assert "dim" not in staged(changed(ONE_LAYER, field={"scale": [50, 20, 2]})).source.table


def test_a_plain_box_one_cell_high_stays_three_dimensional_unless_its_keys_are_not():
    study = LAYERS | {"grid": {"cells": [6, 5, 1], "spacing": 20.0}}
    model, grid = hf.Exponential(dim=3, mean=-3.0, variance=2.0, scale=30.0), hf.Grid((6, 5, 1), 20.0)
    np.testing.assert_array_equal(staged(study).log_k, hf.CirculantEmbedding(model).draw(4, 1).on(grid))
    assert staged(changed(study, field={"scale": [30, 10]})).source.table["dim"] == 2


@pytest.mark.parametrize("held", [CODES, CODES * np.ones((3, 1, 1))], ids=["plan", "cells"])
def test_zones_come_from_a_file_and_take_their_measurements(tmp_path, held):
    np.save(tmp_path / "zones.npy", held)
    field = ZONES | {"zone_map": {"file": tmp_path / "zones.npy"}}
    outcome = staged(changed(LAYERS, field=field, conditioning=measured(tmp_path, centres()[[21]], [1.5])))
    assert (outcome.log_k[:, :, 2:] == -9.0).all()
    assert outcome.log_k.flat[21] == pytest.approx(1.5)
    assert "zone 2: holds no measurement" in outcome.notes


def test_a_users_generator_keeps_settings_that_are_named_like_the_keys_of_sites(tmp_path):
    (tmp_path / "own.py").write_text(
        "import dataclasses, numpy as np, hpcfield as hf\n"
        "@dataclasses.dataclass(frozen=True)\n"
        "class Own(hf.Generator):\n"
        "    layers: int = 1\n"
        "    dim: int = 1\n"
        "    def draw_from(self, stream):\n"
        "        return hf.GridField(lambda grid, _: np.full(grid.shape, self.layers * self.dim), stream)\n"
    )
    field = {"method": f"{tmp_path}/own.py:Own", "layers": 4, "dim": 5}
    assert (staged(changed(LAYERS, field=field)).log_k == 20).all()


def test_shared_keys_and_those_of_a_zone_can_be_drawn():
    laws = {"field.mean": {"normal": [-3.0, 1.0]}, "field.zones.1.mean": {"normal": [-9.0, 1.0]}}
    study = changed(LAYERS, field=ZONES)
    task = build_simulation(hf.load_study(study | {"uncertain": laws}), Communicator(), Communicator())
    shared, own = task.values(1).values()
    expected = staged(study).log_k + np.where(CODES == 7, shared + 3.0, own + 9.0)
    np.testing.assert_allclose(task.solve(1).log_k, expected, atol=1e-12)


def test_a_drawn_scale_does_not_factorise_a_large_matrix_for_each_realization():
    grid = {"cells": [33, 32], "spacing": [np.linspace(1, 2, 33), 1.0]}
    for key, method in {"scale": "hybrid", "variance": "cholesky"}.items():
        study = hf.load_study(LAYERS | {"grid": grid, "uncertain": {f"field.{key}": {"uniform": [2.0, 3.0]}}})
        assert build_simulation(study, Communicator(), None).manifest["study"]["field"]["method"] == method


def test_without_a_field_the_model_has_its_own_k(valley):
    outcome = staged(VALLEY)
    np.testing.assert_allclose(outcome.log_k, valley[1], atol=1e-14)
    assert not outcome.source.varies


def test_a_field_without_a_mean_varies_about_the_model_and_one_with_a_mean_replaces_it(valley):
    own, plain = (
        valley[1],
        hf.SiteGenerator(valley[0].grid, [hf.Exponential(dim=2, variance=2.0, scale=30.0)] * 3),
    )
    free = plain.draw(4, 1).on(valley[0].grid)
    cases = {"vary": ({}, own + free), "replace": ({"mean": 1.0}, own - own[0] + free + 1.0)}
    for rule, (keys, expected) in cases.items():
        outcome = staged(VALLEY | {"field": BY_LAYER | keys})
        np.testing.assert_allclose(np.where(np.isnan(own), np.nan, outcome.log_k), expected, atol=1e-12)
        assert outcome.source.table["layers"][0]["modflow_k"] == rule
        assert f'modflow_k = "{rule}"' in outcome.notes
    shifted = staged(VALLEY | {"field": BY_LAYER | {"mean": 1.0, "modflow_k": "vary"}})
    np.testing.assert_allclose(shifted.log_k, own + free + 1.0, atol=1e-12)
    with pytest.warns(hf.InputWarning, match="replaces the model's"):
        staged(VALLEY | {"field": BY_LAYER | {"mean": -12.0}})


def test_modflow_numbers_its_layers_from_the_top(valley):
    layers = [{"modflow_layer": 1, "mean": 2.0}, {"modflow_layer": 3}, {"modflow_layer": 2}]
    log_k = staged(VALLEY | {"field": FIELD | {"variance": 0.0, "layers": layers}}).log_k[0]
    np.testing.assert_array_equal(log_k, [*valley[1][0, :2], np.full(log_k.shape[1:], 2.0)])


def test_the_measured_k_itself_is_honoured_after_any_update(tmp_path, valley):
    cells = np.array([[10, 12, 0], [20, 8, 2]])
    data = measured(tmp_path, valley[0].grid.from_cells(cells + 0.5), [0.5, 3.0])
    study = VALLEY | {"field": BY_LAYER | {"transform": "connected"}, "conditioning": data}
    outcome, other = staged(study), staged(changed(study, field={"variance": 3.0})).source
    gaussian = outcome.source.gaussian(1)
    np.testing.assert_allclose(outcome.source.from_gaussian(gaussian), outcome.fields, atol=1e-12)
    for fields in (outcome.fields, other.from_gaussian(3 * gaussian - outcome.source.gaussian(2))):
        np.testing.assert_allclose(fields[0][*cells.T[::-1]], [0.5, 3.0], atol=1e-6)


def test_a_stored_field_replaces_the_models_k_or_varies_about_it(tmp_path, valley):
    own = valley[1]
    np.save(tmp_path / "k.npy", np.full(own[0].shape, 0.25))
    study = VALLEY | {"field": {"file": tmp_path / "k.npy", "quantity": "log_conductivity"}}
    found = np.where(np.isnan(own), np.nan, staged(study).log_k)
    np.testing.assert_allclose(found, own - own[0] + 0.25, atol=1e-12)
    np.testing.assert_allclose(
        staged(changed(study, field={"modflow_k": "vary"})).log_k, own + 0.25, atol=1e-12
    )


def test_subgrid_on_one_layer_is_that_of_its_plan():
    outcome = staged(changed(ONE_LAYER, field={"subgrid": True}))
    plan = hf.Subgrid(hf.Exponential(dim=2, variance=2.0, scale=30.0), hf.Grid((5, 4), 10.0))
    assert outcome.log_factors == pytest.approx((*plan.log_factors, plan.unresolved_variance / 2))
    np.testing.assert_allclose(outcome.log_k[0], outcome.fields[0] + plan.log_factors[0])


@pytest.mark.parametrize(
    ("study", "field", "message"),
    [
        (LAYERS, {"method": "circulant_embedding"}, "CirculantEmbedding works by FFT"),
        (LAYERS, {"subgrid": True}, "subgrid needs equal cells"),
        (ONE_LAYER, ZONES | {"subgrid": True}, "not layers or zones"),
        (LAYERS, {"scale": [9, 3]}, r"use \[\[field.layers"),
        (LAYERS, {"modflow_k": "vary"}, r"needs \[modflow"),
        (LAYERS, {"layers": [{}, {}]}, "each of the grid's 3 layers"),
        (LAYERS, {"layers": [{"mean": 1.0}] * 3}, "field.mean would have no effect"),
        (LAYERS, {"layers": [{}, {"men": 1.0}, {}]}, "layer 1: unknown key 'men'.*'mean'"),
        (LAYERS, {"zones": ZONES["zones"]}, "go together"),
        (LAYERS, ZONES | {"zones": [{"code": 7}]}, r"has 2 in cell \(2, 0, 0\)"),
        (LAYERS, ZONES | {"zones": [{"code": 7}] * 2}, "two tables have code = 7"),
        (VALLEY, FIELD | {"layers": [{}] * 3}, "needs modflow_layer"),
        (VALLEY | {"conditioning": {"file": "a", "value": 1, "quantity": "a"}}, {}, "needs a model in"),
    ],
)
def test_what_cannot_work_is_refused_by_name(study, field, message):
    with pytest.raises(hf.InputError, match=message):
        staged(changed(study, field=field))


def test_a_coarser_level_merges_cells_and_keeps_volume_conductance_and_aquifer():
    random = np.random.default_rng(0)
    grid = {
        "cells": [4, 2, 3],
        "spacing": [[1, 2, 3, 4], 5],
        "top": 9 + random.random((2, 4)),
        "bottom": [0, 1, 5],
    }
    river = {
        "cells": [[2, 0, 2], [3, 1, 2]],
        "stage": 9,
        "bottom": 8,
        "conductance": [1, 2],
        "conductance_factor": 3,
    }
    flow = {"rivers": [river], "fixed_heads": [{"cells": [[0, 0, 0], [0, 1, 0]], "head": [1.0, 2.0]}]}
    precision = {"quantity": "field_mean", "absolute_error": 0.1, "levels": 2}
    study = changed(LAYERS, field={"layers": [{}] * 3}) | {"grid": grid, "flow": flow, "precision": precision}
    coarse, fine = levels = level_studies(hf.load_study(study))
    small, large = map(grid_of, levels)
    assert (small.cells, small.edges(0).tolist()) == ((2, 1, 3), [0, 3, 10])
    np.testing.assert_allclose(small.block_volumes().sum(axis=(1, 2)), large.block_volumes().sum(axis=(1, 2)))
    options = Setup(coarse, small, None, set(), []).site.options
    assert options["rivers"][0].cells.tolist() == [[1, 0, 2]] * 2
    assert options["rivers"][0].conductance.tolist() == [3.0, 6.0]
    assert options["fixed_heads"][0].head.tolist() == [1.5]
    assert coarse.field == fine.field
    assert {layer["method"] for layer in fine.field["layers"]} == {"hybrid"}
    with pytest.raises(hf.InputError, match="cholesky draws another aquifer on every grid"):
        level_studies(hf.load_study(changed(study, field={"method": "cholesky"})))


def check_against_one_rank(comm, data):
    units = [{"proportion": 0.5, "mean": 1.0}, {"proportion": 0.5, "mean": 2.0}]
    facies = {"model": "facies", "indicator_scale": 9.0, "units": units}
    tied, few = LAYERS | {"conditioning": data}, {"modes": 64}
    studies = [
        tied,
        changed(tied, field=few | {"nugget": 0.2, "trend": [0, 0.01, 0.1]}),
        changed(tied, field={"follow_layers": True, "transform": "connected"}),
        changed(tied, field={"layers": [{}, few | {"scale": [9, 9, 2]}, {"scale": [9, 30]}]}),
        changed(tied, field=ZONES | {"zones": [{"code": 7}, {"code": 2, "follow_layers": True}]}),
        changed(ONE_LAYER, field={"method": "circulant_embedding"}),
        ONE_LAYER
        | {"grid": {"cells": [1, 2, 1], "top": [[1.0], [2.0]], "bottom": 0.0}},  # leaves a rank idle
        LAYERS | {"field": facies},
        LAYERS | {"field": {"layers": [facies, FIELD, facies]}},
        VALLEY | {"field": BY_LAYER},
    ]

    for study in studies:
        whole, split = staged(study), staged(study, comm)
        block = split.grid.block
        np.testing.assert_allclose(split.fields, [each[block] for each in whole.fields], atol=1e-7)
        assert split.field_variance == pytest.approx(whole.field_variance)
        if whole.source.units:
            np.testing.assert_array_equal(split.facies, whole.facies[block])
        else:
            np.testing.assert_allclose(split.source.gaussian(0), whole.source.gaussian(0)[block], atol=1e-7)
    with pytest.raises(hf.InputError, match="has 2 in cell"):
        staged(changed(LAYERS, field=ZONES | {"zones": [{"code": 7}]}), comm)


@pytest.mark.slow
def test_ranks_change_nothing(tmp_path):
    points = [centres()[21], centres()[4] + 0.5, centres()[58] - 0.5]
    run_on_ranks(3, check_against_one_rank, measured(tmp_path, points, [-1.0, -4.0, -2.0]))
