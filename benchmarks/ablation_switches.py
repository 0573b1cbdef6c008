"""How ablation.py turns each part of the search off. It patches lemopt, which has no switches."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np

from lemopt.envelope import envelope_of
from lemopt.geometry.stack import Stack
from lemopt.optimize.foam_steps import FoamSettings
from lemopt.relaxation.rounding import spotted
from lemopt.strategy.design import Design
from lemopt.strategy.fit import Fit


def always(*_):
    return True


def succeeds(result, *_):
    return bool(result)


@dataclass(frozen=True)
class Switch:
    """`off()` is a context without the part. `witness` names a function, as "module:name".

    A run is repeated without the part only if `acted(result, *arguments)` held for some call of
    the witness in the baseline. All other runs would end as they did.
    """

    off: Callable[[], Any]
    witness: str
    acted: Callable[..., Any] = always


@contextmanager
def replaced(target, change):
    """Replace a name of lemopt by `change(original)`, also wherever it was imported to."""
    module, _, name = f"lemopt.{target}".partition(":")
    *path, name = name.split(".")
    owner = resolve_name(f"{module}:{'.'.join(path)}".rstrip(":"))
    original = getattr(owner, name)
    new, owners = change(original), [owner]
    if not path:
        modules = (each for key, each in list(sys.modules.items()) if key.startswith("lemopt."))
        owners = [each for each in modules if vars(each).get(name) is original]
    with ExitStack() as stack:
        for each in owners:
            stack.enter_context(patch.object(each, name, new))
        yield


@contextmanager
def with_settings(**values):
    with ExitStack() as stack:
        for recipe in (Fit, Design):
            if values.keys() <= vars(recipe.settings).keys():
                changed = replace(recipe.settings, **values)
                stack.enter_context(patch.object(recipe, "settings", changed))
        yield


@contextmanager
def watching(acting):
    """Add to the set the name of each part that acts."""

    def watch(name, switch, original):
        def watched(*arguments, **keywords):
            result = original(*arguments, **keywords)
            result = list(result) if isinstance(result, Iterator) else result
            if switch.acted(result, *arguments):
                acting.add(name)
            return result

        return watched

    with ExitStack() as stack:
        for name, switch in SWITCHES.items():
            stack.enter_context(replaced(switch.witness, partial(watch, name, switch)))
        yield


def instead(target, function, witness=None, acted=always):
    return Switch(partial(replaced, target, lambda _: function), witness or target, acted)


def without(target, nothing=None, witness=None):
    """A function that returns something false if it has nothing to offer."""
    return instead(target, lambda *_, **__: nothing, witness, succeeds)


def unchanged(target, place=0):
    """A function that returns one of its arguments if it has nothing to do."""
    return instead(
        target, lambda *given: given[place], acted=lambda result, *given: result is not given[place]
    )


def constant(target, value, witness):
    return instead(target, value, witness)


def setting(witness, acted=always, **values):
    return Switch(partial(with_settings, **values), witness, acted)


def by_largest_share(relaxation, shares):
    return envelope_of(Stack(relaxation._grid, -shares * relaxation._grid.spacing))


SEARCH, DESIGN = "strategy.search:Search.", "strategy.design:Design."
COURSE, ROUNDING = "strategy.course:Course.", "relaxation.rounding:"
RELAXATION = "relaxation.designs:Relaxation."
MIXING = "problems.sharp:mixing_weight"
LAYERS = "eit.fit.layer_search:LayerSearch."
FOAM = "optimize.foam_steps:FoamSteps."
TRIALS = "optimize.descent:Descent._trials"

SWITCHES = {
    # Starts
    "thresholds": instead(ROUNDING + "thresholded", lambda image: [spotted(image)]),
    "shift to the wall": without(ROUNDING + "from_wall", []),
    "faint regions": without("relaxation.faint:broad_regions", []),
    "rereading": setting(ROUNDING + "reread", rereadings=0),
    "plainest rounding": without("strategy.fit:Fit._unless_alike"),
    "finer start": without("strategy.relaxed_starts:finer_level_resolves_more"),
    "cheapest phase": instead(
        RELAXATION + "_cheapest",
        lambda relaxation, _: range(relaxation._count),
        acted=lambda _, relaxation, *__: relaxation._count > 2,
    ),
    "joint rounding": instead(
        RELAXATION + "_rounded",
        by_largest_share,
        acted=lambda _, relaxation, *__: relaxation._count > 2 and relaxation._is_physical,
    ),
    "approach": without(COURSE + "meet_constraints"),
    # Moves
    "removal": without(SEARCH + "removal"),
    "large removal": without(SEARCH + "large_removal"),
    "birth": without(SEARCH + "birth"),
    "untangling": without(SEARCH + "untangling"),
    "trials": without(SEARCH + "adaptation"),
    "recasting": without("eit.fit.moves:rounder_objects", []),
    # Fits
    "falling weight": setting(COURSE + "lower_weight", succeeds, weight_drop=0),
    "new corrections": without("strategy.fit:Fit._correct_coarse_problem"),
    "smoothing": unchanged("strategy.moves:smoothed"),
    "strong objects": constant("eit.fit.frame:CONTRAST_PRIOR", 0.0, "eit.fit.prices:priced"),
    # Pipes
    "layers": without(LAYERS + "afresh"),
    "steady water": instead(LAYERS + "_least_drifted", lambda _, layers: layers),
    "mixing correction": instead("eit.fit.target:Target.correct", lambda *_: None),
    # Designs
    "mixing penalty": constant("problems.sharp:MIXING_ERROR", 1e-3, MIXING),
    "closing films": unchanged("motion.resolving:without_films"),
    "widening pinches": unchanged("motion.resolving:without_pinches"),
    "closing cracks": unchanged("motion.resolving:without_cracks"),
    "thickening": without(DESIGN + "_thicken"),
    "firmer thickness": without(COURSE + "press_for_thickness"),
    "sharp steps": instead(DESIGN + "_begin_sharp_steps", Design.why_stalled, MIXING),
    "sparing sharp steps": without(DESIGN + "_mixing_is_harmless"),
    "void at corners": instead(
        "physics.elasticity.singularities:free_corners",
        lambda body: np.zeros(len(body.grid.points), bool),
        acted=lambda corners, _: corners.any(),
    ),
    "small corner void": constant(
        "physics.elasticity.stress:CORNER_CELLS",
        2.0,
        "physics.elasticity.singularities:ball_around",
    ),
    "fairing": unchanged("motion.fairing:faired"),
    "finer limits": unchanged("strategy.levels:within_limits_when_refined", 2),
    # Foams
    "newton steps": instead("optimize.foam:Foam.of", lambda *_: None, FOAM + "step"),
    "several starts": constant("strategy.foam_starts:STARTS", 1, "strategy.foam_starts:foam_start"),
    "fresh stacks": without(FOAM + "afresh"),
    "adapting frictions": instead(FOAM + "_scale_frictions", lambda *_: None),
    "even slopes": instead(FOAM + "settings", FoamSettings(distortion=inf), FOAM + "step"),
    # Stalls of the optimizers
    "restarts": without("optimize.stalls:restarts", [], TRIALS),
    "splits": without("optimize.stalls:best_splits", []),
}
