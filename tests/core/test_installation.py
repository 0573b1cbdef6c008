"""What is wrong with an installation is named as such."""

import ast
import re
import warnings
from importlib import metadata
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import petsctools
import pytest

import lemopt
from lemopt.cli import main
from lemopt.core import internals
from lemopt.core.installation import import_with_firedrake, naming_kernel_faults
from lemopt.core.internals import support, taping
from lemopt.errors import TESTED_FIREDRAKE, Caveat, SetupError, release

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
    "version, age",
    [
        ("2025.10.4", "older"),
        ("2026.4.1", "older"),
        ("2026.10.3", None),
        ("", None),
        ("2027.4.dev0+g1a2b", "newer"),
    ],
)
def test_an_untested_firedrake_is_used_with_one_warning(version, age, monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda package: version)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for name in ("Envelope", "LBFGS"):
            assert lemopt.__getattr__(name).__name__ == name
    said = [str(w.message).partition(",")[0] for w in caught if w.category is Caveat]
    assert said == ([f"Firedrake {version} is {age} than 2026.10"] if age else [])


def test_the_stated_firedrake_is_the_tested_one():
    for file in ("pyproject.toml", "docs/installation.md"):
        first = re.search(r"Firedrake,? (\d+\.\d+)", (ROOT / file).read_text())[1]
        assert release(first) == TESTED_FIREDRAKE


@pytest.mark.parametrize("scalar, words", [(np.complex128, "complex"), (np.float32, "float32")])
def test_a_petsc_with_other_scalars_is_refused(scalar, words, monkeypatch, capsys):
    monkeypatch.setattr(support, "PETSc", SimpleNamespace(ScalarType=scalar))
    assert main(["check", str(PAPER)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "PETSc was built for" in line and words in line


def test_a_missing_attribute_of_instances_names_the_version():
    condition = fd.DirichletBC(fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 1), 0, 1)
    del condition._function_arg
    with pytest.raises(SetupError, match=r"_function_arg.*Use Firedrake 2026\.10"):
        taping.boundary_value(condition)


def test_a_missing_label_is_not_taken_for_an_empty_boundary():
    mesh = fd.UnitSquareMesh(1, 1)
    mesh.topology_dm.removeLabel("exterior_facets")
    with pytest.raises(SetupError, match=r"exterior_facets.*Use Firedrake 2026\.10"):
        internals.plex_boundary(mesh)


LIBRARIES = {"firedrake", "pyadjoint", "pyop2", "tsfc", "loopy", "finat"}
PUBLIC_MODULES = {"firedrake", "firedrake.adjoint", "pyadjoint"}
# Attributes and submodules that are internal though their names do not show it.
UNDOCUMENTED = (
    {"adjoint_utils", "cython", "op2"}
    | {"block_variable", "is_control_dependent", "marked_control_dependents"}
    | {"cell_set", "cell_subset", "dof_dset", "node_set", "exterior_facets", "interior_facets"}
    | {"cell_closure", "sfBC", "submesh_parent", "topology", "unique_markers"}
)


def own_attributes(trees):
    """The names that lemopt's classes define, or that their methods set on `self`."""
    names = {"_replace", "_asdict", "_fields"}  # of named tuples
    for tree in trees:
        for owner in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
            for node in ast.walk(owner):
                match node:
                    case ast.FunctionDef(name) | ast.Name(name, ast.Store()):
                        names.add(name)
                    case ast.Attribute(ast.Name("self"), name, ast.Store()):
                        names.add(name)
    return names


def uses_of_internals(tree, own):
    """Yield the line and the name of each. Types are unknown, so attributes go by their names."""

    def is_internal_module(name):
        return name.partition(".")[0] in LIBRARIES and name not in PUBLIC_MODULES

    def is_internal_attribute(name):
        private = name.startswith("_") and not name.startswith("__")
        return name in UNDOCUMENTED or (private and name not in own)

    def is_from_a_library(node):
        return ast.unparse(node).partition(".")[0] in LIBRARIES | {"fd"}

    for node in ast.walk(tree):
        found = []
        match node:
            case ast.Import(aliases):
                found = [alias.name for alias in aliases if is_internal_module(alias.name)]
            case ast.ImportFrom(str(module)) if is_internal_module(module):
                found = [module]
            case ast.ImportFrom(module, aliases) if module in PUBLIC_MODULES:
                found = [alias.name for alias in aliases if is_internal_attribute(alias.name)]
            case ast.Call(ast.Name("import_module"), [ast.Constant(module)]):
                found = [module] if is_internal_module(module) else []
            case ast.Call(ast.Name("setattr"), [owner, *_]) if is_from_a_library(owner):
                found = [ast.unparse(owner)]
            case ast.Call(ast.Name("getattr" | "hasattr" | "setattr"), [_, ast.Constant(name), *_]):
                found = [name] if is_internal_attribute(name) else []
            case ast.Attribute(_, name, ast.Store()) if is_from_a_library(node):
                found = [name]
            case ast.Attribute(_, name) if is_internal_attribute(name):
                found = [name]
        yield from ((node.lineno, name) for name in found)


def test_only_one_package_uses_internals():
    source = ROOT / "lemopt"
    paths = [path for path in source.rglob("*.py") if path.parent != source / "core" / "internals"]
    trees = {path.relative_to(source): ast.parse(path.read_text()) for path in paths}
    assert len(trees) > 100
    own = own_attributes(trees.values())
    found = [
        f"{path}:{line} uses {name}"
        for path, tree in trees.items()
        for line, name in uses_of_internals(tree, own)
    ]
    assert not found, "Move these into lemopt/core/internals/."


@pytest.mark.parametrize(
    "code",
    [
        "import pyop2",
        "from firedrake.mesh import Mesh",
        "from firedrake import op2",
        "import_module('firedrake.cython')",
        "solver._problem",
        "getattr(condition, '_indices', ())",
        "mesh.exterior_facets",
        "fd.Function.assign = mine",
        "setattr(fd.Function, name, mine)",
    ],
)
def test_the_search_for_internals_finds_each_kind(code):
    assert list(uses_of_internals(ast.parse(code), own=set()))


def test_no_internal_is_imported():
    """Names go through `lookup`, so that all modules load without them."""
    paths = list((ROOT / "lemopt" / "core" / "internals").glob("*.py"))
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    imports = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    assert len(imports) > 20
    assert [use for node in imports for use in uses_of_internals(node, set())] == []


def test_other_errors_are_not_blamed_on_the_installation(tmp_path):
    with pytest.raises(AttributeError):
        internals.plex_sides(None)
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
