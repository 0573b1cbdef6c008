"""Multiphase shape optimization with sharp interfaces, by the lower envelope method.

The public names are those in __init__.pyi; the modules behind them may change. They load on first
use, since Firedrake takes seconds to import and `lemopt --help` should not.

The examples in the docstrings follow `import firedrake as fd` and `import lemopt`.
"""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

from lemopt.core.installation import import_with_firedrake

__version__ = "0.1.0"

_STUB = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: home for home, name in re.findall(r"from (\S+) import \(?\s*(\w+)", _STUB)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lemopt' has no attribute {name!r}")
    load = import_module if _HOMES[name] == "lemopt.errors" else import_with_firedrake
    globals()[name] = getattr(load(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
