"""Multiphase shape optimization with sharp interfaces, by the lower envelope method.

The names in __all__ are the public interface. They load on first use, since Firedrake takes
seconds to import and `lemopt --help` should not.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from lemopt.errors import InputError, SolveError

__version__ = "0.1.0"

_HOMES = {
    "Envelope": "envelope",
    "Interface": "geometry.interfaces",
    "error_percent": "problems.scores",
}


def __getattr__(name: str) -> Any:
    return getattr(import_module(f"lemopt.{_HOMES[name]}"), name) if name in _HOMES else object().name
