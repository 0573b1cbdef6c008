import shutil
import sys
import zipfile

from commands import LEMOPT, PAPER, SMALL, environment, launch, summary_of
from helpers import DEMOS, ROOT


def test_a_wheel_installs_and_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "lemopt", source / "lemopt", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    pip, offline = (
        [sys.executable, "-m", "pip"],
        ["--no-deps", "--no-index", "--no-build-isolation"],
    )
    built = launch([*pip, "wheel", *offline, "--wheel-dir", tmp_path, source])
    assert built.returncode == 0, built.stderr
    (wheel,) = tmp_path.glob("*.whl")
    assert {"lemopt/py.typed", "lemopt/__init__.pyi"} <= set(zipfile.ZipFile(wheel).namelist())
    assert launch([*pip, "install", *offline, "--target", site, wheel]).returncode == 0
    paths = environment()["PYTHONPATH"].replace(str(ROOT), str(site))
    command = [
        site / "bin" / "lemopt",
        "run",
        PAPER,
        "--out",
        "out",
        "--set",
        *SMALL,
        "optimizer.iterations=2",
    ]
    result = launch(command, cwd=tmp_path, env=environment(PYTHONPATH=paths))
    assert result.returncode == 0, result.stderr
    assert summary_of(tmp_path / "out")["iterations"] == 2


def test_only_a_first_run_says_that_it_is_compiling(tmp_path):
    command = [*LEMOPT, "run", DEMOS / "cantilever.toml", "--out", tmp_path / "out"]
    command += ["--overwrite", "--set", "mesh.cells=8", "optimizer.iterations=0"]
    cold = environment(PYOP2_CACHE_DIR=str(tmp_path / "kernels"))
    said = [launch(command, env=cold).stderr.count("Compiling kernels") for _ in range(2)]
    assert said == [1, 0]


FIRST_IMPORTS = """
import sys

class Tripwire:
    def find_spec(self, name, *_):
        if name in ("firedrake", "petsc4py", "pyop2") and not asking():
            raise SystemExit(name)

def asking():
    return sys._getframe(3).f_code.co_name == "find_spec"

sys.meta_path.insert(0, Tripwire())
import lemopt

for public in lemopt.__all__:
    for name in [name for name in sys.modules if name.startswith("lemopt")]:
        del sys.modules[name]
    try:
        getattr(__import__("lemopt"), public)
    except SystemExit as first:
        print(first)
"""


def test_no_public_name_reaches_petsc_before_firedrake():
    """Firedrake warns if PETSc is already initialized. Loading it for each name would be slow."""
    result = launch([sys.executable, "-c", FIRST_IMPORTS])
    assert set(result.stdout.split()) == {"firedrake"}, result.stderr
