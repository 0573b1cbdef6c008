"""The standard errors of each object's place, size and conductivity, and of each phase's volume.

The fit is linearized in the objects' outlines and contrasts. The model's own error is taken to be a
random change of the conductivity everywhere, as strong as the residuals show. An error is the root
mean square distance from the reported value, so it includes the pull of the fit's priors.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lemopt.eit.fit.frame import Frame
from lemopt.eit.fit.linearization import Linearization, Response
from lemopt.eit.fit.objects import all_regions
from lemopt.eit.fit.posterior import Posterior
from lemopt.eit.fit.shares import Share, shares_of
from lemopt.eit.fit.specks import polarizability
from lemopt.eit.instrument.noise import FEW
from lemopt.envelope import Envelope

# Cut cells move an outline by about the first share of their size, which no residual shows, and a
# centre by the second share of that. With none, two errors cover 7 sizes in 10.
MESH_ERROR, CENTRE = 0.07, 0.35
# Size is told from contrast by fine details of the readings, which the mesh gets wrong. So the
# dilution's error is multiplied by CAUTION, and UNRESOLVED × (cell / radius)² is added to it.
# Without them, small mild objects are taken for smaller strong ones, far outside their errors.
CAUTION, UNRESOLVED = 2.0, 2.0
WIDEST = np.log(1000)  # the largest contrast that is thought possible
DILUTION = 3.0  # a prior standard deviation, which only keeps the linear model proper
# The fit keeps an object only from a significance of about 11. One below this is barely supported.
DOUBTFUL = 15.0
SHAPE = 0.1  # the share of an object's effect that its shape decides, and not its place
TWO_ERRORS = 0.9545  # the probability within them


class Errors(NamedTuple):
    covariance: np.ndarray  # of the centre
    size: float
    conductivity: float
    significance: float  # of the object's effect on the readings, in standard deviations

    @property
    def centre(self) -> list[float]:
        return np.sqrt(np.diag(self.covariance)).tolist()

    def row(self) -> list[float]:
        return [*self.centre, self.size, self.conductivity, self.significance, int(self.doubtful)]

    @property
    def doubtful(self) -> bool:
        return self.significance < DOUBTFUL


class Uncertainty(NamedTuple):
    objects: list[Errors]  # for each of the frame's. What is given, and not fitted, has none
    shares: list[Share]  # for each phase


def uncertainty(frame: Frame, phases: Envelope) -> Uncertainty:
    frame.fit(phases)
    found, known, dim = frame.objects(), frame.known, phases.mesh.geometric_dimension
    errors = [Errors(np.zeros((dim, dim)), 0.0, 0.0, np.inf)] * len(found)
    fitted = [number for number, each in enumerate(found) if each.phase not in known]
    of_volumes = np.zeros((len(all_regions(phases)),) * 2)
    if fitted:
        background = frame.level() * frame.background
        linear = Linearization(frame, phases)
        unknown = [
            k
            for k, (number, response) in enumerate(zip(fitted, linear.responses))
            if found[number].phase in frame.contrasts.unknown and response.ratio != 1
        ]
        of_fitted, of_volumes = _errors(linear, unknown, background)
        for number, own in zip(fitted, of_fitted):
            errors[number] = own
    return Uncertainty(errors, shares_of(phases, of_volumes))


def _errors(
    linear: Linearization, unknown: Collection[int], background: float
) -> tuple[list[Errors], np.ndarray]:
    """Each object has d + 2 quantities here: its centre, its size and its dilution.

    The volumes of all regions follow, and their mean squares are returned too.

    Small objects read alike if size × polarizability is the same. So the readings are nearly linear
    in the dilution, the fitted polarizability over the true one less 1, even where it is large.
    """
    responses = linear.responses
    dim = len(responses[0].centre)
    blocks = [np.vstack([DILUTION * _by_dilution(r, dim), r.by_modes]) for r in responses]
    starts = np.cumsum([0, *map(len, blocks)])
    rows = np.vstack(blocks)
    free = np.ones(len(rows), bool)
    free[starts[:-1]] = [k in unknown for k in range(len(responses))]
    posterior = Posterior(
        linear.residuals, rows, free, linear.clutter, linear.freedom, linear.variance
    )

    moments = np.vstack([np.pad(r.moments, ((1, 0), (0, 0), (0, 0))) for r in responses])
    of_objects = np.pad(moments[:, [r.number for r in responses]], ((0, 0), (0, 0), (0, 1)))
    of_objects[starts[:-1], range(len(responses)), -1] = DILUTION
    to_quantities = np.hstack([of_objects.reshape(len(rows), -1), moments[:, :, -1]])
    first_volume = len(responses) * (dim + 2)
    mean = posterior.mean @ to_quantities
    covariance = to_quantities.T @ posterior.covariance @ to_quantities
    swellings = np.array(
        [MESH_ERROR * r.spacing / r.radius * r.moments[0, :, -1] for r in responses]
    )
    of_mesh = np.concatenate([_mesh_errors(r, dim) for r in responses])
    covariance += block_diag(np.diag(of_mesh**2), swellings.T @ swellings)
    of_ratios = np.zeros(len(responses))
    for k in unknown:
        of_ratios[k] = _confine(mean, covariance, (k + 1) * (dim + 2) - 1, responses[k], dim)

    squares, errors = covariance + np.outer(mean, mean), []
    for k, (start, end) in enumerate(zip(starts, starts[1:])):
        own = squares[k * (dim + 2) :, k * (dim + 2) :]
        significance = posterior.significance(start, np.arange(start, end)) / DILUTION
        size, conductivity = float(np.sqrt(own[dim, dim])), float(background * of_ratios[k])
        of_centre = own[:dim, :dim] + (linear.freedom < FEW and _elsewhere(linear, responses[k]))
        errors.append(Errors(of_centre, size, conductivity, significance))
    return errors, squares[first_volume:, first_volume:]


def _elsewhere(linear: Linearization, response: Response) -> np.ndarray:
    """The mean square distance to the places where an object would read alike.

    With few readings those can lie far off, where no linearization reaches.
    """
    effect, rows = _by_dilution(response, len(response.centre)), linear.clutter
    unlike = effect @ effect - (rows @ effect) ** 2 / (np.sum(rows**2, axis=1) + 1e-300)
    exponents = unlike / (linear.variance + SHAPE**2 * effect @ effect) / 2
    weights, offsets = np.exp(exponents.min() - exponents), linear.places - response.centre
    return (offsets.T * weights) @ offsets / weights.sum()


def _by_dilution(response: Response, dim: int) -> np.ndarray:
    """This is also the opposite of the object's whole effect."""
    ratio = response.ratio
    return -response.by_contrast * (ratio - 1) * (ratio + dim - 1) / (dim * ratio)


def _mesh_errors(response: Response, dim: int) -> np.ndarray:
    shift, surface = MESH_ERROR * response.spacing, dim * response.size / response.radius
    return shift * np.array([*[CENTRE] * dim, surface, 0])


def _confine(
    mean: np.ndarray, covariance: np.ndarray, entry: int, response: Response, dim: int
) -> float:
    """Give one dilution the prior of its contrast, and update all moments in place.

    Return the contrast's error. Its distribution is far from normal, so that is half the distance
    within which it lies as often as a normal one lies within two errors.
    """
    ratio = response.ratio
    variance, fitted = covariance[entry, entry], polarizability(np.array(ratio), dim)
    deviation = np.hypot(
        CAUTION * np.sqrt(variance), UNRESOLVED * (response.spacing / response.radius) ** 2
    )
    likely = fitted / np.maximum(1 + mean[entry] + deviation * np.linspace(-5, 5, 201), 1e-9)
    ratios, weights = _prior(ratio, likely, dim)
    dilutions = fitted / polarizability(ratios, dim) - 1
    exponents = ((dilutions - mean[entry]) / deviation) ** 2 / 2
    weights *= np.exp(exponents.min() - exponents)
    weights /= weights.sum()

    centre, slopes = weights @ dilutions, covariance[entry] / variance
    mean += slopes * (centre - mean[entry])
    covariance += np.outer(slopes, slopes) * (weights @ (dilutions - centre) ** 2 - variance)
    order = np.argsort(distances := np.abs(ratios - ratio))
    return float(np.interp(TWO_ERRORS, weights[order].cumsum(), distances[order]) / 2)


def _prior(ratio: float, likely: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Contrasts on the side of `ratio`, dense at the `likely` polarizabilities, and their weights.

    Half of the weight is even in the logarithm, and so favours plastic and metal. The other half is
    even in the polarizability, and favours tissue.
    """
    side, widest = np.sign(ratio - 1), max(WIDEST, abs(np.log(ratio)))
    likely = likely[(-1 / (dim - 1) < likely) & (likely < 1)]
    logs = side * np.log((1 + (dim - 1) * likely) / (1 - likely))
    edges = np.unique(np.append(np.linspace(0, widest, 201), np.minimum(logs, widest)))
    steps = np.diff(polarizability(np.exp(side * edges), dim))
    weights = np.diff(edges) / widest + steps / steps.sum()
    return np.exp(side * (edges[1:] + edges[:-1]) / 2), weights
