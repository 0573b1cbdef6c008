"""Electrode recordings as they are saved. Each must give the readings that were written."""

import warnings

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import lemopt
from lemopt import InputError, Protocol
from lemopt.case.reader import read_case
from lemopt.eit.model.protocol import at_driven_electrodes
from lemopt.eit.model.shortening import shortened
from lemopt.eit.study import recordings
from lemopt.errors import Caveat
from lemopt.kinds import kinds

STEPS = np.abs(np.arange(8) - np.arange(8)[:, None])
RESISTANCE = -np.log(np.sin(np.pi * np.maximum(STEPS, 0.1) / 8))
RESISTANCE += 0.02 * np.cov(np.random.default_rng(0).normal(size=(8, 9)))
NAMED = 'protocol = "adjacent"\nordering = "rotating"\n'
PROTOCOL, DRIVEN = (
    Protocol.named("adjacent", 8, ordering="rotating", driven=d) for d in (False, True)
)
VOLTS, ALL = PROTOCOL.readings(RESISTANCE), DRIVEN.readings(RESISTANCE)
SERIES = np.outer([1, 1.1, 1.2], VOLTS)
PAIRS = 1 + np.transpose(
    [f(p, 1) for p in (PROTOCOL.drives, PROTOCOL.senses) for f in (np.argmax, np.argmin)]
)
RING = np.eye(8) - np.roll(np.eye(8), 1, axis=0)


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    with warnings.catch_warnings(action="error", category=Caveat):
        yield


def read(folder, data, keys=NAMED):
    (folder / "case.toml").write_text(
        f'[problem]\nkind = "electrodes"\nradius = 1\ncount = 8\nwidth = 0.1\n{keys}\ndata = {data}'
    )
    protocol, frames, _ = recordings(read_case(folder / "case.toml", kinds())["problem"], 8)
    return protocol, np.array(list(frames.values()))


def factors(protocol, frames):
    """What each frame is, as a multiple of the true readings."""
    ratios = frames / protocol.readings(RESISTANCE)
    assert np.nanmax(np.abs(ratios - ratios[:, :1])) < 1e-6
    return ratios[:, 0].tolist()


def text(rows, separator=",", header=""):
    return header + "\n".join(separator.join(map(str, row)) for row in np.asarray(rows).tolist())


TABLES = {
    "column": (text(VOLTS[:, None]), [1]),
    "decimal-commas": (text(VOLTS[:, None], header="U (V)\n").replace(".", ","), [1]),
    "row": (text([VOLTS], " "), [1]),
    "row-with-spaces": (text([VOLTS], ", ") + ",", [1]),
    "grid": (text(VOLTS.reshape(8, 5), "\t", "Run 1\n\n"), [1]),
    "grid-turned": (text(VOLTS.reshape(8, 5).T, ";"), [1]),
    "square": (text(ALL.reshape(8, 8)), [1]),
    "square-turned": (text(ALL.reshape(8, 8).T), [1]),
    "complex": (text(VOLTS[:, None] * (1 - 0.05j)), [1 - 0.05j]),
    "two-parts": (text(np.outer(VOLTS, [1e3, 50]), header="Re (mV),Im (mV)\n"), [1 + 0.05j]),
    "logger": (
        text([[2.5 * v, 0, 2.5] for v in [*VOLTS, VOLTS[-1]]], " ", "#Vector, Vr Vi I\n#Go\n"),
        [1],
    ),
    "labelled-lines": ("\n".join(f"magnitudes : {text([v])}" for v in SERIES), [1, 1.1, 1.2]),
    "numbered-labels": (
        "\n".join(f"frame{k}:{text([v], ' ')}" for k, v in enumerate(SERIES)),
        [1, 1.1, 1.2],
    ),
    "brackets": ("\n".join(f"v = {v.tolist()}" for v in SERIES), [1, 1.1, 1.2]),
    "frames-in-rows": (text(SERIES), [1, 1.1, 1.2]),
    "frames-in-columns": (text(SERIES.T), [1, 1.1, 1.2]),
    "pandas": (text([["", *range(40)], *([k, *v] for k, v in enumerate(SERIES))]), [1, 1.1, 1.2]),
    "times": (
        text(
            [
                ["time", *(f"v{k}" for k in range(40))],
                *([f"12:0{k}", *v] for k, v in enumerate(SERIES)),
            ]
        ),
        [1, 1.1, 1.2],
    ),
    "sorted-titles": (
        text(np.transpose(sorted(zip((f"v{k}" for k in range(40)), VOLTS)))),
        [1],
    ),
    "running-clock": (
        text(
            np.column_stack([np.arange(120) / 7, np.tile(PAIRS, (3, 1)), SERIES.ravel()]),
            header="time,a,b,m,n,voltage\n",
        ),
        [1, 1.1, 1.2],
    ),
    "trailing-units": (
        text(np.column_stack([PAIRS, 2 * VOLTS, 0 * VOLTS + 2]), header="a,b,m,n,U in mV,I_mA\n"),
        [1],
    ),
    "frame-column": (
        text(
            [[k, *p, v] for k in (2, 0, 1) for p, v in zip(PAIRS, SERIES[k])],
            header="frame,a,b,m,n,voltage\n",
        ),
        [1, 1.1, 1.2],
    ),
    "magnitude-and-phase": (
        text(
            [
                [
                    "E{}_E{}_E{}_E{}_".format(*p) + end
                    for p in PAIRS
                    for end in ("Magnitude", "Phase")
                ],
                [part for v in VOLTS for part in (abs(v), 180 * (v < 0))],
            ]
        ),
        [1],
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(name, tmp_path):
    content, expected = TABLES[name]
    (tmp_path / "t.csv").write_text(content)
    assert factors(*read(tmp_path, '"t.csv"')) == pytest.approx(expected)


def displayed(rows, width=7, factor="   1.0e-03 *\n\n", name="v =\n\n"):
    """As MATLAB shows thousandths of these numbers, in blocks of columns if they are wide."""

    def cell(z):
        imaginary = f" {'-+'[int(z.imag > 0)]} {abs(z.imag):.12f}i" if z.imag else ""
        return f"{z.real:18.12f}{imaginary}"

    lines = []
    for first in range(0, rows.shape[1], width):
        block = rows[:, first : first + width]
        title = f"Columns {first + 1} through {first + block.shape[1]}"
        title = title if block.shape[1] > 1 else f"Column {first + 1}"
        lines += [f"  {title}\n"] * (rows.shape[1] > width)
        lines += ["".join(map(cell, row)) for row in block] + [""]
    return name + factor + "\n".join(lines)


def from_pandas(rows, index=True, separator=","):
    cells = [["" if np.isnan(v) else v for v in row] for row in rows]
    rows = [["", *range(len(cells[0]))], *([k, *row] for k, row in enumerate(cells))]
    return "".join((separator.join(map(str, row[not index :])) or '""') + "\n" for row in rows)


def lacking(readings, *lost):
    return np.where(np.isin(np.arange(40), lost), np.nan, readings)


FIRST, LAST, MANY = lacking(VOLTS, 0), lacking(SERIES, 39), lacking(SERIES, 0, *range(12, 39))
PRINTED = {
    "matlab-column": (displayed(1e3 * VOLTS[:, None]), VOLTS),
    "matlab-row": (">> v\n" + displayed(1e3 * FIRST[None], 13) + ">> ", FIRST),
    "matlab-frames": (displayed(1e3 * SERIES), SERIES),
    "matlab-complex": (displayed(SERIES * (1e3 - 50j)), SERIES * (1 - 0.05j)),
    "matlab-disp": (displayed(VOLTS[:, None] * (1 + 0.05j), 1, "", ""), VOLTS * (1 + 0.05j)),
    "matlab-loop": (
        displayed(1e3 * SERIES[:1]) + displayed(SERIES[1:2] / 100, factor="1.0e+02 *\n"),
        SERIES[:2],
    ),
    "octave-save": (
        "# name: v\n# type: complex matrix\n" + "".join(f" ({v},-0.01)\n" for v in VOLTS),
        VOLTS - 0.01j,
    ),
    "numpy": (np.array2string(MANY, precision=12), MANY),
    "numpy-list": (str((SERIES * (1 - 0.05j)).tolist()), SERIES * (1 - 0.05j)),
    "numpy-savetxt": (text(MANY.T, " "), MANY),
    "numpy-complex": ("voltage\n" + text(FIRST[:, None] * (1 + 0.05j)), FIRST * (1 + 0.05j)),
    "series": (from_pandas(FIRST[:, None]), FIRST),
    "frame-from-a-spreadsheet": ("sep=,\nA title,,,\n,,,\n" + from_pandas(MANY.T), MANY),
    "series-no-index": (from_pandas(VOLTS[:, None], False), VOLTS),
    "series-with-a-gap": (from_pandas(FIRST[:, None], False), FIRST),
    "series-no-header": (from_pandas(FIRST[:, None], False)[2:], FIRST),
    "series-printed": (
        "U (mV)\n" + "".join(f"{k}   {1e3 * v}\n" for k, v in enumerate(VOLTS)) + "dtype: float64",
        VOLTS,
    ),
    "frame-with-empty-rows": (from_pandas(MANY.T, False), MANY),
    "frame-with-an-empty-end": (from_pandas(LAST), LAST),
    "frame-with-spaces": (from_pandas(LAST, separator=" "), LAST),
    "frame-with-electrodes": (from_pandas(np.column_stack([PAIRS, VOLTS])), None),
    "frame-with-electrodes-no-index": (from_pandas(np.column_stack([PAIRS, VOLTS]), False), None),
}


@pytest.mark.parametrize("name", PRINTED)
def test_what_matlab_numpy_and_pandas_write(name, tmp_path):
    content, expected = PRINTED[name]
    (tmp_path / "t.txt").write_text(content)
    protocol, frames = read(tmp_path, '"t.txt"', "" if expected is None else NAMED)
    expected = protocol.readings(RESISTANCE) if expected is None else expected
    assert frames == pytest.approx(np.atleast_2d(expected), nan_ok=True)


@pytest.mark.parametrize(
    "content, message",
    [
        (displayed(SERIES).rsplit("\n", 2)[0], "lack some rows or columns"),
        (displayed(SERIES).replace("8 through 14", "8 through 15"), "lack some rows or columns"),
        (displayed(SERIES[:1]) + displayed(SERIES[:1], name="w =\n"), "several variables: v, w"),
        (displayed(VOLTS[:, None]).replace(".", ","), "line 5.*no row of the display"),
        (np.array2string(VOLTS, threshold=9), r"\.\.\. stands for most"),
        (text(VOLTS[1:20, None]) + "\n\n" + text(VOLTS[20:, None]), "has 39 readings"),
    ],
    ids=["cut-short", "lost-column", "two-variables", "commas", "abridged", "blank-line"],
)
def test_printouts_that_leave_a_doubt_are_refused(content, message, tmp_path):
    (tmp_path / "t.txt").write_text(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path, '"t.txt"')


def test_columns_that_are_no_frames_are_listed_and_can_be_chosen(tmp_path):
    (tmp_path / "t.csv").write_text(text(np.outer(VOLTS, [1, -0.4, 2]), header="empty,lag,rod\n"))
    with pytest.raises(InputError, match=r"1 \(empty\).*3 \(rod\).*column = 1"):
        read(tmp_path, '"t.csv"')
    for column in ("3", '"Rod"'):
        assert factors(
            *read(tmp_path, f'{{ file = "t.csv", column = {column} }}')
        ) == pytest.approx([2])
    with pytest.raises(InputError, match="no column 4"):
        read(tmp_path, '{ file = "t.csv", column = 4 }')


def test_frames_are_chosen_from_files_in_their_natural_order(tmp_path):
    for number, frame in zip((9, 10, 11), SERIES):
        np.save(tmp_path / f"f{number}", frame)
    assert factors(*read(tmp_path, '"f*.npy"')) == pytest.approx([1, 1.1, 1.2])
    assert factors(*read(tmp_path, '["f11.npy", "f9.npy"]')) == pytest.approx([1.2, 1])
    assert factors(*read(tmp_path, '{ file = "f*.npy", frames = [2, "0-1"] }')) == pytest.approx(
        [1.2, 1, 1.1]
    )
    with pytest.raises(InputError, match="no frame 3: they count from 0 to 2"):
        read(tmp_path, '{ file = "f*.npy", frames = [3] }')


def test_small_phases_with_no_unit_are_degrees_and_say_so(tmp_path):
    rows = np.column_stack([VOLTS, np.linspace(-3, -0.5, 40)])
    (tmp_path / "t.csv").write_text(text(rows, header="magnitude,phase\n"))
    with pytest.warns(Caveat, match="read as deg"):
        assert read(tmp_path, '"t.csv"')[1][0].real == pytest.approx(VOLTS, rel=2e-3)


def test_lost_frames_and_readings_are_left_out(tmp_path):
    np.save(tmp_path / "f", [VOLTS, VOLTS * np.nan, VOLTS * (np.arange(40) > 4)])
    with pytest.warns(Caveat, match="no readings and are left out. The first of them is frame 1"):
        read(tmp_path, '"f.npy"', NAMED + 'reference = "f.npy"')
        _, frames, reference = recordings(read_case(tmp_path / "case.toml", kinds())["problem"], 8)
    assert list(frames) == [0, 2] and reference == pytest.approx(VOLTS)


def test_the_current_key_counts_or_is_named(tmp_path):
    rows, keys = (
        np.column_stack([PAIRS, VOLTS, VOLTS * 0 + 2]),
        'current = 10\nunits.current = "mA"',
    )
    (tmp_path / "t.csv").write_text(text(rows[:, :5]))
    assert factors(*read(tmp_path, '"t.csv"', keys)) == pytest.approx([100])
    (tmp_path / "t.csv").write_text(text(rows))
    with pytest.warns(Caveat, match="current = 10 is not used"):
        assert factors(*read(tmp_path, '"t.csv"', keys)) == pytest.approx([500])


@pytest.mark.parametrize(
    "header, keys, message",
    [
        ("a,b,m,n,voltage,time", "", "form a single frame"),
        ("a,b,x,y,voltage,z", NAMED, "column 'a', 'b'"),
        ("a,b,m,n,voltage,gain", "", "column 'gain' is not read"),
        ("a,b,m,n,voltage,current", 'ordering = "pyeit"', "ordering is not used"),
        ("a,b,m,n,voltage,current", 'protocol = "opposite"', "its own protocol"),
    ],
)
def test_nothing_is_ignored_in_silence(header, keys, message, tmp_path):
    (tmp_path / "t.csv").write_text(
        text(np.column_stack([PAIRS, VOLTS, 1 + np.arange(40) // 5]), header=f"{header}\n")
    )
    with pytest.warns(Caveat, match=message):
        read(tmp_path, '"t.csv"', keys)


def save_73(path, variables):
    """As MATLAB does: axes reversed, complex numbers as records, sparse matrices as groups."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if sparse.issparse(value):
                file.create_group(name).update(data=value.data, ir=value.indices, jc=value.indptr)
                file[name].attrs["MATLAB_sparse"] = value.shape[0]
            elif np.iscomplexobj(value):
                file[name] = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
            else:
                file[name] = value.T


GRID = RING.T @ RESISTANCE @ RING[:, :5] / 1000
STIMULATIONS = np.array(
    [(sparse.csc_array(d[:, None]), sparse.csc_array(RING.T[:6])) for d in RING.T[:5] / 1000],
    dtype=[("stim_pattern", object), ("meas_pattern", object)],
)
MATLAB = {
    "transposed": (savemat, {"Inj": RING[:, :5].T, "Mpat": RING.T[:7], "Uel": GRID[:7].T}, "", [1]),
    "sparse": (savemat, {"Inj": sparse.csc_array(RING[:, :5]), "Mpat": RING, "Uel": GRID}, "", [1]),
    "amperes": (
        savemat,
        {"Inj": RING[:, :5] / 1000, "Mpat": RING, "Uel": GRID},
        'units.current = "A"',
        [1],
    ),
    "struct": (savemat, {"run": {"v": SERIES.T, "rate": 20, "note": "rod"}}, NAMED, [1, 1.1, 1.2]),
    "two-structs": (
        savemat,
        {
            name: {"Inj": k * RING[:, :5], "Mpat": RING, "Uel": k * GRID}
            for k, name in ((2, "a"), (5, "b"))
        },
        "data.variable = 'b.Uel'",
        [1],
    ),
    "eidors": (savemat, {"stim": STIMULATIONS, "vi": GRID[:6].T.reshape(-1, 1)}, "", [1]),
    "7.3": (
        save_73,
        {"s/Inj": sparse.csc_array(RING[:, :5]), "s/Mpat": RING, "s/Uel": GRID * (1 + 0.01j)},
        "",
        [1 + 0.01j],
    ),
}


@pytest.mark.parametrize("name", MATLAB)
def test_matlab_files(name, tmp_path):
    save, variables, keys, expected = MATLAB[name]
    save(tmp_path / "r.mat", variables)
    data, keys = (
        ("{ file = 'r.mat', variable = 'b.Uel' }", "") if "b.Uel" in keys else ('"r.mat"', keys)
    )
    assert factors(*read(tmp_path, data, keys)) == pytest.approx(expected)


def stimulation(protocol, label="Amp", amplitude=1.0):
    """As EIDORS' mk_stim_patterns makes it."""
    drives, senses = (np.split(p, 8) for p in (protocol.drives, protocol.senses))
    return np.array(
        [(label, amplitude * d[:1].T, s) for d, s in zip(drives, senses)],
        dtype=[(name, object) for name in ("stimulation", "stim_pattern", "meas_pattern")],
    )


STIM, UNDRIVEN = stimulation(PROTOCOL), ~at_driven_electrodes(DRIVEN)
SPOILT = np.where(UNDRIVEN, ALL, 26163)
MODEL = {"stimulation": STIM, "meas_select": UNDRIVEN[:, None]}
EIDORS = {
    "mask": ({"stim": STIM, "meas_sel": UNDRIVEN, "vh": SPOILT}, [1]),
    "mask-already-applied": ({"stim": STIM, "meas_sel": UNDRIVEN, "vh": VOLTS}, [1]),
    "mask-of-frames": ({"fmdl": MODEL, "vv": np.outer(SPOILT, [1, 2])}, [1, 2]),
    "mask-of-a-grid": ({"fmdl": MODEL, "vv": SPOILT.reshape(8, 8).T}, [1]),
    "mask-of-patterns": ({"stim": stimulation(DRIVEN), "meas_sel": UNDRIVEN, "v": SPOILT}, [1]),
    "mask-alone": ({"meas_sel": UNDRIVEN, "vh": SPOILT}, [1]),
    "copies": ({"fmdl": MODEL, "img": {"fwd_model": MODEL}, "vh": {"meas": SPOILT}}, [1]),
}


@pytest.mark.parametrize("name", EIDORS)
def test_eidors_workspaces(name, tmp_path):
    variables, expected = EIDORS[name]
    savemat(tmp_path / "r.mat", variables)
    protocol, frames = read(tmp_path, '"r.mat"', NAMED if name == "mask-alone" else "")
    assert len(protocol) == 40 and factors(protocol, frames) == pytest.approx(expected)


def test_stimulations_that_differ_are_named_and_can_be_chosen(tmp_path):
    other = stimulation(PROTOCOL, amplitude=2)
    a, b = {"stim": STIM, "meas_sel": ~UNDRIVEN}, {"stim": other, "meas_sel": UNDRIVEN}
    savemat(tmp_path / "r.mat", {"a": a, "b": b, "v": SPOILT})
    with pytest.raises(InputError, match="several sets of patterns: a.stim, b.stim"):
        read(tmp_path, '"r.mat"', "")
    chosen = read(tmp_path, '{ file = "r.mat", injections = "b.stim" }', "")
    assert factors(*chosen) == pytest.approx([0.5])
    savemat(tmp_path / "r.mat", {"stim": STIM, "stim2": other, "v": VOLTS})
    with pytest.warns(Caveat, match="stimulations stim, stim2, and stim is used"):
        read(tmp_path, '"r.mat"', "")


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_currents_labelled_in_milliamperes_give_a_warning_unless_a_unit_is_set(version, tmp_path):
    fields = {"stim_pattern": 1000 * PROTOCOL.drives[:1].T, "meas_pattern": PROTOCOL.senses[:5]}
    if version == "7":
        savemat(tmp_path / "r.mat", {"stim": fields | {"stimulation": "mA"}, "v": VOLTS[:5]})
    else:
        save_73(tmp_path / "r.mat", {f"stim/{k}": v for k, v in fields.items()} | {"v": VOLTS[:5]})
        with h5py.File(tmp_path / "r.mat", "a") as file:
            file["stim/stimulation"] = np.array([[ord("m")], [ord("A")]], dtype=np.uint16)
            file["stim/stimulation"].attrs["MATLAB_class"] = b"char"
    with pytest.warns(Caveat, match="labelled mA"):
        assert factors(*read(tmp_path, '"r.mat"', "")) == pytest.approx([1])
    assert factors(*read(tmp_path, '"r.mat"', 'units.current = "mA"')) == pytest.approx([1])
    assert factors(*read(tmp_path, '"r.mat"', 'units.current = "A"')) == pytest.approx([1e-3])


def test_voltages_alone_follow_the_references_patterns(tmp_path):
    savemat(tmp_path / "empty.mat", {"Inj": RING[:, :5], "Mpat": RING, "Uel": GRID})
    savemat(tmp_path / "r.mat", {"v": 2 * GRID.T.ravel()})
    assert factors(*read(tmp_path, '"r.mat"', 'reference = "empty.mat"')) == pytest.approx([2])
    with pytest.raises(InputError, match="Name their protocol"):
        read(tmp_path, '"r.mat"', 'reference = "r.mat"')


def test_variables_are_listed_and_can_be_chosen(tmp_path):
    savemat(tmp_path / "r.mat", {"empty": VOLTS, "run": {"rod": 2 * VOLTS}})
    with pytest.raises(InputError, match=r"empty \(1 × 40\), run.rod \(1 × 40\).*variable ="):
        read(tmp_path, '"r.mat"')
    chosen = lemopt.read_readings(tmp_path / "r.mat", 8, protocol=PROTOCOL, variable="run.rod")
    assert chosen[1] == pytest.approx(2 * VOLTS)
    with pytest.raises(InputError, match="no variable 'rods'. It holds empty"):
        read(tmp_path, '{ file = "r.mat", variable = "rods" }')


@pytest.mark.parametrize("name", ["r.mat", "r.npz"])
def test_no_variable_is_taken_for_its_size_alone(name, tmp_path):
    def read_among(**variables):
        path = tmp_path / name
        savemat(path, variables) if name == "r.mat" else np.savez(path, **variables)
        return lemopt.read_readings(path, 8, protocol=PROTOCOL)[1]

    places = np.exp(2j * np.pi * np.arange(8) / 8)[:, None] * np.linspace(1, 1.1, 5)
    for chance in (places, np.arange(40) / 7, np.ones(20), np.random.default_rng(0).random(40)):
        with pytest.raises(InputError, match='does not look like voltages.*variable = "v"'):
            read_among(v=ALL, other=chance)
    half = shortened(PROTOCOL)[0].readings(RESISTANCE)
    with pytest.raises(InputError, match="could each be the voltages"):
        read_among(v=half, simulated=VOLTS)
    with pytest.warns(Caveat, match="does not look like voltages"):
        read_among(other=places.real)
    assert read_among(v=SERIES, t=np.arange(20) / 7, rate=20) == pytest.approx(SERIES)


def test_sciospec_frames(tmp_path):
    header = [
        18,
        2,
        "setup",
        "2025.01.01. 12:00:00.050",
        1e4,
        2e4,
        1,
        2,
        0.005,
        20,
        0,
        1,
        1,
        1,
        1,
        1,
    ]
    lines = [*header, "MeasurementChannels: 1,2,3,4,5,6,7,8", "MeasurementChannelsIndependent: 1"]
    for first, drive in enumerate(RING.T):
        volts = np.pad(RESISTANCE @ drive - np.mean(RESISTANCE @ drive), (0, 24)) * 0.005
        lines += [f"{first + 1} {(first + 1) % 8 + 1}"]
        lines += [text([np.outer(volts, [factor, 0]).ravel()], "\t") for factor in (1, 3)]
    (tmp_path / "f.eit").write_text("\n".join(map(str, lines)))
    assert factors(*read(tmp_path, '{ file = "f.eit", column = 2 }', "")) == pytest.approx([3])
    with pytest.warns(Caveat, match="2 frequencies"):
        read(tmp_path, '"f.eit"', "")
    (tmp_path / "f.eit").write_text("\n".join(map(str, lines[:-1])))
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, '"f.eit"', "")


def test_goettingen_frames(tmp_path):
    steps = np.abs(np.arange(16) - np.arange(16)[:, None])
    body = -np.log(np.sin(np.pi * np.maximum(steps, 0.1) / 16))
    body += 1e-4 * np.cov(np.random.default_rng(0).normal(size=(16, 17)))
    ring = np.eye(16) - np.roll(np.eye(16), 1, axis=1)
    frame = [abs(ring[a] @ body @ ring[(a + k) % 16]) for a in range(16) for k in range(2, 15)]
    raw = np.outer([1, 2], frame + [0.93] * 48).astype("<f4").tobytes()
    path = tmp_path / "chest.GET"
    for header in (b"", b"---Draeger EIT-Software---\r\n\r\nGain: 1145\r\n\r\n\r\n"):
        path.write_bytes(header + raw)
        protocol, frames = lemopt.read_readings(path, 16)
        assert frames == pytest.approx(np.outer([1, 2], protocol.readings(body)), rel=1e-6)
    with pytest.raises(InputError, match="16 electrodes, but the tank has 8"):
        lemopt.read_readings(path, 8)
    path.write_bytes(raw[:-8])
    with pytest.warns(Caveat, match="ends within frame 1"):
        assert lemopt.read_readings(path, 16)[1].shape == (208,)
    for spoilt in (raw[:1000], raw[1:], np.frombuffer(raw, "<f4").byteswap().tobytes()):
        path.write_bytes(spoilt)
        with pytest.raises(InputError, match="no frames as a Goe-MF II saves them"):
            lemopt.read_readings(path, 16)


def test_the_references_mask_applies_to_voltages_alone(tmp_path):
    savemat(tmp_path / "empty.mat", {"stim": STIM, "meas_sel": UNDRIVEN, "vh": SPOILT})
    savemat(tmp_path / "r.mat", {"vi": 2 * SPOILT, "rate": 20})
    np.savetxt(tmp_path / "whole.txt", 2 * SPOILT.reshape(8, 8))
    np.savetxt(tmp_path / "flagged.txt", 2 * VOLTS)
    for name in ("r.mat", "whole.txt", "flagged.txt"):
        protocol, frames = read(tmp_path, f'"{name}"', 'reference = "empty.mat"')
        assert len(protocol) == 40 and factors(protocol, frames) == pytest.approx([2])


def test_the_likeliest_voltages_are_suggested_among_many_variables(tmp_path):
    setup = {f"option{k}": k for k in range(30)} | {"used": np.ones(40), "t": np.arange(40) / 7}
    savemat(tmp_path / "r.mat", {"setup": setup, "U": VOLTS})
    with pytest.raises(InputError, match='variable = "U"'):
        read(tmp_path, '"r.mat"')
    with pytest.raises(InputError, match=r"no variable 'V'.* U \(1 × 40\)"):
        read(tmp_path, '{ file = "r.mat", variable = "V" }')


def test_a_label_is_no_reading(tmp_path):
    (tmp_path / "t.csv").write_text("\n".join(f"t = 0.{k},{text([VOLTS])}" for k in (1, 2)))
    with pytest.warns(Caveat, match="column 1 is not read"):
        assert factors(*read(tmp_path, '"t.csv"')) == pytest.approx([1, 1])
    (tmp_path / "t.csv").write_text("\n".join(f"frame {k},{text([VOLTS[1:]])}" for k in (1, 2)))
    with pytest.raises(InputError, match="2 × 39"):
        read(tmp_path, '"t.csv"')
