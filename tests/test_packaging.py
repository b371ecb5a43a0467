"""The package as others install it, and the rules of its layout."""

import ast
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, environment, mpiexec

LAYERS = [
    "models",
    "fields",
    "flow",
    "transport",
    "analysis",
    "theory",
    "io",
    "calibration",
    "study",
    "plot",
    "cli",
]
SOLE_IMPORTER = {"mpi4py": "parallel", "netCDF4": "io", "matplotlib": "plot"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.slow
@pytest.mark.parametrize("package", ["parallel", *LAYERS])
def test_imports_point_back_along_the_chain(package):
    later = LAYERS[LAYERS.index(package) + 1 :] if package in LAYERS else LAYERS
    for path in (ROOT / "hpcfield" / package).rglob("*.py"):
        for first, *rest in imports(path):
            assert SOLE_IMPORTER.get(first, package) == package, path
            assert not (first == "hpcfield" and rest and rest[0] in later), path


@pytest.mark.slow
def test_private_numba_api_stays_in_one_folder_and_the_linear_solver_knows_no_flow():
    for path in (ROOT / "hpcfield").rglob("*.py"):
        folders = path.relative_to(ROOT / "hpcfield").parts[:-1]
        for name in imports(path):
            assert folders == ("jit",) or (name[0] != "llvmlite" and name[:2] != ["numba", "core"]), path
            if folders[:2] == ("flow", "linear") and name[:2] == ["hpcfield", "flow"]:
                assert name[2] == "linear", path


@pytest.mark.slow
def test_kernels_are_imported_in_the_form_that_the_cache_follows():
    for path in (ROOT / "hpcfield").rglob("*.py"):
        tree = ast.parse(path.read_text())
        assert not any(isinstance(node, ast.ImportFrom) and node.level for node in ast.walk(tree)), path
        if path.name == "__init__.py" and path.parent.parent.name != "hpcfield":
            assert path.parent == ROOT / "hpcfield" or len(tree.body) == 1, path


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job_outside_the_checkout(tmp_path, source):
    copy, site, pip = tmp_path / "copy", tmp_path / "site", [sys.executable, "-m", "pip", "--quiet"]
    skipped = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "tests", "docs", "*.nc")
    shutil.copytree(ROOT, copy, symlinks=True, ignore=skipped)
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, copy)
        (requirement,) = tmp_path.glob("*.whl")
    elif shutil.which("git"):
        git = [
            "git",
            "-C",
            copy,
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@localhost",
            "-c",
            "commit.gpgsign=false",
        ]
        for step in (["init"], ["add", "."], ["commit", "--message", "copy"]):
            run(*git, *step)
        requirement = f"git+{copy.as_uri()}"
    else:
        pytest.skip("git is not installed")
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--no-compile", "--target", site, requirement)
    study = shutil.move(copy / "drivers" / "multiscale_aquifer.toml", tmp_path)
    shutil.rmtree(copy)
    for compiled in (ROOT / "hpcfield").rglob("*.nbc"):  # the same sources, so no need to compile them again
        target = site / compiled.relative_to(ROOT)
        target.parent.mkdir(exist_ok=True)
        shutil.copy(compiled, target)

    options = {"cwd": tmp_path, "env": environment(PYTHONPATH=str(site))}
    assert str(site) in run(sys.executable, "-c", "import hpcfield; print(hpcfield.__file__)", **options)
    command = site / "bin" / "hpcfield"
    summary = run(*mpiexec(2), command, "run", study, "-o", "out.nc", "--set", "realizations=2", **options)
    assert "2 realizations on 512 × 256 cells" in summary
    assert "#SBATCH" in run(command, "submit", study, "-o", "other.nc", "--dry-run", **options)
