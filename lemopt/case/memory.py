"""The memory that a run needs, estimated before any mesh is made. This loads without Firedrake."""

from dataclasses import dataclass

from lemopt.case.machine import Machine
from lemopt.errors import InputError, warn

# Bytes, fitted to the peaks of one-iteration runs on 300,000 to 700,000 cells.
PROCESS = 0.3e9
MAPPED = 0.7e9  # address space that a process reserves and never fills
CELLS_PER_VERTEX = {2: 2, 3: 6}
# For each cell, by dimension.
UNDISTRIBUTED = {2: 250, 3: 400}  # on the first rank, which makes the whole mesh
WAITING = {2: 700, 3: 1000}  # while data are simulated on a finer mesh
SIMULATING = {2: 1400, 3: 2100}  # that mesh, and the one fitted to the truth
CONFIRMING = {2: 400, 3: 800}  # a design's fitted mesh
OPTIMIZING = {2: 1680, 3: 2000}
PHASE = 55
# For each unknown: a state and its copies, and in the optimization its adjoint's as well.
STATE = 32
# For each entry of a vertex's block in a matrix.
FACTORS_2D, MULTIGRID = 750, {2: 300, 3: 730}
FILL_3D = 60  # times the cube root of the vertices, as nested dissection fills

UNCERTAINTY = 1.2  # only what exceeds a limit by more is refused
WHOLE_DESIGN = 2.0  # the peak of a run with many fitted meshes, over that of one iteration


@dataclass(frozen=True)
class Demand:
    """The facts of a problem that its memory depends on."""

    phases: int
    unknowns: int = 0  # of a state, at each vertex
    states: int = 0  # right-hand sides that are held at once, for each matrix
    matrices: int = 1
    synthetic: float = 0.0  # the cells that simulate the data, over those of the mesh; 0 for none
    sharp: bool = False  # whether the result is solved again on its fitted mesh
    in_blocks: bool = False  # whether each rank makes only its own part of the mesh
    factorized: bool | None = None  # None leaves it to the size


def needed(dim: int, cells: float, demand: Demand) -> float:
    """The peak in bytes, over all ranks, without what each needs for an empty mesh."""

    def equations(count: float, copies: int) -> float:
        vertices = count / CELLS_PER_VERTEX[dim]
        factorized = dim == 2 if demand.factorized is None else demand.factorized
        factors = FACTORS_2D if dim == 2 else FILL_3D * vertices ** (1 / 3)
        matrix = (factors if factorized else MULTIGRID[dim]) * demand.unknowns**2
        return vertices * (matrix + copies * STATE * demand.states * demand.unknowns)

    phases, fine = PHASE * demand.phases, demand.synthetic * cells
    again = cells * CONFIRMING[dim] + equations(cells, copies=1) if demand.sharp else 0
    return max(
        cells * (OPTIMIZING[dim] + phases) + demand.matrices * equations(cells, copies=2) + again,
        cells * WAITING[dim] + fine * (SIMULATING[dim] + phases) + equations(fine, copies=1),
    )


def require_memory(dim: int, cells: float, demand: Demand, machine: Machine) -> None:
    """Refuse a mesh that cannot fit, and warn of one that may not."""
    share = needed(dim, cells, demand) / machine.ranks
    makes_all = machine.rank == 0 and not demand.in_blocks
    whole = UNDISTRIBUTED[dim] * cells * max(1, demand.synthetic) if makes_all else 0
    here = machine.local_ranks * PROCESS + max(machine.local_ranks * share, whole)
    where = " on this machine" if machine.local_ranks < machine.ranks else ""
    limits = [
        (here, machine.memory, f"of memory{where}, and the machine has"),
        (here, machine.group_memory, f"of memory{where}, and its container or batch job may use"),
        (
            PROCESS + MAPPED + max(share, whole),
            machine.address_space,
            "of address space in a process, and ulimit -v allows",
        ),
    ]
    need, limit, words = max(limits, key=lambda entry: entry[0] / entry[1])
    synthetic = ", with a finer mesh for its data," if demand.synthetic else ""
    facts = (
        f"A run on {cells:,.0f} cells{synthetic} needs about {_gigabytes(need)} {words} "
        f"{_gigabytes(limit)}."
    )
    if need > UNCERTAINTY * limit:
        raise InputError(f"{facts} Use fewer cells or more memory, or MPI ranks on more machines.")
    if need * (WHOLE_DESIGN if demand.sharp else UNCERTAINTY) > limit:
        later = " The later steps of a design need up to twice as much." * demand.sharp
        warn(f"{facts}{later} If it runs out, use fewer cells.")


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size >= 1e11 else 1}f} GB"
