"""The page lists every warning and stop reason, and none that the source has lost."""

import ast
import re

import pytest

from lemopt.optimize.descent import MISMATCHES
from lemopt.optimize.stopping import Outcome
from lemopt.strategy.design import ONLY_THE_START

from helpers import ROOT

PAGE = (ROOT / "docs" / "troubleshooting.md").read_text()
QUOTES = re.findall(r'(?m)^\| "(.+?)"', PAGE)
# These functions return sentences that another one warns of.
SOURCES = ("result_warnings", "doubts", "flaws", "fault_warning")
FRAGMENTS = ("residuals of", "the currents, the points")  # which are put into listed sentences


@pytest.fixture(scope="module")
def trees():
    return [ast.parse(path.read_text()) for path in (ROOT / "lemopt").rglob("*.py")]


def texts(node):
    """The strings within a node but for docstrings, with "…" for each formatted value."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def gives_warnings(node):
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in ("warn", "doubts.append")
    if isinstance(node, ast.Assign):
        return ast.unparse(node.targets[0]) in ("FLAWS", "NO_SHARP_VALUE")
    return isinstance(node, ast.FunctionDef) and node.name in SOURCES


def is_sentence(text):
    return len(text.split()) >= 4 and text.endswith((".", "…")) and not text.startswith(FRAGMENTS)


def is_listed(text):
    return any(quote in text for quote in QUOTES)


def test_every_warning_is_listed(trees):
    nodes = (node for tree in trees for node in ast.walk(tree))
    found = {text for node in nodes if gives_warnings(node) for text in texts(node)}
    warnings = sorted(filter(is_sentence, found))
    assert len(warnings) > 60
    assert [text for text in warnings if not is_listed(text)] == []


def test_every_stop_reason_is_listed():
    reasons = [*(outcome.value for outcome in Outcome), *MISMATCHES.values(), ONLY_THE_START]
    assert [reason for reason in reasons if not is_listed(reason)] == []


def test_all_that_is_listed_is_in_the_source(trees):
    source = "\n".join(text for tree in trees for text in texts(tree))
    assert [quote for quote in QUOTES if quote not in source] == []
