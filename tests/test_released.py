"""What was released keeps working. The fixtures are never regenerated; a release adds its own."""

import json
import re

import pytest

from lemopt.case.reader import read_case
from lemopt.cli import main
from lemopt.kinds import kinds

import released
from helpers import FIXTURES


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("interface-*.json")), ids=lambda p: p.name)
def test_names_and_signatures_only_gain_optional_parameters(fixture):
    now = released.interface()
    for name, parameters in json.loads(fixture.read_text()).items():
        assert name in now and (parameters is None) == (now[name] is None), name
        if parameters is not None:
            # A parameter that was required may have become optional.
            kept = [p.split("=")[0] if p.split("=")[0] in parameters else p for p in now[name]]
            positional = [p for p in parameters if not p.startswith("*:")]
            assert kept[: len(positional)] == positional, name
            assert set(parameters) <= set(kept), name
            assert all("=" in p for p in set(kept) - set(parameters)), name


@pytest.mark.parametrize(
    "command, flags",
    [
        ("run", "--out --set --resume --overwrite"),
        ("check", "--set"),
        ("eit", "--out --tank --reference --resume --overwrite"),
    ],
)
def test_commands_keep_their_flags(command, flags, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert set(flags.split()) <= set(re.findall(r"--\w+", capsys.readouterr().out))


@pytest.mark.parametrize("case", sorted(FIXTURES.glob("cases-*/*.toml")), ids=lambda p: p.name)
def test_cases_keep_their_keys_and_the_identity_that_their_checkpoints_hold(case):
    assert read_case(case, kinds()).identity() == json.loads(case.with_suffix(".json").read_text())
