"""The keys of method = "flow"."""

import math
from typing import Any

from lemopt.case import values as v
from lemopt.case.designs import number_phases
from lemopt.case.values import REQUIRED, KeyedError, Keys, Settings, at

_NOT_NEGATIVE = v.within(0, math.inf)
_PAIR = v.table({"phases": (v.each(v.tag), REQUIRED), "mobility": (_NOT_NEGATIVE, REQUIRED)})


def _mobility(value: Any) -> Any:
    return v.each(_PAIR)(value) if isinstance(value, list) else v.positive(value)


FLOW_KEYS: Keys = {
    "time": (v.positive, None),
    "time_step": (v.positive, None),
    "mobility": (_mobility, None),
}


def complete_flow(settings: Settings) -> None:
    optimizer = settings["optimizer"]
    if optimizer["method"] != "flow":
        for key in FLOW_KEYS:
            if optimizer[key] is not None:
                raise KeyedError(("optimizer", key), 'This key needs method = "flow". Add that.')
        return
    if optimizer["time"] is None:
        raise KeyedError(("optimizer", "time"), "This key is missing. Give the time to flow for.")
    if isinstance(optimizer["mobility"], list):
        with at("optimizer", "mobility"):
            number_phases(optimizer["mobility"], settings)


def flow_options(settings: Settings) -> dict[str, Any]:
    """GradientFlow's arguments."""
    given = settings["optimizer"]
    options = {key: given[key] for key in FLOW_KEYS if given[key] is not None}
    if isinstance(given["mobility"], list):
        options["mobility"] = {tuple(e["phases"]): e["mobility"] for e in given["mobility"]}
    return options
