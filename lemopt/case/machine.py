"""The memory that this process may use, and the MPI ranks that share it. MPI need not be loaded."""

import math
import os
import re
import resource
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

# What launchers tell a rank: its number, their count, and how many are on its machine.
_RANK = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")
_RANKS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")


@dataclass(frozen=True)
class Machine:
    """Sizes are in bytes, and infinite where there is no limit or none is known."""

    memory: float  # for all the ranks here, swap included
    group_memory: float = math.inf  # the same, as a container or a batch job limits it
    address_space: float = math.inf  # for each rank
    ranks: int = 1
    local_ranks: int = 1
    rank: int = 0


def this_machine(root: Path = Path("/")) -> Machine:
    sizes = dict(re.findall(r"(\w+): +(\d+) kB", _text(root / "proc/meminfo")))
    swap = 1024 * int(sizes.get("SwapTotal", 0))
    if "MemTotal" in sizes:
        memory = 1024 * int(sizes["MemTotal"]) + swap
    else:  # systems without that file, such as macOS, add swap as it is needed
        memory = 2 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    ranks = _count(_RANKS)
    # Where no launcher tells, each rank may have a machine to itself.
    nodes = _count(("SLURM_STEP_NUM_NODES",), default=ranks)
    return Machine(
        memory,
        min(_group_limits(root, swap), default=math.inf),
        math.inf if address_space == resource.RLIM_INFINITY else address_space,
        ranks,
        _count(_LOCAL_RANKS, default=max(1, ranks // nodes)),
        _count(_RANK, default=0),
    )


def _group_limits(root: Path, swap: int) -> Iterator[float]:
    """Those of this process's control groups and of all above them, in both versions."""
    mount = root / "sys/fs/cgroup"
    for kinds, name in re.findall(r"(?m)^\d+:([^:]*):(/.*)$", _text(root / "proc/self/cgroup")):
        group = PurePosixPath(name[1:])
        for level in (group, *group.parents):
            if not kinds:
                spill = min(swap, _size(mount / level / "memory.swap.max"))
                yield _size(mount / level / "memory.max") + spill
            elif "memory" in kinds.split(","):
                yield _size(mount / "memory" / level / "memory.limit_in_bytes") + swap
                yield _size(mount / "memory" / level / "memory.memsw.limit_in_bytes")


def _count(variables: tuple[str, ...], default: int = 1) -> int:
    values = (os.environ.get(name, "") for name in variables)
    return next((int(value) for value in values if value.isdecimal()), default)


def _size(path: Path) -> float:
    text = _text(path).strip()
    return int(text) if text.isdecimal() else math.inf


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
