#!/usr/bin/env bash
# Set everything up in .venv, then run the tests. Arguments go to pytest.
# Those in tests/cluster need SLURM and root, or take long, and run only with HPCFIELD_REQUIRE_CLUSTER=1.
set -euo pipefail
cd "$(dirname "$0")/.."
source tools/environment.sh
use_environment mpich,plot,test
[[ ${HPCFIELD_REQUIRE_CLUSTER:-} == 1 ]] || set -- --ignore=tests/cluster "$@"
pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal "$@"
