"""What interfaces and objects must gain, given the noise and the model's own error."""

from functools import partial

import numpy as np

from lemopt.eit.fit.frame import Frame
from lemopt.eit.fit.roundness import compactness
from lemopt.eit.fit.specks import speckiness
from lemopt.envelope import Envelope
from lemopt.problems.guidance import Guidance

# An interface as long as the domain costs this χ², and this share of the misfit beyond the noise.
# Lower costs let outlines follow the noise and the model's error, and higher ones round corners.
PRIOR, MODEL_ERROR_SHARE = 40.0, 0.1
# An object costs this many such interfaces. With less, small ones near the wall explain faults of
# the electrodes; with more, small true ones are missed.
PIECE_COST = 0.5
# In a deep tank a plane model's artefacts explain about this share of the change, times the square
# of the gains' falloff. An object must explain more, so a larger share misses weak ones.
DEPTH_ERROR = 0.08


def interface_weight(frame: Frame, misfit: float) -> float:
    grid, target = frame.model.grid, frame.target
    price = PRIOR * target.variance / 2 + MODEL_ERROR_SHARE * max(misfit - target.noise_misfit, 0)
    return price / grid.length ** (grid.dim - 1)


def priced(frame: Frame, misfit: float, weight: float) -> Guidance:
    """The costs near phases that have this misfit, if a unit of interface has this weight."""
    grid, target, instrument = frame.model.grid, frame.target, frame.instrument
    interface_cost = weight * grid.length ** (grid.dim - 1)
    # An object must explain more than an artefact could explain of the model's own error.
    model_error = max(misfit - 2 * target.noise_misfit, 0)
    depth_error = instrument.body.gains.falloff**2 * target.empty_misfit
    artefact = MODEL_ERROR_SHARE * model_error + DEPTH_ERROR * depth_error
    return Guidance(
        perimeter_weight=weight,
        regularizer=compactness(len(frame.contrasts)),
        piece_cost=PIECE_COST + artefact / (interface_cost or np.inf),
        extra_pieces=partial(_for_specks, frame),
    )


def _for_specks(frame: Frame, proposed: Envelope, present: Envelope) -> float:
    # The present objects count too, or removing the strongest would pay by cheapening the specks.
    strengths = frame.strengths(proposed)
    strongest = np.append(strengths, frame.strengths(present)).max(initial=0)
    return float(speckiness(strengths[strengths > 0], strongest).sum())  # known phases have none
