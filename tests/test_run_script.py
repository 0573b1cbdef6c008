"""./run on a user's own environment, offline: a stub for Firedrake, and empty wheels."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pip
import pytest

ROOT = Path(__file__).parents[1]
ADEQUATE = {
    "ezdxf": "1.1",
    "firedrake": "2026.10.0",
    "matplotlib": "3.9.0rc1",
    "meshio": "5.3.5",
    "numpy": "1.26.4",
    "pillow": "10.1",
}
COMPLETE = {"tqdm": "4.66", "scipy": "1.12.0"}


def requirements(name):
    lines = (ROOT / "scripts" / name).read_text().splitlines()
    return {line.split("#")[0].strip() for line in lines if not line.startswith("-r")} - {""}


def package_files(name, version, needs=()):
    module = name.replace("-", "_")
    info = f"{module}-{version}.dist-info"
    fields = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    files = {
        f"{module}.py": f"version = {version!r}\ndef main(): print(version)\n",
        f"{info}/METADATA": "\n".join(fields + [f"Requires-Dist: {need}" for need in needs]),
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": f"[console_scripts]\n{name} = {module}:main\n",
    }
    return files | {f"{info}/RECORD": "".join(f"{path},,\n" for path in [*files, f"{info}/RECORD"])}


class User:
    """Someone with a virtual environment, and a folder of wheels in place of an index."""

    def __init__(self, home):
        self.home, self.venv, self.wheels = home, home / "venv", home / "wheels"
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", self.venv], check=True)
        (self.site,) = self.venv.glob("lib/*/site-packages")
        (self.site / "pip").symlink_to(Path(pip.__file__).parent)
        self.wheels.mkdir()
        self.install(ADEQUATE)

    def install(self, versions):
        for name, version in versions.items():
            for old in self.site.glob(f"{name}-*.dist-info"):
                shutil.rmtree(old)
            for path, text in package_files(name, version).items():
                (self.site / path).parent.mkdir(exist_ok=True)
                (self.site / path).write_text(text)

    def offer(self, name, version, *needs):
        file = f"{name.replace('-', '_')}-{version}-py3-none-any.whl"
        with zipfile.ZipFile(self.wheels / file, "w") as wheel:
            for path, text in package_files(name, version, needs).items():
                wheel.writestr(path, text)

    def files(self):
        paths = (path for path in self.venv.rglob("*") if not path.is_symlink())
        return {path: path.is_file() and path.read_bytes() for path in paths}

    def run(self, *command, script=ROOT / "run", **variables):
        environment = {
            "PATH": f"{self.venv / 'bin'}:/usr/bin:/bin",
            "HOME": str(self.home),
            "PYTHONDONTWRITEBYTECODE": "1",
            "PIP_CONFIG_FILE": os.devnull,
            "PIP_NO_INDEX": "1",
            "PIP_FIND_LINKS": str(self.wheels),
        }
        return subprocess.run(
            [script, *command],
            env=environment | variables,
            cwd=self.home,
            capture_output=True,
            text=True,
        )

    def stub(self, commands):
        """Put shell scripts in the place of some commands."""
        for name, script in commands.items():
            path = self.venv / "bin" / name
            path.unlink(missing_ok=True)
            path.write_text(f"#!/bin/sh\n{script}\n")
            path.chmod(0o755)

    def sees(self, *names, **variables):
        script = "".join(f"import {name}; {name}.main()\n" for name in names)
        result = self.run("python3", "-c", script, **variables)
        assert result.returncode == 0, result.stderr
        return result.stdout.split()


@pytest.fixture
def user(tmp_path):
    return User(tmp_path)


def test_the_users_environment_is_neither_changed_nor_needlessly_hidden(user):
    user.install({"tqdm": "4.59.0", "ruff": "0.6.9", "six": "1.0"})
    (pinned,) = (line[6:] for line in requirements("linters.txt") if line.startswith("ruff=="))
    for name, version in [("numpy", "2.4"), ("pillow", "12"), ("six", "2.0"), ("ruff", pinned)]:
        user.offer(name, version)
    user.offer("scipy", "1.12", "numpy>=1.22")
    user.offer("scipy", "1.18", "numpy>=2")
    user.offer("tqdm", "4.66", "six")
    user.offer("tqdm", "4.67", "six>=2")
    before = user.files()
    names = ("tqdm", "scipy", "numpy", "pillow", "six", "ruff")
    seen = user.sees(*names, PIP_USER="1", PIP_PREFIX=str(user.venv))
    assert seen == ["4.66", "1.12", "1.26.4", "10.1", "1.0", "0.6.9"]
    assert not list(user.home.glob(".cache/**/ruff*"))
    assert user.run("ruff").stdout.split() == [pinned]
    assert user.files() == before

    shutil.rmtree(user.wheels)
    user.install({"unrelated": "1.0"})
    assert user.sees(*names) == seen
    user.install({"tqdm": "4.61", "scipy": "1.13"})
    assert user.sees("tqdm", "scipy") == ["4.61", "1.13"]


def test_only_pytest_brings_the_test_packages(user):
    user.install(COMPLETE)
    result = user.run("lemopt", "--version")
    assert result.stdout.startswith("lemopt "), result.stderr
    assert not (user.home / ".cache").exists()
    offered = {"griffelib": "2.0", "pytest": "8.1", "pytest-xdist": "3.5", "vtk": "9.3"}
    for name, version in offered.items():
        user.offer(name, version)
    result = user.run("pytest")
    assert result.stdout.split() == ["8.1"], result.stderr


def test_no_gnu_tool_is_needed_beside_a_users_firedrake(user):
    user.install(COMPLETE)
    refusal = "touch $HOME/used; exit 1"
    user.stub(dict.fromkeys(["realpath", "sha256sum", "flock", "nproc"], refusal))
    user.stub({"readlink": f'case $1 in -*) {refusal};; esac; PATH=/usr/bin:/bin readlink "$1"'})
    (user.home / "link").symlink_to(os.path.relpath(ROOT / "run", user.home))
    result = user.run("printenv", "PYTHONPATH", script=user.home / "link", LEMOPT_CACHE="new/cache")
    assert result.stdout == f"{ROOT.resolve()}\n" and not (user.home / "used").exists()


@pytest.mark.skipif(not shutil.which("dpkg-query"), reason="the build is for Debian and Ubuntu")
def test_the_build_keeps_the_users_number_of_threads(user):
    """The stages are marked as done, so that only the environment is written."""
    key = hashlib.sha256((ROOT / "scripts" / "constraints.txt").read_bytes()).hexdigest()[:12]
    build = user.home / ".cache" / "lemopt" / f"firedrake-{key}"
    build.mkdir(parents=True)
    for stage in (
        "virtual_env",
        "petsc_library",
        "bindings",
        "firedrake_package",
        "slepc_library",
    ):
        (build / f"{stage}.done").touch()
    user.stub({"python3": "exit 1", "dpkg-query": "echo installed", "pip": "echo >>$HOME/pips"})
    command = "sh", "-c", "echo $OMP_NUM_THREADS $OPENBLAS_NUM_THREADS"
    assert user.run(*command).stdout == "1\n"
    assert user.run(*command, OMP_NUM_THREADS="3").stdout == "3\n"
    assert (user.home / "pips").read_text() == "\n"


def test_a_failed_download_leads_to_the_source_build_and_says_why(user):
    stubs = {"python3": "exit 1", "micromamba": 'echo "$@" >$HOME/asked; echo no PETSc; exit 1'}
    user.stub(stubs | {"dpkg-query": "exit 1", "apt-get": "echo no apt; exit 1", "sudo": '"$@"'})
    result = user.run("true")
    assert "--channel conda-forge" in (user.home / "asked").read_text()
    assert result.returncode and re.search("(?s)no PETSc.*built from source", result.stderr)


def test_an_interrupted_download_does_not_begin_the_source_build(user):
    user.stub({"python3": "exit 1", "micromamba": "exit 130"})
    result = user.run("true")
    assert result.returncode == 130 and "from source" not in result.stderr


def test_a_build_uses_all_cores_whatever_a_run_may_use():
    script = f". {shlex.quote(str(ROOT / 'scripts' / 'stages.sh'))} /nowhere; cores"
    cores = subprocess.check_output(["env", "OMP_NUM_THREADS=1", "bash", "-c", script])
    assert int(cores) == len(os.sched_getaffinity(0))


def test_the_two_set_ups_pin_the_same_versions():
    pip = dict(line.split("==") for line in requirements("constraints.txt"))
    conda = dict(line.split("=")[:2] for line in requirements("conda-packages.txt") if "=" in line)
    shared = {"petsc", "petsc4py", "mpi4py", "numpy"}
    assert {name: conda[name] for name in shared} == {name: pip[name] for name in shared}


def test_no_numpy_stands_in_front_of_firedrakes(user):
    user.install({"tqdm": "4.66"})
    user.offer("numpy", "2.4")
    user.offer("scipy", "1.18", "numpy>=2")
    result = user.run("true")
    assert result.returncode == 2 and "lacks scipy" in result.stderr
    user.install({"numpy": "1.24.0"})
    result = user.run("true")
    assert result.returncode == 2 and "was built with 1.24.0" in result.stderr


@pytest.mark.parametrize("version", ["0.13.0+6118.g149f8fda6", "2026.4.0", "2027.1.dev0+g1a2b"])
def test_another_firedrake_is_used_as_it_is(user, version):
    user.install(COMPLETE | {"firedrake": version})
    result = user.run("python3", "-c", "import lemopt.errors as e; print(e.firedrake_version())")
    assert (result.returncode, result.stdout.strip(), result.stderr) == (0, version, "")


def test_an_old_python_is_refused_before_anything_is_installed(user):
    stubs = {"python3": '[ "$1" = --version ] && echo Python 3.10.12', "dpkg-query": "exit 1"}
    stubs |= dict.fromkeys(["apt-get", "sudo"], "touch $HOME/installed; exit 1")
    user.stub(stubs)
    result = user.run("true")
    assert result.returncode == 2 and "3.11 or later, but python3 here is 3.10" in result.stderr
    assert not (user.home / "installed").exists()


def test_the_script_and_the_package_ask_for_the_same():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert requirements("requirements.txt") == set(project["dependencies"])
    for_developers = requirements("test-requirements.txt") | requirements("linters.txt")
    assert for_developers == set(project["optional-dependencies"]["dev"])


def test_a_cache_that_cannot_be_written_serves_what_it_has(user):
    user.install({"scipy": "1.12.0"})
    user.offer("tqdm", "4.66")
    assert user.sees("tqdm") == ["4.66"]
    (lock,) = user.home.glob(".cache/lemopt/*.lock")
    lock.unlink()
    lock.mkdir()  # which not even root can open for writing
    assert user.sees("tqdm") == ["4.66"]
    shutil.rmtree(lock.with_suffix(""))
    result = user.run("python3", "-c", "")
    assert result.returncode == 2 and "cannot be installed" in result.stderr
