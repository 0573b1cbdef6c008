"""The lemopt command. Firedrake is imported only once the input has been checked."""

import argparse
import gc
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lemopt
from lemopt.case.kind import Case
from lemopt.case.reader import read_case
from lemopt.core.installation import import_with_firedrake, naming_kernel_faults
from lemopt.core.process import importing, return_memory, when_compiling
from lemopt.errors import Caveat, InputError, SetupError, SolveError
from lemopt.kinds import kinds
from lemopt.results.folder import export_format, require_usable

if TYPE_CHECKING:
    from lemopt.results.summary import Report

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_WAIT_FOR_RANKS = 10  # seconds after an error, to learn whether the others have it too


def main(argv: Sequence[str] | None = None) -> int:
    began = time.monotonic()
    arguments = _parser().parse_args(argv)
    arguments.own_process = argv is None
    if arguments.own_process:
        del sys.argv[1:]  # or PETSc would take them for its own options
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        with warnings.catch_warnings(action="always", category=Caveat), naming_kernel_faults():
            say_once = cache(lambda text: _say(f"lemopt: warning: {text}", sys.stderr))
            warnings.showwarning = lambda message, *_: say_once(str(message))
            return arguments.command(arguments, began)
    except InputError as error:
        return _fail(str(error), 2)
    except (SolveError, SetupError, ModuleNotFoundError) as error:
        return _fail(str(error), 1)
    except OSError as error:
        if "resume" not in arguments:
            return _fail(str(error), 1)
        return _fail(
            f"{error}. The last good checkpoint is kept. Correct that and add --resume.", 1
        )
    except MemoryError:
        return _fail("Out of memory. Use fewer cells, or more MPI ranks on more machines.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 128 + signal.SIGINT)
    except Exception:
        return _fail(f"This is a fault in lemopt.\n{traceback.format_exc()}", 1)
    finally:
        if arguments.own_process:
            gc.freeze()  # or Python would take the meshes apart before it exits


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lemopt",
        description="Find the shapes of several materials inside a body: locate objects from "
        "electrical measurements, or design a part.",
        epilog="To begin, try: lemopt run demos/paper_eit.toml --out results. The demos and the "
        "manual (docs/index.md) are in lemopt's repository.",
    )
    parser.add_argument("--version", action="version", version=f"lemopt {lemopt.__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def add(name: str, purpose: str, function: Callable) -> argparse.ArgumentParser:
        # Abbreviated flags would stop working when a later release adds a similar one.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.set_defaults(command=function)
        return command

    run = add("run", "solve the problem in a case file", partial(_optimize, _case))
    check = add(
        "check",
        "test the derivatives of a case's objective and constraints; exit with 1 if any is wrong",
        _check,
    )
    optimizing = [run]
    for kind in kinds().values():
        for own in kind.commands:
            optimizing.append(add(own.name, own.purpose, partial(_optimize, own.cases)))
            own.add_arguments(optimizing[-1])
    for command in (run, check):
        command.add_argument(
            "case", type=Path, metavar="CASE.toml", help="the mesh, the materials and the problem"
        )
        command.add_argument(
            "--set",
            nargs="+",
            action="extend",
            default=[],
            metavar="KEY=VALUE",
            help="override keys of the case file, as in mesh.cells=64 phases.1.conductivity=5",
        )
    for command in optimizing:
        command.add_argument(
            "--out", type=Path, required=True, metavar="DIR", help="the folder for the results"
        )
        command.add_argument(
            "--resume", action="store_true", help="go on with an interrupted run in DIR"
        )
        command.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
        command.add_argument(
            "--time-series", action="store_true", help="write every iteration for ParaView"
        )
    export = add("export", "write a result's shapes for CAD, meshing or printing", _export)
    export.add_argument("result", type=Path, metavar="DIR", help="the results of a run")
    export.add_argument(
        "--phase", metavar="K", help="write only this phase, by number or name; .stl needs it"
    )
    export.add_argument(
        "--to",
        type=Path,
        required=True,
        metavar="FILE",
        help="a mesh (.msh, .vtu), outlines in 2D (.svg, .dxf), or a phase's surface in 3D (.stl)",
    )
    return parser


def _load_firedrake(arguments: argparse.Namespace) -> None:
    if not arguments.own_process:
        import_with_firedrake("lemopt.case.study")
        return
    with importing():
        import_with_firedrake("lemopt.case.study")
    when_compiling(lambda: _say("Compiling kernels, which later runs reuse.", sys.stderr))


def _case(arguments: argparse.Namespace) -> dict[Path, Case]:
    return {arguments.out: read_case(arguments.case, kinds(), arguments.set)}


def _check(arguments: argparse.Namespace, began: float) -> int:
    case = read_case(arguments.case, kinds(), arguments.set)
    _load_firedrake(arguments)
    from lemopt.case.study import build_study

    study = build_study(case)
    if (phases := study.telling_phases()) is not study.start:
        _say("The start has no interface, so the check is made with a ball of each phase.")
    # Large 3D problems, and perhaps the user's options, solve only to a tolerance.
    exact = study.start.mesh.geometric_dimension == 2 and not case["solver"]
    wrong = []
    for name, problem in study.functionals().items():
        report = lemopt.check_derivative(problem, phases, tolerance=1e-8 if exact else 1e-5)
        _say(f"{name}:\n{report}\n")
        if not report:
            wrong.append(name)
    if study.min_thickness:
        _say("Not tested: min_thickness, whose penalty is not meant to have an exact derivative.")
    _say(f"Failed: {'; '.join(wrong)}." if wrong else "All derivatives pass.")
    return 1 if wrong else 0


def _export(arguments: argparse.Namespace, began: float) -> int:
    export_format(arguments.to)
    _load_firedrake(arguments)
    from lemopt.results.exports import export_result

    export_result(arguments.result, arguments.to, arguments.phase)
    _say(f"Wrote {arguments.to}")
    return 0


def _optimize(
    cases_of: Callable[[argparse.Namespace], dict[Path, Case]],
    arguments: argparse.Namespace,
    began: float,
) -> int:
    cases = cases_of(arguments)
    for folder in cases:
        require_usable(folder, arguments.resume, arguments.overwrite)
    _load_firedrake(arguments)
    from lemopt.case.study import build_study
    from lemopt.optimize.stopping import StopReason
    from lemopt.results.checkpoint import stored_identity
    from lemopt.results.runner import Run

    if arguments.resume:
        cases = {f: replace(case, resumed=stored_identity(f)) for f, case in cases.items()}
    # All are built first, so that a bad file is refused before any long work.
    studies = {folder: build_study(case) for folder, case in cases.items()}
    if arguments.own_process:
        return_memory()
    status = 0
    for folder in cases:
        study = studies.pop(folder)
        job = Run(study.optimizer(), folder, study.description, began)
        summary = job.to_end(arguments.resume, arguments.overwrite, arguments.time_series)
        _say(_report(folder, summary, study.description.report))
        if job.signal:
            _say("The run was interrupted. Add --resume to carry on, and to get all outputs.")
            return 128 + job.signal
        if StopReason.parsed(summary["stop_reason"]).infeasible:
            status = 1
        began = time.monotonic()
    return status


def _report(folder: Path, summary: dict[str, Any], report: "Report") -> str:
    lines = [f"Stopped after {summary['iterations']} iterations: {summary['stop_reason']}."]
    if report.prints_objective:
        mixed = summary["objective"]
        sharp = summary.get("sharp_objective", mixed)
        both = f" with sharp interfaces ({mixed:.6g} on mixed cells)" if sharp != mixed else ""
        lines.append(f"Objective: {sharp:.6g}{both}")
        if report.penalty_in_objective and summary["penalty"]:
            lines.append(f"Without the penalty on interfaces: J = {summary['plain_objective']:.6g}")
    if "error_percent" in summary:
        lines.append(f"Error E against the truth: {summary['error_percent']:.2f} %")
    return "\n".join([*lines, *report.sentences(summary), f"Results are in {folder}"])


def _is_first_rank() -> bool:
    """By what the launcher says, since MPI may not be loaded yet."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def _say(text: str, stream: Any = None) -> None:
    if _is_first_rank():
        print(text, file=stream or sys.stdout, flush=True)


def _fail(message: str, status: int) -> int:
    """Print one message and end every rank, whether all of them have failed or only this one."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        others, deadline = mpi.COMM_WORLD.Ibarrier(), time.monotonic() + _WAIT_FOR_RANKS
        while not others.Test():
            if time.monotonic() > deadline:
                print(f"lemopt: rank {mpi.COMM_WORLD.rank}: {message}", file=sys.stderr, flush=True)
                mpi.COMM_WORLD.Abort(status)
            time.sleep(0.01)
    _say(f"lemopt: {message}", sys.stderr)
    if mpi is None and not _is_first_rank():
        # mpiexec ends all ranks when one exits: give rank 0 the time to speak, and speak if it has
        # not.
        time.sleep(5)
        print(f"lemopt: {message}", file=sys.stderr)
    return status
