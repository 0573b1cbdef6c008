"""What is in both recordings, and so is not imaged: as declared, or as the reference shows it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lemopt.core.aliases import Field, Shape
from lemopt.core.fields import as_field, level_of
from lemopt.core.forms import cell_means
from lemopt.core.lattice import Lattice
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.eit.fit.smooth import SmoothImager
from lemopt.eit.instrument.tank import Instrument
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import InputError
from lemopt.geometry.stack import Stack
from lemopt.motion.topology import insert
from lemopt.physics.blending import Blend

Structure = Field | Mapping[int, Shape]

# An object of the reference has left if the change undoes a share of its image within this range.
# One that has moved by less shows as a pair of opposite contrasts, and more is a new object's
# doing.
UNDONE = (0.3, 2.5)
# The relative error of its strength and its place, to which a deep tank adds twice the falloff of
# the gains. With less, these errors show as an object where it was.
UNSURE = 0.1


def declared(grid: Simplices, structure: Structure, ratios: np.ndarray) -> np.ndarray:
    """The factor on the conductivity in each cell. `ratios` are the phases' contrasts."""
    if isinstance(structure, Mapping):
        if not set(structure) < set(others := range(1, len(ratios))):
            raise InputError(
                f"The structure has the phases {sorted(structure)}. It may have some of the phases "
                f"1 to {len(others)}, but must leave one for the objects that have changed."
            )
        phases = Envelope.from_shapes(grid.mesh, [structure.get(phase) for phase in others])
        return Blend(ratios)(stack_of(phases).fractions.T)
    field = as_field(structure)
    factors = np.zeros(1) if field.ufl_shape else np.array(cell_means(grid, field))
    if anywhere(grid.comm, ~((factors > 0) & np.isfinite(factors))):
        raise InputError(
            "The structure is a factor on the conductivity, and must be a positive number "
            "everywhere. Give 1 where there is none, and 0.01 for an insulator."
        )
    return factors


def with_known_phases(others: Envelope, known: Mapping[int, Shape]) -> Envelope:
    """Add the known phases, at their numbers, to an Envelope of all the others."""
    stack = stack_of(others)
    grid, values = stack.grid, stack.values
    for phase in sorted(known):
        values = np.insert(values, phase, values.min(axis=1) + grid.length, axis=1)
    return with_regions(envelope_of(Stack(grid, values)), known)


def with_regions(phases: Envelope, known: Mapping[int, Shape]) -> Envelope:
    """Let each known phase cover its shape."""
    grid, values = stack_of(phases).grid, stack_of(phases).values
    for phase, shape in known.items():
        if (level := level_of(grid, shape)) is not None:
            values = insert(Stack(grid, values), phase, level)
    return envelope_of(Stack(grid, values))


@dataclass(frozen=True, eq=False)
class Remains:
    """The reference's structure, less its objects that have left by the time of a frame."""

    factors: np.ndarray  # on the conductivity in each cell
    vacated: list[np.ndarray]  # the places of those objects
    errors: list[np.ndarray]  # changes of the readings that may come of taking them out

    @staticmethod
    def of(instrument: Instrument, imager: SmoothImager, data: np.ndarray) -> "Remains":
        factors = instrument.body.structure
        vacated: list[np.ndarray] = []
        errors: list[np.ndarray] = []
        if instrument.interior is None:
            return Remains(factors, vacated, errors)
        grid, lattice, change = instrument.model.grid, imager.lattice, imager.change(data)
        image = imager.image(change)
        for logs in instrument.interior.objects(lattice, grid.ball_radius(grid.volume)):
            # The readings go as the polarizability, which is bounded as the logarithm is not.
            effect = imager.readings_of(2 * np.tanh(logs / 2))
            own = imager.image(np.where(np.isfinite(change), effect, np.nan))
            if _is_undone(own, image):
                factors = factors * np.exp(-lattice.to_cells @ logs)
                vacated.append(np.average(lattice.places, axis=0, weights=logs**2))
                share = UNSURE + 2 * instrument.body.gains.falloff
                errors += [share * imager.readings_of(e) for e in _errors(lattice, logs)]
        return Remains(factors, vacated, errors)


def _errors(lattice: Lattice, logs: np.ndarray) -> list[np.ndarray]:
    """Fields of an object that is stronger, lies in another background, or is off by its radius."""
    strength = 2 * np.tanh(logs / 2)
    offsets = lattice.places - np.average(lattice.places, axis=0, weights=logs**2)
    spread = np.sqrt(np.average(offsets**2, axis=0, weights=np.abs(logs))) + lattice.side / 10
    return [strength, 0.5 * (logs != 0), *(2 * strength * (offsets / spread).T)]


def _is_undone(own: np.ndarray, change: np.ndarray) -> bool:
    """Whether the image of the change has an opposite peak of its own on an object's image."""
    middle = np.abs(own).argmax()
    shape, undone = own / own[middle], -change / own[middle]
    on_it, around = undone[shape > 0.5].max(), undone[shape > 0.2].max()
    return bool(UNDONE[0] < on_it < UNDONE[1] and on_it > 0.95 * around and undone[middle] > 0)
