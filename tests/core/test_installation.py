"""What is wrong with an installation is named as such."""

import re
import sys
import warnings
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import petsctools
import pytest
from firedrake.adjoint_utils import blocks
from firedrake.mesh import _Facets

import lemopt
from lemopt.cli import main
from lemopt.core import internals
from lemopt.core.installation import import_with_firedrake, naming_kernel_faults
from lemopt.core.meshes import disc_mesh
from lemopt.errors import TESTED_FIREDRAKE, SetupError, release

from commands import LEMOPT, PAPER, SMALL, environment, launch
from helpers import ROOT


@pytest.fixture(autouse=True)
def unchecked():
    internals.require_supported.cache_clear()
    yield
    internals.require_supported.cache_clear()


def test_the_tested_firedrake_is_the_one_that_is_built():
    pins = (ROOT / "scripts" / "constraints.txt").read_text()
    assert release(re.search(r"(?m)^firedrake==(.*)", pins)[1]) == TESTED_FIREDRAKE


@pytest.mark.parametrize(
    "version, count", [("2026.4.1", 0), ("2026.10.3", 0), ("", 0), ("2027.4.dev0+g1a2b", 1)]
)
def test_a_newer_firedrake_gets_one_warning(version, count, monkeypatch):
    monkeypatch.setattr(internals, "firedrake_version", lambda: version)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for name in ("Envelope", "LBFGS"):
            lemopt.__getattr__(name)
    said = [str(warning.message) for warning in caught]
    assert sum(f"{version} is newer than 2026.10" in text for text in said) == count


@pytest.mark.parametrize("scalar, words", [(np.complex128, "complex"), (np.float32, "float32")])
def test_a_petsc_with_other_scalars_is_refused(scalar, words, monkeypatch, capsys):
    monkeypatch.setattr(internals, "PETSc", SimpleNamespace(ScalarType=scalar))
    assert main(["check", str(PAPER)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "PETSc was built for" in line and words in line


@pytest.mark.parametrize("owner, name", [(_Facets, "subset"), (blocks, "GenericSolveBlock")])
def test_a_listed_internal_that_is_missing_names_the_version(owner, name, monkeypatch):
    monkeypatch.delattr(owner, name)
    with pytest.raises(SetupError, match=rf"{name} is missing. Use Firedrake 2026\.10"):
        lemopt.__getattr__("TapedProblem")


def test_a_missing_attribute_of_instances_names_the_version(monkeypatch):
    monkeypatch.setitem(internals.ATTRIBUTES, "firedrake.bcs", ("_renamed",))
    with pytest.raises(SetupError, match=r"no _renamed. Use Firedrake 2026\.10"):
        lemopt.__getattr__("TapedProblem")


def test_a_wrapped_internal_that_is_missing_names_the_version(monkeypatch):
    mesh = fd.UnitSquareMesh(1, 1)
    del mesh.exterior_facets.unique_markers
    with pytest.raises(SetupError, match=r"unique_markers.*Use Firedrake 2026\.10"):
        internals.facet_tags(mesh)
    monkeypatch.delattr(sys.modules["firedrake.mesh"], "plex_from_cell_list")
    with pytest.raises(SetupError, match=r"plex_from_cell_list.*Use Firedrake 2026\.10"):
        disc_mesh(4)


def test_other_errors_are_not_blamed_on_the_installation(tmp_path):
    with pytest.raises(AttributeError):
        internals.facet_tags(None)
    with pytest.raises(ModuleNotFoundError):
        import_with_firedrake("lemopt.absent")
    with pytest.raises(FileNotFoundError), naming_kernel_faults():
        (tmp_path / "absent").read_text()


@pytest.mark.parametrize("script", [None, "echo no stdio.h >&2; exit 1"])
def test_a_missing_or_broken_compiler_is_named(script, tmp_path, monkeypatch):
    compiler = tmp_path / "mpicc"
    if script:
        compiler.write_text(f"#!/bin/sh\n{script}\n")
        compiler.chmod(0o755)
    monkeypatch.setitem(petsctools.get_petscvariables(), "CC", str(compiler))
    message = f"C compiler {compiler}.*" + ("no stdio.h" if script else "is missing")
    with pytest.raises(SetupError, match=message), naming_kernel_faults():
        internals.compiled_library("int never_compiled;", ())


@pytest.mark.parametrize("variable", ["PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"])
def test_an_unusable_kernel_cache_is_named(variable, tmp_path):
    (tmp_path / "file").touch()
    command = [*LEMOPT, "run", PAPER, "--out", tmp_path / "out", "--set", *SMALL]
    result = launch(command, env=environment(**{variable: str(tmp_path / "file" / "cache")}))
    assert result.returncode == 1 and "The kernel cache cannot be used" in result.stderr
    assert f"{variable}={tmp_path}" in result.stderr and "--resume" not in result.stderr
