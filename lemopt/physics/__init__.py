"""A folder for each kind of problem. The modules beside them hold what several kinds share."""

from importlib import import_module
from pkgutil import iter_modules

from lemopt.io.case.kind import Kind


def kinds() -> dict[str, Kind]:
    """The KIND in each folder's kind.py, by its name in case files. Firedrake is not imported."""
    folders = [module.name for module in iter_modules(__path__) if module.ispkg]
    found = [import_module(f"{__name__}.{folder}.kind").KIND for folder in folders]
    return {kind.name: kind for kind in found}
