import math

import pytest

from lemopt.case import consistency
from lemopt.case.machine import Machine, this_machine
from lemopt.case.reader import read_case
from lemopt.cli import main
from lemopt.errors import Caveat, InputError
from lemopt.kinds import kinds

from commands import LEMOPT, PAPER, launch
from helpers import DEMOS, ROOT

GB = 1e9
CANTILEVER = DEMOS / "cantilever.toml"


@pytest.fixture
def machine(monkeypatch):
    return lambda *sizes, **keys: monkeypatch.setattr(
        consistency, "this_machine", lambda: Machine(*sizes, **keys)
    )


@pytest.mark.filterwarnings("ignore::lemopt.errors.Caveat")
@pytest.mark.parametrize(
    ("case", "settings", "measured_peak"),
    [
        (PAPER, [], 1.61),
        (DEMOS / "three_phases_3d.toml", [], 7.0),
        (DEMOS / "tank.toml", ["mesh.cells=250"], 1.49),
        (DEMOS / "heat_sink.toml", ["mesh.cells=400"], 1.22),
        (CANTILEVER, ["mesh.cells=[400, 400]"], 2.05),
    ],
)
def test_what_was_seen_to_fit_is_taken_and_not_much_more(machine, case, settings, measured_peak):
    machine(measured_peak * GB)
    read_case(case, kinds(), settings)
    machine(0.7 * measured_peak * GB)
    with pytest.raises(InputError, match="mesh.cells: A run on .* needs about"):
        read_case(case, kinds(), settings)


def test_a_near_thing_is_a_warning(machine):
    machine(64 * GB, 7 * GB)
    with pytest.warns(Caveat, match="batch job may use 7.0 GB"):
        read_case(DEMOS / "three_phases_3d.toml", kinds())


def test_a_design_is_warned_of_if_its_whole_run_was_seen_not_to_fit(machine):
    machine(1.7 * GB)  # it took 1.8
    with pytest.warns(Caveat, match="twice as much"):
        read_case(CANTILEVER, kinds(), ["mesh.cells=[400, 200]"])


def test_only_other_machines_add_memory(machine):
    machine(48 * GB, ranks=32, local_ranks=2)
    read_case(CANTILEVER, kinds(), ["mesh.cells=[5000, 5000]"])
    machine(24 * GB, ranks=32, local_ranks=32)
    with pytest.raises(InputError, match="50,000,000 cells .* the machine has 24.0 GB"):
        read_case(CANTILEVER, kinds(), ["mesh.cells=[5000, 5000]"])


def test_no_rank_needs_room_for_the_whole_of_a_box(machine):
    machine(8 * GB, ranks=128, local_ranks=1)
    read_case(CANTILEVER, kinds(), ["mesh.cells=[5000, 5000]"])
    with pytest.raises(InputError, match="needs about"):
        read_case(DEMOS / "minimal_partition.toml", kinds(), ["mesh.cells=6000"])


def test_the_command_refuses_a_mesh_beyond_its_address_space():
    limited = ["bash", "-c", 'ulimit -v 3000000; exec "$@"', "-"]
    result = launch([*limited, *LEMOPT, "check", PAPER, "--set", "mesh.cells=6000"], timeout=20)
    assert result.returncode == 2 and "ulimit -v allows 3.1 GB" in result.stderr


def test_a_mesh_from_a_file_is_refused_before_it_is_refined(machine, tmp_path, capsys):
    machine(2 * GB)
    mesh = ROOT / "tests" / "fixtures" / "plate-4.1.msh"
    (case := tmp_path / "case.toml").write_text(
        f"mesh = {{ file = '{mesh}', refine = 8 }}\nphases = [{{}}, {{ start = 'x - 0.5' }}]\n"
        "problem.kind = 'partition'"
    )
    assert main(["check", str(case)]) == 2
    assert "mesh.refine: A run on" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("groups", "files", "allowed"),
    [
        ("0::/", {"memory.max": "max"}, math.inf),
        ("0::/job/task", {"job/memory.max": 5000, "job/task/memory.max": "max"}, 5000 + 2048),
        ("0::/", {"memory.max": 5000, "memory.swap.max": 0}, 5000),
        ("4:memory:/docker/a\n0::/", {"memory/memory.limit_in_bytes": 7000}, 7000 + 2048),
    ],
)
def test_the_limits_of_control_groups_are_found(tmp_path, groups, files, allowed):
    texts = {f"sys/fs/cgroup/{name}": f"{size}\n" for name, size in files.items()}
    texts |= {"proc/self/cgroup": groups, "proc/meminfo": "MemTotal:  100 kB\nSwapTotal:  2 kB\n"}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    found = this_machine(tmp_path)
    assert (found.memory, found.group_memory) == (102 * 1024, allowed)


def test_ranks_are_counted_without_mpi(monkeypatch):
    for name, value in {"SIZE": 8, "LOCAL_SIZE": 2, "RANK": 5}.items():
        monkeypatch.setenv(f"OMPI_COMM_WORLD_{name}", str(value))
    found = this_machine()
    assert (found.ranks, found.local_ranks, found.rank) == (8, 2, 5)
