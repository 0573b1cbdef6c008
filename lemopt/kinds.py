"""The kinds of problem that case files can name."""

from importlib import import_module
from pkgutil import iter_modules

from lemopt import physics
from lemopt.case.kind import Kind

APPLICATIONS = ["lemopt.eit"]


def kinds() -> dict[str, Kind]:
    """The KIND in each folder's kind.py, by its name in case files. Firedrake is not imported."""
    folders = iter_modules(physics.__path__, "lemopt.physics.")
    found = {}
    for package in [*(folder.name for folder in folders if folder.ispkg), *APPLICATIONS]:
        kind = import_module(f"{package}.kind").KIND
        kind.package, found[kind.name] = package, kind
    return found
