import sys
import xml.etree.ElementTree as ElementTree

import firedrake as fd
import meshio
import numpy as np
import pytest

import lemopt
from lemopt.cli import main

from commands import LEMOPT, PAPER, SMALL, environment, history_of, launch, run_case
from conduction_cases import reference_truth
from helpers import DEMOS, FIXTURES, unit_mesh

TANK, CANTILEVER = DEMOS / "tank.toml", DEMOS / "cantilever.toml"
BAD_SETTINGS = [
    (
        PAPER,
        "optimizer.iteratons=3",
        "optimizer.iteratons: This key is not known here. Did you mean 'iterations'?",
    ),
    (PAPER, "optimiser.iterations=3", "Did you mean 'optimizer'?"),
    (PAPER, "mesh.cells=many", "mesh.cells: Expected a whole number"),
    (PAPER, "mesh.cells=true", "mesh.cells: Expected a whole number"),
    (PAPER, "mesh.cells=100000", "the limit is"),
    (PAPER, "mesh.radius=2", "A square has no radius"),
    (PAPER, "mesh=3", "mesh: Expected a table"),
    (PAPER, "problem.measurements=nowhere.csv", "nowhere.csv does not exist"),
    (PAPER, "problem.kind=kohn", "problem.kind"),
    (PAPER, "problem.noise=nan", "finite"),
    (PAPER, "phases.1.conductivity=-3", "phases.1.conductivity: Expected a positive conductivity"),
    (PAPER, "phases.1.conductivity=[[1, 2], [2, 1]]", "positive definite"),
    (PAPER, "problem.boundary_a=[1, 9]", "no boundary tag 9"),
    (PAPER, "phases.1.start=z - 0.5", "phases.1.start.0: The formula uses z"),
    (PAPER, "phases.1.start=open('x')", "unknown function 'open'"),
    (PAPER, "phases.0.start=x", "Phase 0 fills"),
    (PAPER, "phases.7.start=x", "the case has no phases.7.start"),
    (PAPER, "optimizer.method=gauss-newton", 'Use "lbfgs"'),
    (TANK, "problem.direction=sideways", "problem.direction"),
    (CANTILEVER, "problem.loads.0.traction=[1, 2, 3]", "needs 2 entries"),
    (CANTILEVER, "problem.clamped=lft", "Did you mean 'left'?"),
]
BAD_ON_THE_MESH = [
    (PAPER, "phases.1.conductivity=x - 0.5", "phase 1 is not positive"),
    (PAPER, "phases.1.start=y + 1", "phases.1.start: The phase is empty"),
    (PAPER, "phases.1.start=sqrt(y - 0.5)", "NaN"),
    (PAPER, "problem.currents=[{left = 1}]", "does not sum to zero"),
    (TANK, "problem.width=20", "do not fit on a disc"),
    (TANK, "problem.protocol=diagonal", "no protocol 'diagonal'"),
    (CANTILEVER, "phases.0.volume=3", "cannot be met"),
]


@pytest.mark.parametrize(
    "case, setting, message", BAD_SETTINGS + BAD_ON_THE_MESH, ids=lambda value: str(value)[-30:]
)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(
    case, setting, message, tmp_path, capsys
):
    assert (
        main(["run", str(case), "--out", str(tmp_path / "out"), "--set", "mesh.cells=20", setting])
        == 2
    )
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and case.name in line
    assert not (tmp_path / "out").exists()


def test_help_and_case_errors_do_not_wait_for_firedrake(tmp_path):
    for arguments, status in [(["--help"], 0), (["check", PAPER, "--set", "phases.1.start=z"], 2)]:
        result = launch([sys.executable, "-X", "importtime", *LEMOPT[1:], *arguments])
        assert result.returncode == status
        imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
        assert "lemopt.cli" in imported
        assert not {"firedrake", "ufl", "scipy", "matplotlib"} & imported


def test_without_firedrake_the_error_says_how_to_get_it(tmp_path):
    result = launch(
        [sys.executable, "-S", *LEMOPT[1:], "check", PAPER],
        env=environment(PYTHONPATH=str(DEMOS.parent)),
    )
    assert (
        result.returncode == 1
        and "./run builds it" in result.stderr
        and "Traceback" not in result.stderr
    )


def test_outputs_follow_the_design_and_names_stay_text(tmp_path):
    name = '=1+1, "<b>&$\\oops{$ é'
    out = tmp_path / "résultats du jour"
    summary = run_case(PAPER, out, *SMALL, "optimizer.iterations=4", f"phases.1.name='{name}'")
    assert {
        "evaluations",
        "objective",
        "stop_reason",
        "seconds",
        "error_percent",
        "versions",
    } <= set(summary)
    assert summary["iterations"] == 4 and summary["settings"]["optimizer"]["method"] == "lbfgs"
    history = history_of(out)
    assert [row["iteration"] for row in history] == list("01234") and history[0]["cells"] == "882"
    assert float(history[-1]["objective"]) == summary["objective"]
    assert float(history[-1][f"volume_{name}"]) == summary["volumes"][1]
    labels = np.load(out / "labels.npy")
    assert labels.shape == (256, 256) and (labels[0, 0], labels[-1, 0]) == (0, 1)
    assert np.bincount(labels.ravel()) / 256**2 == pytest.approx(summary["volumes"], abs=0.003)
    (part,) = ElementTree.parse(out / "phases.pvd").iter("DataSet")
    assert meshio.read(out / part.get("file")).cell_data[f"fraction_{name}"][
        0
    ].mean() == pytest.approx(summary["volumes"][1])
    lines = meshio.read(out / "interfaces.vtu")
    length = np.linalg.norm(np.diff(lines.points[lines.cells_dict["line"]], axis=1), axis=2).sum()
    assert length == pytest.approx(summary["interface_measure"])
    assert (out / "phases.png").read_bytes().startswith(b"\x89PNG")
    assert lemopt.load(out).volumes() == pytest.approx(summary["volumes"], abs=1e-14)
    again = run_case(
        PAPER,
        tmp_path / "next",
        *SMALL,
        "optimizer.iterations=0",
        "phases.1={conductivity = 3}",
        "phases.2={conductivity = 15, truth = 'x - 0.2'}",
        f"start.result={out / 'checkpoint.h5'}",
    )
    assert again["volumes"] == pytest.approx(summary["volumes"])


def test_pixels_outside_the_mesh_are_minus_one():
    labels = lemopt.label_image(
        lemopt.Envelope.from_seeds(lemopt.core.meshes.disc_mesh(24), [[0, 1], [0, -1]])
    )
    assert (labels[0, 0], labels[20, 128], labels[-20, 128]) == (-1, 0, 1)
    assert np.mean(labels >= 0) == pytest.approx(np.pi / 4, abs=0.003)


CSV_CASE = """
[mesh]
shape = "square"
cells = 21
[[phases]]
conductivity = 1
[[phases]]
conductivity = 3
start = "y - 0.5"
[[phases]]
conductivity = 15
start = "hypot(x - 0.45, y - 0.72) - 0.1"
[problem]  # données
kind = "kohn-vogelius"
measurements = "mes données.csv"
[optimizer]
iterations = 3
"""


@pytest.fixture
def table():
    mesh = unit_mesh(2, 42, True)
    x, y = fd.SpatialCoordinate(mesh)
    data = lemopt.simulate_measurements(
        reference_truth(mesh), [1, 3, 15], [x - 0.5, (x - 0.5) * (y - 0.5)], mesh, noise=0.01
    )
    offsets = data.points - 0.5
    return np.column_stack([data.points, data.voltages, offsets[:, 0], offsets.prod(axis=1)])


def write_csv_case(folder, table, encoding="utf-8", **options):
    folder.mkdir(exist_ok=True)
    np.savetxt(
        folder / "mes données.csv",
        table,
        **{"header": "x y h1 h2 g1 g2", "encoding": encoding} | options,
    )
    (folder / "case.toml").write_text(CSV_CASE, encoding=encoding, newline="\r\n")
    return folder / "case.toml"


@pytest.mark.parametrize("misfit", ["voltage", "kohn-vogelius"])
def test_a_file_as_people_save_it_gives_the_same_result(table, misfit, tmp_path):
    clean = run_case(
        write_csv_case(tmp_path / "a", table), tmp_path / "a", f"problem.misfit={misfit}"
    )
    messy = np.random.default_rng(0).permutation(table + [0, 0, 5, -2, 0, 0])[:, ::-1]
    case = write_csv_case(
        tmp_path / "b é",
        messy,
        "utf-16",
        header="Title\nG2;G1;H2;H1;Y;X",
        delimiter=";",
        comments="",
    )
    formulas = 'problem.currents=["x - 0.5", "(x - 0.5) * (y - 0.5)"]'
    for out, settings in [(tmp_path / "b", []), (tmp_path / "c", [formulas])]:
        assert run_case(case, out, f"problem.misfit={misfit}", *settings)[
            "volumes"
        ] == pytest.approx(clean["volumes"], rel=1e-4)


def test_faults_in_measurements_are_reported(table, tmp_path, capsys):
    def message(spoilt):
        status = main(
            [
                "run",
                str(write_csv_case(tmp_path, spoilt)),
                "--out",
                str(tmp_path / "out"),
                "--overwrite",
            ]
        )
        return status, capsys.readouterr().err

    inside = table.copy()
    inside[4, :2] = 0.4
    status, text = message(inside)
    assert status == 2 and "off the boundary: line 6, (0.4, 0.4)" in text
    status, text = message(table + [0, 0, 0, 0, 0, 1])
    assert status == 2 and "Current 2 does not sum to zero" in text
    status, text = message(table[(table[:, 1] < 1) | (np.abs(table[:, 0] - 0.5) > 0.3)])
    assert status == 0 and "long gap" in text


@pytest.mark.parametrize(
    "name", ["plate-2.2.msh", "plate-2.2-binary.msh", "plate-4.1.msh", "plate-4.1-binary.msh"]
)
def test_gmsh_meshes_load_with_their_names(name):
    mesh = lemopt.read_mesh(FIXTURES / name)
    assert lemopt.Envelope.from_cell_tags(mesh, ["insert"]).volumes() == pytest.approx(
        [1.5, 0.5], abs=1e-7
    )
    tags = lemopt.core.tags.boundary_tags(mesh, ["inlet", "Outlet", 13, "ends"])
    assert [fd.assemble(1 * fd.ds(tag, domain=mesh)) for tag in tags] == pytest.approx([1, 1, 4, 2])


def test_a_case_on_a_gmsh_mesh(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(
        f"""
        mesh = {{ file = "{FIXTURES / "plate-4.1.msh"}", refine = 1 }}
        phases = [{{ conductivity = 1 }}, {{ conductivity = 5, truth = "1.3 - x" }}]
        start.tags = ["insert"]
        optimizer = {{ method = "steepest-descent", iterations = 25 }}
        [problem]
        kind = "kohn-vogelius"
        misfit = "kohn-vogelius"
        boundary_a = "walls"
        boundary_b = ["inlet", 12]
        currents = [{{ inlet = 1, outlet = -1 }}]
        """
    )
    assert run_case(tmp_path / "case.toml", tmp_path / "out")["volumes"] == pytest.approx(
        [1.3, 0.7], abs=0.04
    )
    assert main(["check", str(tmp_path / "case.toml"), "--set", "problem.boundary_a=wals"]) == 2
    assert "Did you mean 'walls'?" in capsys.readouterr().err
    (tmp_path / "broken.msh").write_bytes((FIXTURES / "plate-4.1-binary.msh").read_bytes()[:900])
    assert main(["check", str(tmp_path / "case.toml"), "--set", "mesh.file=broken.msh"]) == 2
    assert "cannot be read as a Gmsh mesh" in capsys.readouterr().err


def test_check_exits_1_for_a_wrong_formula(monkeypatch, capsys):
    command = [
        "check",
        str(PAPER),
        "--set",
        "mesh.cells=16",
        "optimizer.method=paper",
        "problem.currents=[{left = 1, right = -1}]",
    ]
    assert main(command) == 0
    monkeypatch.setattr(
        lemopt.KohnVogelius, "_s1_terms", lemopt.physics.conduction.inverse.InverseProblem._s1_terms
    )
    assert main(command) == 1 and "WRONG formula against tape" in capsys.readouterr().out


def test_electrodes_by_tags_in_3d(tmp_path):
    (tmp_path / "case.toml").write_text(
        """
        mesh = { shape = "cube", cells = 6 }
        phases = [
            { conductivity = 1 },
            { conductivity = 0.1, truth = "hypot(x - 0.7, y - 0.5, z - 0.5) - 0.25" },
        ]
        optimizer.iterations = 4
        [problem]
        kind = "electrodes"
        tags = ["left", "front", "bottom", "right", "back", "top"]
        protocol = "adjacent"
        driven = true
        """
    )
    summary = run_case(tmp_path / "case.toml", tmp_path)
    assert summary["explained_percent"] > 80 and summary["misfit_percent"] < 1
    assert np.load(tmp_path / "labels.npy").shape == (64, 64, 64)


def test_eit_takes_several_recordings_of_a_named_tank(tmp_path):
    from scipy.io import savemat

    from helpers import ball

    tank = lemopt.Electrodes.on_disc(0.14, 16, 0.025, clockwise=True, cells=40)
    patterns = np.eye(16) - np.roll(np.eye(16), 1, axis=0)
    disc = lemopt.Envelope(tank.mesh, [0, ball(tank.mesh, (0.06, 0.05), 0.03)])
    for name, sigma in (("empty", 1), ("metal", 50)):
        readings = lemopt.simulate_readings(
            disc, [1, sigma], tank, lemopt.Protocol.from_patterns(patterns, patterns), 1e-3
        )
        savemat(
            tmp_path / f"{name}.mat",
            {
                "CurrentPattern": patterns,
                "MeasPattern": patterns,
                "Uel": readings.reshape(16, 16).T,
            },
        )
    empty, metal = str(tmp_path / "empty.mat"), str(tmp_path / "metal.mat")
    assert (
        main(["eit", empty, metal, "--reference", empty, "--tank", "kit4", "--out", str(tmp_path)])
        == 0
    )
    assert not np.load(tmp_path / "empty" / "labels.npy").any()
    labels = np.load(tmp_path / "metal" / "labels.npy")
    assert set(labels.ravel()) == {0, 2}
    assert np.argwhere(labels == 2).mean(axis=0) == pytest.approx(
        127.5 + np.array([-0.05, 0.06]) * 128 / 0.14, abs=2
    )


def test_a_case_with_no_start_is_checked_where_its_derivative_matters(monkeypatch):
    command = ["check", str(DEMOS / "minimal_partition.toml"), "--set", "mesh.cells=16"]
    assert main(command) == 0
    right = lemopt.Perimeter.cut_cell_derivative
    monkeypatch.setattr(
        lemopt.Perimeter, "cut_cell_derivative", lambda *given: fd.assemble(2 * right(*given))
    )
    assert main(command) == 1
