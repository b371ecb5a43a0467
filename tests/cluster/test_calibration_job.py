"""A calibration that `hpcfield submit` starts, on a real SLURM."""

import pytest

from tests.calibrations import BOX, table
from tests.studies import assert_same, changed, computed, contents, written

pytestmark = pytest.mark.slow


def test_a_job_of_two_ranks_gives_the_members_of_one_process(cluster, tmp_path):
    heads = table(tmp_path / "heads.csv", 0.3, x=[15.0], y=[9.0], head=[1.5]) | {"steps": 1}
    study, output = changed(BOX, realizations=6, calibration=heads), tmp_path / "out.nc"
    job = cluster.submit(written(tmp_path, study), "-o", output, "--ranks=2")["run"]
    assert cluster.statuses(job) == [0], (tmp_path / "out.nc.logs" / "run.log").read_text()
    assert_same(contents(output), computed(study, tmp_path / "serial.nc"), 1e-12)
