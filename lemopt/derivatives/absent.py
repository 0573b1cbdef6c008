"""Phases and interfaces come and go, which Firedrake would take for mistakes. Some are."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from firedrake.cython import dmcommon
from firedrake.mesh import _Facets

from lemopt.core.parallel import anywhere
from lemopt.core.tags import has_tag
from lemopt.derivatives.observing import replaced
from lemopt.errors import InputError, SolveError
from lemopt.geometry.fitting import PAIR_BASE


@contextmanager
def allowing_absence() -> Iterator[None]:
    logger = logging.getLogger("firedrake")
    logger.addFilter(_is_news)
    try:
        with replaced((_Facets, "subset", _subset), (dmcommon, "submesh_create", _submesh)):
            yield
    finally:
        logger.removeFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    return not re.search(r"\d{7}.* is empty", record.getMessage())


def _subset(original: Callable, facets: _Facets, tag: Any) -> Any:
    subset = original(facets, tag)
    if isinstance(tag, int) and tag > PAIR_BASE**2:
        comm = facets.mesh.comm
        if not anywhere(comm, subset.size) and anywhere(comm, has_tag(facets.mesh, tag)):
            place, right = ("inside", "dS") if facets.kind == "exterior" else ("around", "ds")
            raise InputError(
                f"The interface with the tag {tag} lies {place} this mesh. Integrate over it with "
                f"{right}({tag})."
            )
    return subset


def _submesh(original: Callable, *arguments: Any, **options: Any) -> Any:
    try:
        return original(*arguments, **options)
    except RuntimeError as error:
        if "subplex dim" not in str(error):
            raise
        raise SolveError("A Submesh has no cells: its phase or interface is absent.") from None
