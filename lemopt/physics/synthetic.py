"""The keys with which an inverse problem simulates its data. This loads without Firedrake."""

from typing import Any

from lemopt.case import values as v
from lemopt.case.consistency import has_truth
from lemopt.case.kind import Case
from lemopt.case.values import KeyedError, Keys, Settings

SYNTHETIC_KEYS: Keys = {"noise": (v.within(0, 1), 0.0), "seed": (v.whole(0), 0)}


def fits_the_truth(case: Case, identity: dict[str, Any]) -> bool:
    """A run that began with data from mixed cells keeps them. Others say so in their identity."""
    if case.resumed is None or "synthetic" in case.resumed:
        identity["synthetic"] = "fitted"
    return "synthetic" in identity


def require_data(settings: Settings, key: str) -> None:
    problem = settings["problem"]
    if problem[key] is None and not has_truth(settings):
        raise KeyedError(
            ("problem", key), "Name a file here, or give the phases a truth to simulate data from."
        )
    if problem[key] is not None and problem["noise"]:
        raise KeyedError(
            ("problem", "noise"), f"Noise is added to synthetic data only. Remove noise or {key}."
        )
