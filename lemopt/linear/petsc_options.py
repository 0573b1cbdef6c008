"""The user's PETSc options: their spelling, their stay in PETSc's database, and the unused ones."""

import re
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import count
from typing import Any
from weakref import WeakSet

from petsc4py import PETSc

from lemopt.core.simplices import Simplices
from lemopt.errors import InputError, note, warn

# PETSc takes these as viewers or as mere presence, so only their absence means false.
_OFF_WHEN_ABSENT = re.compile(
    r"(^|_)(view|monitor|print|converged_reason|converged_rate)(_|$)"
    r"|(harmonic_ritz|use_omp_threads|nonzeros_along_diagonal)$"
)
# A finer mesh can have more multigrid levels, or another package for its factors.
_BY_SIZE = ("mat", "mg_", "pc_mg_")
_DIRECT, _ITERATIVE = ("pc_factor_", "mat_"), ("ksp_", "pc_gamg_")
_COMMON = """
    ksp_type ksp_rtol ksp_atol ksp_divtol ksp_max_it ksp_norm_type ksp_pc_side ksp_gmres_restart
    ksp_view ksp_monitor ksp_monitor_true_residual ksp_converged_reason pc_type pc_hypre_type
    pc_factor_mat_solver_type pc_factor_mat_ordering_type pc_factor_levels pc_factor_shift_type
    pc_gamg_type pc_gamg_threshold pc_gamg_agg_nsmooths pc_gamg_coarse_eq_limit pc_asm_overlap
    mg_levels_ksp_type mg_levels_ksp_max_it mg_levels_pc_type mg_coarse_ksp_type mg_coarse_pc_type
    sub_ksp_type sub_pc_type
"""

_prefixes = count()


class SolverOptions:
    """One solver's options. `given` are the user's, flat and in lower case."""

    def __init__(self, options: Mapping[str, Any] | None, grid: Simplices) -> None:
        self.given = dict(_flattened(options or {}))
        self.defaults: dict[str, Any] = {}
        self.prefix = f"lemopt_{next(_prefixes)}_"
        self._comm, self._vertices = grid.comm, grid.vertex_count
        self._read: set[str] = set()
        self._usage = _usage_of(options, self.given) if options else _Usage(None, {})
        self._usage.unsolved.add(self)

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """PETSc may read options at any set-up or solve. In between, none are left in it."""
        database = PETSc.Options()
        values = {
            key: None if value is True else value
            for key, value in (self.defaults | self.given).items()
            if not _is_absent(key, value)
        }
        try:
            for key, value in values.items():
                database[self.prefix + key] = value
            yield
        finally:
            for key in values:
                if database.used(self.prefix + key):
                    self._read.add(key)
                del database[self.prefix + key]

    def name_unused(self, direct_limit: float) -> None:
        """After the first solve, warn of options that no solver has read, and that none will.

        On meshes with more than `direct_limit` vertices, the same options lead to multigrid.
        """
        usage = self._usage
        if not self.given or self not in usage.unsolved:
            return
        usage.unsolved.remove(self)
        usage.read.update(*self._comm.allgather(self._read))
        finest = max((other._vertices for other in usage.unsolved), default=0)
        for_other_meshes: tuple[str, ...] = ()
        if self._vertices < finest:
            for_other_meshes += _BY_SIZE
        if self._vertices > direct_limit:
            for_other_meshes += _DIRECT
        elif finest > direct_limit:
            for_other_meshes += _ITERATIVE
        unused = [
            key
            for key, value in self.given.items()
            if not (key in usage.read or _is_absent(key, value) or key.startswith(for_other_meshes))
        ]
        for sentence in dict.fromkeys(usage.named.values()):
            note(sentence)  # for a later run with the same options
        if fresh := [key for key in unused if key not in usage.named]:
            sentence = (
                f"PETSc did not use these solver options: {', '.join(map(_with_hint, fresh))}. "
                "Check their spelling, and that they belong to the chosen ksp_type and pc_type."
            )
            usage.named |= dict.fromkeys(fresh, sentence)
            warn(sentence)


@dataclass
class _Usage:
    """What became of one mapping of options, which the solvers on all of a run's meshes share."""

    source: Mapping[str, Any] | None
    given: dict[str, Any]
    read: set[str] = field(default_factory=set)
    named: dict[str, str] = field(default_factory=dict)
    unsolved: WeakSet[SolverOptions] = field(default_factory=WeakSet)


# These outlive their solvers: the one that simulates data is gone before the next is made.
_recent: deque[_Usage] = deque(maxlen=32)


def _usage_of(source: Mapping[str, Any], given: dict[str, Any]) -> _Usage:
    for usage in _recent:
        if usage.source is source and repr(usage.given) == repr(given):
            return usage
    _recent.append(_Usage(source, given))
    return _recent[-1]


def _flattened(options: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Join the keys of nested mappings, as Firedrake does."""
    if not isinstance(options, Mapping):
        raise InputError(f'Give solver options as in {{"pc_type": "gamg"}}, not as {options!r}.')
    for key, value in options.items():
        name = prefix + str(key).lstrip("-").lower()
        if isinstance(value, Mapping):
            yield from _flattened(value, name and name.removesuffix("_") + "_")
        elif not re.fullmatch(r"[!-~]+", name):
            raise InputError(
                f'{name!r} is no name of a PETSc option. Give each its own key, as in "pc_type".'
            )
        elif isinstance(value, str):
            yield name, {"true": True, "false": False, "": True}.get(value.lower(), value)
        else:
            yield name, value


def _is_absent(key: str, value: Any) -> bool:
    return value is False and bool(_OFF_WHEN_ABSENT.search(key))


def _with_hint(key: str) -> str:
    near = get_close_matches(key, _COMMON.split(), n=1, cutoff=0.85)
    return f"{key} (did you mean {near[0]}?)" if near and near[0] != key else key
