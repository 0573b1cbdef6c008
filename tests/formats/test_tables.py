import random

import numpy as np
import pytest
from scipy.io import savemat

import lemopt
from lemopt import InputError, Protocol
from lemopt.eit.recordings.readings import aligned
from lemopt.errors import Caveat
from lemopt.formats.tables import Table
from lemopt.formats.text import read_text

from helpers import unit_mesh

NAMES = ["x", "y", "h1", "h2"]

pytestmark = pytest.mark.filterwarnings("ignore:.*is not UTF-8")


def read_named(path, names):
    table = Table(path, [names])
    return table.complete(table.columns_named(names))


def saved_somehow(generator, values):
    separator = generator.choice([",", ";", "\t", " ", ", ", "   "])
    quote = generator.choice(["{}", "{}", '"{}"'])
    mark = generator.choice(".,") if "," not in separator or quote != "{}" else "."
    order = generator.sample(range(4), 4)
    number = generator.choice(["{!r}", "{:.17e}", "{:+.17E}"])
    lines = [
        separator.join(quote.format(number.format(row[k]).replace(".", mark)) for k in order)
        for row in values.tolist()
    ]
    for _ in range(generator.randrange(3)):
        lines.insert(
            generator.randrange(len(lines) + 1), generator.choice(["", separator * 3, "# a remark"])
        )
    header = separator.join(
        quote.format(generator.choice([str.upper, str.lower])(NAMES[k])) for k in order
    )
    title = generator.choice([[], ["Mesures d'été, cuve n° 2; 20 °C", ""]])
    text = generator.choice(["\n", "\r\n", "\r"]).join([*title, header, *lines])
    return text.encode(
        generator.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_table_reads_the_same_however_it_was_saved(seed, tmp_path):
    generator, path = random.Random(seed), tmp_path / "données brutes.csv"
    for _ in range(60):
        values = np.random.default_rng(generator.randrange(999)).normal(size=(5, 4))
        path.write_bytes(saved_somehow(generator, values))
        assert np.array_equal(read_named(path, NAMES), values)


@pytest.mark.parametrize("seed", range(5))
def test_damaged_tables_are_read_or_refused(seed, tmp_path):
    generator, path, outcomes = random.Random(seed), tmp_path / "table.csv", set()
    for _ in range(150):
        raw = bytearray(saved_somehow(generator, np.arange(8).reshape(2, 4) / 7))
        raw[generator.randrange(len(raw))] = generator.randrange(256)
        path.write_bytes(raw)
        try:
            outcomes.add(np.isfinite(read_named(path, NAMES)).all())
        except InputError as error:
            assert "table.csv" in str(error)
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    "text, message",
    [
        ("x,y\n0,5,1,5\n", "line 2: 4 values.*decimal commas"),
        ("x;y\n1,234;2\n", "decimals or thousands"),
        ("x;y\n0,5;0.5\n", "one mark throughout"),
        ("x,y\n1,2\n\n3,oops\n", "line 4: 'oops' in column 'y'"),
        ("x,y\n#DIV/0!,1\n", "line 2: '#DIV/0!'"),
        ("x,y\n1,\n", "line 2: column 'y' has no value"),
        ("x,y,X\n1,2,3\n", "two columns are named 'x'"),
        ("x,z\n0.5,2\n", "no column 'y'"),
        ("1,2\n", "no header"),
        ("x,y\n", "no rows"),
        ("x,y\n1,2+3j\n", "line 2: column 'y' has a complex number"),
        ("PK\3\4\0\0", "not a text file"),
    ],
)
def test_ambiguous_tables_are_named(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_named(tmp_path / "t.csv", ["x", "y"])


@pytest.mark.parametrize(
    "text",
    [
        "# x and y of each point\nx y\n1 2\n",
        "# x, y\n1, 2\n",
        "x,y,\n-,-,\n1,2\n",
        "a,b,c,d,x_mm,y_mm\nok,ok,ok,ok,1,2\n",
        "x_mm,x,y\n1000,1,2\n",
    ],
)
def test_the_header_is_the_line_that_the_rows_match(text, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    assert read_named(tmp_path / "t.csv", ["x", "y"]).tolist() == [[1, 2]]


RESISTANCE = np.cov(np.random.default_rng(0).normal(size=(8, 30)))
PROTOCOL = Protocol.named("adjacent", 8, current=0.002)


def as_rows(first):
    numbers = [
        f(p, axis=1) + first
        for p in (PROTOCOL.drives, PROTOCOL.senses)
        for f in (np.argmax, np.argmin)
    ]
    return np.column_stack(
        [*numbers, 1000 * PROTOCOL.readings(RESISTANCE), np.full(len(PROTOCOL), 2)]
    )


@pytest.mark.parametrize("first", [0, 1])
def test_readings_in_any_order_numbering_and_unit(first, tmp_path):
    rows = np.random.default_rng(first).permutation(as_rows(first))
    np.savetxt(tmp_path / "r.txt", rows[1:], header="A B M N Voltage (mV) current [mA]")
    protocol, readings = lemopt.read_readings(tmp_path / "r.txt", 8)
    assert readings == pytest.approx(protocol.readings(RESISTANCE))
    matched = aligned(protocol, readings, Protocol(-3 * PROTOCOL.drives, PROTOCOL.senses))
    known = np.isfinite(matched)
    assert (~known).sum() == 1 and matched[known] == pytest.approx(
        -3 * PROTOCOL.readings(RESISTANCE)[known]
    )


def test_repeated_readings_keep_their_own_references():
    drives = np.vstack([PROTOCOL.drives, -PROTOCOL.drives])
    first, second = (Protocol(drives, np.tile(PROTOCOL.senses, (2, 1))) for _ in range(2))
    readings = np.arange(len(drives), dtype=float)
    assert aligned(first, readings, second) == pytest.approx(readings)


def test_numbers_that_fit_no_numbering_or_both_are_named(tmp_path):
    np.savetxt(tmp_path / "r.txt", np.vstack([as_rows(0), as_rows(1)]))
    with pytest.raises(InputError, match="run from 0 to 8.*one way throughout"):
        lemopt.read_readings(tmp_path / "r.txt", 8)
    np.savetxt(tmp_path / "r.txt", [[1, 2, 3, 4, 0.5]])
    with pytest.raises(InputError, match="first_electrode"):
        lemopt.read_readings(tmp_path / "r.txt", 8)
    assert lemopt.read_readings(tmp_path / "r.txt", 8, first_electrode=1)[0].drives[0, 0] == 1


def test_both_matlab_layouts_and_bare_lists(tmp_path):
    injections, channels = -np.diff(np.eye(8))[:, :5], -np.diff(np.eye(8))
    voltages = channels.T @ RESISTANCE @ injections / 1000
    savemat(
        tmp_path / "a.mat", {"Inj": injections, "Mpat": channels, "Uel": voltages.T.reshape(-1, 1)}
    )
    savemat(
        tmp_path / "b.mat", {"CurrentPattern": injections, "MeasPattern": channels, "Uel": voltages}
    )
    np.save(tmp_path / "c.npy", PROTOCOL.readings(RESISTANCE))
    np.savetxt(tmp_path / "d.txt", PROTOCOL.readings(RESISTANCE))
    for name in ("a.mat", "b.mat", "c.npy", "d.txt"):
        protocol, readings = lemopt.read_readings(tmp_path / name, 8, protocol=PROTOCOL)
        assert readings == pytest.approx(protocol.readings(RESISTANCE))
    with pytest.raises(InputError, match="for 8 electrodes, but the tank has 16"):
        lemopt.read_readings(tmp_path / "a.mat", 16)
    (tmp_path / "a.mat").write_text("not MATLAB")
    with pytest.raises(InputError, match="cannot be read as a MATLAB file"):
        lemopt.read_readings(tmp_path / "a.mat", 8)


@pytest.mark.parametrize(
    "name, encoding",
    [("вода", "cp1251"), ("白", "gbk"), ("물", "cp949"), ("水", "shift_jis"), ("mały", "cp1250")],
)
def test_letters_in_a_code_page_give_a_warning(name, encoding, tmp_path):
    (tmp_path / "a").write_text(f'name = "{name}"', encoding)
    with pytest.warns(Caveat, match="Save the file as UTF-8"):
        read_text(tmp_path / "a", 99)


@pytest.mark.filterwarnings("error")
def test_signs_in_a_code_page_and_letters_in_unicode_do_not(tmp_path):
    for text, encoding in (("20 °C, 3 m²", "cp1252"), ("вода", "utf-8"), ("вода", "utf-16")):
        (tmp_path / "a").write_text(text, encoding)
        assert read_text(tmp_path / "a", 99) == text


def with_header(path, header, separator=","):
    np.savetxt(path, as_rows(1), delimiter=separator, header=header, comments="")
    return path


@pytest.mark.parametrize(
    "units, separator",
    [
        (",,,,mV,mA", ","),
        ("\t\t\t\t(mV)\t(mA)", "\t"),
        ("[-];[-];[-];[-];[mV];[mA]", ";"),
        ("#,#,#,#,mV,mA", ","),
        ("1,1,1,1,mV,mA", ","),
        ("\n- - - - mV mA", " "),
        ("# - - - - mV mA", " "),
        ("# - - - mV mA", " "),
        ("#,,,,mV,mA", ","),
        ("# a remark\nid,id,id,id,mV,mA", ","),
    ],
)
def test_a_row_of_units_counts(units, separator, tmp_path):
    header = separator.join(["a", "b", "m", "n", "voltage", "current"])
    path = with_header(tmp_path / "r.csv", f"{header}\n{units}", separator)
    protocol, readings = lemopt.read_readings(path, 8)
    assert protocol.drives.max() == pytest.approx(0.002)
    assert readings == pytest.approx(protocol.readings(RESISTANCE))


@pytest.mark.parametrize(
    "header, separator, message",
    [
        ("a,b,m,n,voltage,current\n,,,,kV,mA", ",", "'kV' is not known"),
        ("a,b,m,n,voltage,current\n#,,,,counts,mA", ",", "'counts' is not known"),
        ("a,b,m,n,voltage,current\n,,,,mV,mV", ",", "current unit 'mV'"),
        ("a,b,m,n,voltage (V),current\n,,,,mV,mA", ",", "line 2.*the header says V"),
        ("a,b,m,n,voltage,current\n,,,mV,,", ",", "electrode numbers"),
        ("a b m n voltage current\nmV mA", " ", "Write - under"),
    ],
)
def test_units_that_cannot_be_used_are_named(header, separator, message, tmp_path):
    with pytest.raises(InputError, match=message):
        lemopt.read_readings(with_header(tmp_path / "r.csv", header, separator), 8)


def test_units_that_are_overruled_or_unread_give_a_warning(tmp_path):
    path = with_header(tmp_path / "r.csv", "a,b,m,n,voltage,current\n,,,,mV,mA")
    with pytest.warns(Caveat, match="in mV.*set to uV. The file's unit is used"):
        lemopt.read_readings(path, 8, voltage_unit="uV")
    with pytest.warns(Caveat, match="'currents' is not read"):
        lemopt.read_readings(with_header(path, "a,b,m,n,voltage,currents"), 8)


@pytest.mark.parametrize(
    "header, factors",
    [
        ("x,y,h1,h2,g1,g2\nmm,cm,mV,V,mA/m,A/cm", [1e3, 1e2, 1e3, 1, 1e3, 1e-2]),
        ("x (mm),y (mm),h1 (µV),h2 (V),g1 (A/mm),g2 (mA/mm)", [1, 1, 1e6, 1, 1, 1e3]),
    ],
)
def test_boundary_data_in_any_units(header, factors, tmp_path):
    points = np.array([(x, y) for x in range(4) for y in range(4) if {x, y} & {0, 3}]) / 3
    rows = np.column_stack([points, points, np.full((12, 2), 5)]) * factors
    np.savetxt(tmp_path / "b.csv", rows, delimiter=",", header=header, encoding="utf-8")
    data, currents = lemopt.read_boundary_data(tmp_path / "b.csv", unit_mesh(2, 3))
    assert data.voltages == pytest.approx(data.points) and data.points.max() == pytest.approx(1)
    assert [g.dat.data_ro.max() for g in currents] == pytest.approx([5, 5])
