"""A folder for each kind of problem. The modules beside them hold what several kinds share."""

from importlib import import_module
from pkgutil import iter_modules

from lemopt.case.kind import Kind


def kinds() -> dict[str, Kind]:
    """The KIND in each folder's kind.py, by its name in case files. Firedrake is not imported."""
    found = {}
    for module in iter_modules(__path__):
        if module.ispkg:
            package = f"{__name__}.{module.name}"
            kind = import_module(f"{package}.kind").KIND
            kind.package, found[kind.name] = package, kind
    return found
