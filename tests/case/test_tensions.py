"""A cost on a bond is a term of a design's objective."""

import pytest

from lemopt.case.reader import checked_case
from lemopt.case.study import build_study
from lemopt.kinds import kinds

from helpers import ROOT

KINDS = {
    "young": {"kind": "compliance", "clamped": "left"}
    | {"loads": [{"boundary": "right", "force": [0, -1]}]},
    "conductivity": {"kind": "heat", "cooled": "left"},
}


@pytest.mark.parametrize("material", KINDS)
def test_only_the_named_bond_costs_its_length(material):
    phases = [{material: 3, "name": "a"}, {material: 2, "start": "0.3 - y"}]
    phases.append({material: 1, "start": "0.7 - y"})

    def value(**keys):
        heated = [phase | {"source": 1} for phase in phases]
        raw = {"mesh": {"shape": "square", "cells": 4}}
        raw["phases"] = phases if material == "young" else heated
        case = checked_case(raw | {"problem": KINDS[material] | keys}, kinds(), "case", ROOT)
        study = build_study(case)
        return study.problem.value(study.start)

    bond = [{"phases": [1, "a"], "tension": 0.25}]
    assert value(tensions=bond) - value() == pytest.approx(0.25)
