"""Telling whether this Firedrake suits lemopt, and naming the version that does."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pkgutil import resolve_name
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from lemopt.errors import TESTED_FIREDRAKE, SetupError, dotted, firedrake_version, release, warn

PACKAGES = ("firedrake", "pyop2", "pyadjoint", "loopy", "ufl")


@cache
def require_supported() -> None:
    """Refuse a PETSc that lemopt cannot work with, and warn once of an untested Firedrake."""
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        _refuse_scalars("complex numbers")
    if np.dtype(PETSc.ScalarType) != np.float64:
        _refuse_scalars(f"numbers of the type {np.dtype(PETSc.ScalarType)}")
    version = firedrake_version()
    if release(version) in ((), TESTED_FIREDRAKE) or fd.COMM_WORLD.rank:
        return
    age = "newer" if release(version) > TESTED_FIREDRAKE else "older"
    warn(
        f"Firedrake {version} is {age} than {dotted(TESTED_FIREDRAKE)}, which lemopt was "
        "tested with and whose internals it uses. Check a derivative before you trust a "
        "result, with `lemopt check` or lemopt.check_derivative."
    )


def lookup(name: str) -> Any:
    """What "module:name" stands for. If it is missing, the error says which version to use."""
    try:
        return resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise lacking(f"{name.replace(':', '.')} is missing") from error


def has(*names: str) -> bool:
    """Tell whether `lookup` finds all of these."""
    try:
        for name in names:
            resolve_name(name)
    except (ImportError, AttributeError):
        return False
    return True


@contextmanager
def internal() -> Iterator[None]:
    """Turn a name that one of PACKAGES lacks into an error that says which version to use."""
    try:
        yield
    except (ImportError, AttributeError) as error:
        if _module_at_fault(error).partition(".")[0] not in PACKAGES:
            raise
        raise lacking(str(error)) from error


def _module_at_fault(error: ImportError | AttributeError) -> str:
    if isinstance(error, ImportError):
        return error.name or ""
    if inspect.ismodule(error.obj):
        return error.obj.__name__
    return getattr(error.obj, "__module__", "")


def lacking(what: str) -> SetupError:
    return SetupError(
        f"lemopt relies on an internal that this Firedrake ({firedrake_version() or 'unnumbered'}) "
        f"does not have: {what}. Use Firedrake {dotted(TESTED_FIREDRAKE)}. Outside any Firedrake "
        "environment, ./run in a checkout of lemopt sets that version up."
    )


def _refuse_scalars(scalars: str) -> None:
    raise SetupError(
        f"This PETSc was built for {scalars}, but lemopt needs real numbers in double precision. "
        "Use a Firedrake with PETSc's default scalars, or leave this environment so that ./run "
        "sets up its own."
    )
