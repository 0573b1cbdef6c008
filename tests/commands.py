"""Running the lemopt command, in this process or in others."""

import csv
import json
import os
import shutil
import subprocess
import sys

from lemopt.cli import main

from helpers import DEMOS, ROOT

PAPER = DEMOS / "paper_eit.toml"
SMALL = ["mesh.cells=21", "problem.noise=0.01"]
LEMOPT = [sys.executable, "-m", "lemopt"]


def run_case(case, out, *settings, flags=()):
    """Run in this process, and return the summary."""
    assert (
        main(
            [
                "run",
                str(case),
                "--out",
                str(out),
                *flags,
                *(["--set", *settings] if settings else []),
            ]
        )
        == 0
    )
    return summary_of(out)


def summary_of(out):
    return json.loads((out / "summary.json").read_text())


def history_of(out):
    with (out / "history.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def environment(**extra):
    """For a child process. What this process's MPI put in the environment would confuse its own."""
    inherited = {
        key: value
        for key, value in os.environ.items()
        if not key.startswith(("PMIX_", "OMPI_MCA_")) or key == "OMPI_MCA_btl"  # which ./run sets
    }
    return (
        inherited
        | {
            "PYTHONPATH": os.pathsep.join(
                [
                    str(ROOT),
                    str(ROOT / "tests"),
                    str(ROOT / "benchmarks"),
                    os.environ.get("PYTHONPATH", ""),
                ]
            )
        }
        | extra
    )


def on_one_core():
    """There a waiting rank yields to its partner. Elsewhere it spins, and holds up other tests."""
    if not shutil.which("taskset"):
        return []
    cores = sorted(os.sched_getaffinity(0))
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    return ["taskset", "-c", str(cores[worker % len(cores)])]


def launch(command, ranks=1, timeout=400, **options):
    launcher = [*on_one_core(), "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    permissions = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": "1",
    }
    options.setdefault("env", environment(**permissions))
    return subprocess.run(
        [*launcher, *map(str, command)], capture_output=True, text=True, timeout=timeout, **options
    )
