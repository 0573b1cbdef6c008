"""The manual's code runs, and what it names exists."""

import ast
import re
import runpy
import tomllib

import pytest

import lemopt
from lemopt.case import schema
from lemopt.case.reader import checked_case
from lemopt.kinds import kinds

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda page: page.name
)
def test_the_code_runs(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    assert names["lemopt"] is lemopt


def test_the_case_files_are_valid(tmp_path):
    cases = [
        tomllib.loads(block) for page in PAGES for block in blocks(page, "toml") if "kind" in block
    ]
    for name in ("boundary.csv", "run.mat", "both.csv"):
        (tmp_path / name).touch()
    shown = {checked_case(case, kinds(), "the manual", tmp_path).kind.name for case in cases}
    assert shown == {"kohn-vogelius", "electrodes"}


def test_links_lead_somewhere():
    """Those within docs/ are checked by the site's strict build."""
    pattern = r"\]\((?!http)([^)#]+)#?([^)]*)\)"
    pages = sorted(ROOT.glob("*.md"))
    links = [(page, *link) for page in pages for link in re.findall(pattern, page.read_text())]
    assert len(links) > len(pages)
    for page, target, anchor in links:
        assert (page.parent / target).exists(), f"{page.name}: {target}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_map_of_the_paper_names_real_tests():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "paper.md").read_text())
    assert named and [name for name in named if f"def {name}(" not in tests] == []


def test_every_public_name_is_in_the_reference():
    text = "".join(page.read_text() for page in (ROOT / "docs" / "reference").iterdir())
    assert set(re.findall(r"(?m)^::: lemopt\.(\w+)$", text)) == set(lemopt.__all__)


def test_the_reference_has_todays_signatures():
    script = runpy.run_path(str(ROOT / "scripts" / "signatures.py"))
    stale = [p.name for p in script["PAGES"] if script["completed"](p.read_text()) != p.read_text()]
    assert stale == [], "run ./run python scripts/signatures.py"


def written_keys():
    """From the dicts of keys to (check, default). Some become tables only when they are met."""
    for path in [p for name in ("physics", "eit") for p in (ROOT / "lemopt" / name).rglob("*.py")]:
        if "from lemopt.case import values" in (text := path.read_text()):
            for node in ast.walk(ast.parse(text)):
                pairs = zip(node.keys, node.values) if isinstance(node, ast.Dict) else []
                keys = (key for key, value in pairs if isinstance(value, ast.Tuple))
                yield from (key.value for key in keys if isinstance(key, ast.Constant))


def test_every_case_file_key_is_in_the_manual(monkeypatch):
    keys, table = set(written_keys()), schema.v.table
    monkeypatch.setattr(schema.v, "table", lambda entries: keys.update(entries) or table(entries))
    for kind in kinds().values():
        schema.case_schema(kind, ROOT)
    assert {"frames", "gravity", "max_volume", "transfer", "voltage"} <= keys
    pages = (ROOT / "docs" / name for name in ("case-files.md", "electrodes.md"))
    prose = re.sub(r"(?s)```.*?```", "", "".join(page.read_text() for page in pages))
    code = re.findall(r"`.+?`|\[[a-z]+\](?!\()", prose)  # `key`, or [table]
    assert keys - set(re.findall(r"\w+", " ".join(code))) == set()
