"""The misfit of electrode readings, as a least-squares problem."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from lemopt.core.aliases import PetscOptions
from lemopt.core.forms import Constant, numbered
from lemopt.core.simplices import Simplices
from lemopt.derivatives.cut_cell import Jacobian
from lemopt.derivatives.tape import untaped
from lemopt.derivatives.tensors import Tensors
from lemopt.eit.fit.assessment import Assessment
from lemopt.eit.fit.contrasts import CLASSES, Contrasts
from lemopt.eit.fit.errors import Errors, uncertainty
from lemopt.eit.fit.frame import Frame
from lemopt.eit.fit.moves import rounder_objects
from lemopt.eit.fit.objects import Finding
from lemopt.eit.fit.prices import interface_weight, priced
from lemopt.eit.fit.probes import Probes
from lemopt.eit.fit.smooth import SmoothImager
from lemopt.eit.fit.structure import Structure, declared, with_known_phases
from lemopt.eit.fit.visibility import Visibility
from lemopt.eit.instrument.driven import Driven
from lemopt.eit.instrument.tank import Instrument
from lemopt.eit.model import taped
from lemopt.eit.model.layout import Electrodes
from lemopt.eit.model.protocol import Protocol
from lemopt.envelope import Envelope
from lemopt.extending import Image, first_guess, image_of
from lemopt.physics.blending import Blend
from lemopt.physics.diffusion import diffusion_terms
from lemopt.problems.base import overrides
from lemopt.problems.guidance import Guidance
from lemopt.problems.least_squares import LeastSquares


class ElectrodeFit(LeastSquares):
    """The misfit of electrode readings, by the complete electrode model.

    The conductivity of phase 0, the contact impedance and the instrument's gains are calibrated on
    the reference, and only the change from it is fitted. The readings are weighted by their noise,
    which is estimated from them. Optimize it with `Multilevel(…, method=GaussNewton)`.

    Parameters
    ----------
    electrodes
        The mesh and its electrodes.
    protocol
        The currents and the measuring pattern of each reading.
    readings
        One frame of voltages, in the protocol's order. NaN marks a missing one.
    reference
        A frame of the same body at another time, such as the empty tank. With None, the readings
        are fitted as they are, and faults of the instrument look like objects.
    contrasts
        The conductivities of phases 1, 2, … over that of phase 0. By default phase 1 is resistive
        and phase 2 conductive, and each object has its own fitted contrast, from 0.01 to 100.
    unknown
        The numbers of the phases whose contrasts are only first guesses, to be fitted.
    structure
        What is known to be in both recordings. It is a field that multiplies the conductivity, or
        a dict of shapes by phase, which then keep that phase. Anything else that the reference
        holds is estimated from it, with a warning.
    driven
        Whether to fit the readings at driven electrodes. With True they are left out, with a
        warning, if they contradict the model. False leaves them out, and "always" keeps them.
    drift
        Whether the conductivity of the whole body may have changed since the reference. Turn it
        off if you know that it has not, since a drift reads much like a film at the wall.
    solver_options
        PETSc's options for the linear solves.

    Attributes
    ----------
    electrodes
        As given.
    reference_misfit
        The relative misfit of the calibrated model to the reference, before any gains are fitted.

    Raises
    ------
    InputError
        If the readings do not match the protocol, or a common mistake explains them far better:
        another ordering, the opposite sign, or data in other units than the reference.

    Examples
    --------
    >>> tank = lemopt.Electrodes.on_disc(radius=1, count=16, width=0.2, cells=24)
    >>> protocol = lemopt.Protocol.named("adjacent", 16)
    >>> x, y = fd.SpatialCoordinate(tank.mesh)
    >>> truth = lemopt.Envelope(tank.mesh, [0, fd.sqrt((x - 0.4) ** 2 + y**2) - 0.3])
    >>> data = lemopt.simulate_readings(truth, [1, 0.01], tank, protocol, 0.02, noise=1e-3)
    >>> empty = lemopt.simulate_readings(truth, [1, 1], tank, protocol, 0.02)
    >>> problem = lemopt.ElectrodeFit(tank, protocol, data, empty)
    >>> result = lemopt.Multilevel(problem, problem.start(), method=lemopt.GaussNewton).run()
    >>> [(found.phase, round(found.centre[0], 1)) for found in problem.objects(result.phases)]
    [(1, 0.4)]
    """

    _image: Image | None  # from which `start` was rounded
    _assessed: tuple[Envelope, Assessment] | None
    _probed: tuple[Envelope, Probes] | None

    @no_annotations
    def __init__(
        self,
        electrodes: Electrodes,
        protocol: Protocol,
        readings: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        contrasts: Sequence[float] = CLASSES,
        unknown: Sequence[int] = (),
        structure: Structure = 1.0,
        driven: Driven = True,
        drift: bool = True,
        solver_options: PetscOptions | None = None,
    ) -> None:
        self.electrodes, classes = electrodes, Contrasts(contrasts, unknown)
        factors = declared(Simplices.of(electrodes.mesh), structure, classes.given)
        known = dict(structure) if isinstance(structure, Mapping) else {}
        classes.hold_at_one(known)
        tank = Instrument(
            electrodes, protocol, readings, reference, solver_options, driven, factors, drift
        )
        self.reference_misfit = tank.misfit
        self._take(Frame(tank, SmoothImager(tank), classes, known, tank.readings(readings)))

    @property
    def background(self) -> float:
        """The conductivity of phase 0. In 2D it is multiplied by the body's depth.

        It is calibrated on the reference. With none it depends on the objects, and is that for the
        phases last given to `objects` or `conductivities`, or last reached by an optimizer.
        """
        return self._level * self._frame.background

    @property
    def impedance(self) -> float:
        """The calibrated contact impedance, in ohms times the area (in 2D the length)."""
        return float(self._frame.instrument.body.impedances[0])

    def for_frame(self, readings: ArrayLike) -> ElectrodeFit:
        """Make the problem for other readings of the same body, with no new calibration.

        Parameters
        ----------
        readings
            One frame of voltages, in the protocol's order.

        Returns
        -------
        ElectrodeFit
            A new problem. This one stays as it is.

        Raises
        ------
        InputError
            If the readings do not match the protocol, or the reference's sign and units.
        """
        return self._with(self._frame.with_data(self._frame.instrument.readings(readings)))

    def start(self) -> Envelope:
        """Find phases to start from, by rounding an image of the conductivity.

        Returns
        -------
        Envelope
            Phases on the electrodes' mesh. They have no interface if the readings show no change.
        """
        imaged, known = self._without_known(), self._frame.known
        start, self._image = first_guess(imaged, imaged._empty())
        return self._or_layers(with_known_phases(start, known) if known else start)

    def conductivities(self, phases: Envelope) -> np.ndarray:
        """Find the conductivity of each phase, without any drift since the reference.

        Parameters
        ----------
        phases
            The shapes for which unknown conductivities are fitted.

        Returns
        -------
        numpy.ndarray
            A number for each phase. If each object has its own, it is the largest object's.
        """
        return self._fitted(phases).stated_conductivities()[: len(phases)]

    def objects(self, phases: Envelope) -> list[Finding]:
        """List the connected objects outside phase 0.

        Parameters
        ----------
        phases
            Usually the result of an optimization.

        Returns
        -------
        list
            For each object its `phase`, `centre`, `size` (an area or a volume) and `conductivity`.
            They are ordered by phase, and within one the largest comes first.
        """
        return self._fitted(phases).objects()

    def standard_errors(self, phases: Envelope) -> list[Errors]:
        """Estimate the errors of the objects, from the noise and the model's own error.

        Parameters
        ----------
        phases
            The result of an optimization. Far from the optimum the errors mean little.

        Returns
        -------
        list
            For each of `objects(phases)`, the standard errors of its `centre` (along each axis),
            `size` and `conductivity`. Its `significance` is its effect on the readings in standard
            deviations, and it is `doubtful` if the data barely support it.
        """
        return uncertainty(self._fitted(phases), phases).objects

    def volume_errors(self, phases: Envelope) -> np.ndarray:
        """Estimate the errors of the phases' volumes, as `standard_errors` does for objects.

        Parameters
        ----------
        phases
            The result of an optimization.

        Returns
        -------
        numpy.ndarray
            The standard error of each entry of `phases.volumes()`.
        """
        shares = uncertainty(self._fitted(phases), phases).shares
        return np.array([share.volume_error for share in shares])

    def drift(self, phases: Envelope) -> float:
        """Fit the change of the whole body's conductivity, such as that of warming water.

        Parameters
        ----------
        phases
            Usually the result of an optimization.

        Returns
        -------
        float
            The conductivity at the time of the readings, over that at the time of the reference.
            With no reference it is 1.
        """
        return assessment_of(self, phases).drift

    def explained(self, phases: Envelope) -> float:
        """Tell how much of the change from the reference these phases account for.

        Parameters
        ----------
        phases
            Usually the result of an optimization.

        Returns
        -------
        float
            The share of the change's weighted square: 1 for a perfect fit, and 0 for no object.
        """
        return self._frame.target.explained(self.residuals(phases))

    def misfit(self, phases: Envelope) -> float:
        """Compare the model's readings with the measured ones, with no weights.

        Parameters
        ----------
        phases
            Usually the result of an optimization.

        Returns
        -------
        float
            |model − readings| / |readings|, at the fitted drift.
        """
        return assessment_of(self, phases).misfit

    @no_annotations
    def residuals(self, phases: Envelope) -> np.ndarray:
        with self._counted():
            self._frame.fit(phases)
        return self._frame.residuals

    @no_annotations
    def rough_value(self, phases: Envelope) -> float:
        frame = self._frame
        changed = overrides(self, LeastSquares.value) or overrides(self, ElectrodeFit.residuals)
        if changed or frame.has_fitted(phases) or not frame.contrasts.unknown:
            return self.value(phases)
        with self._counted():
            return frame.estimate(phases)

    def jacobian(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        frame = self._fitted(phases)
        target, taken_up = frame.target, frame.taken_up()
        rows = frame.model.densities(target.protocol, cells) * _amounts(frame, cells, changes)
        rows = target.changes(frame.comparison, rows)
        rows = np.pad(rows, ((0, 0), (0, len(taken_up) - len(target))))
        return rows - rows @ taken_up @ taken_up.T

    def fraction_jacobian(self, phases: Envelope) -> Jacobian:
        # If at least half the readings are redundant, fewer columns give the same products.
        target = self._frame.target
        if 2 * target.noise.freedom <= len(target) and not overrides(self, ElectrodeFit.jacobian):
            return partial(self._short_jacobian, phases)
        return partial(self.jacobian, phases)

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        by_sigma = self._frame.model.by_cells(self._by_resistance(phases))
        return by_sigma[:, None] * self._frame.sigma_by_fractions()

    def tensors(self, phases: Envelope) -> Tensors:
        # Those of diffusion, with the unit potentials as states and their mixtures as adjoints.
        weights, model = self._by_resistance(phases), self._frame.model
        space = fd.VectorFunctionSpace(model.grid.mesh, "CG", 1, dim=len(self.electrodes))
        states, adjoints = fd.Function(space), fd.Function(space)
        states.dat.data_wo[:] = model.potentials[: model.grid.owned]
        adjoints.dat.data_wo[:] = -states.dat.data_ro @ weights
        first, *others = diffusion_terms(model.grid.cell_function(model.sigma), states, adjoints)
        return Tensors(S1=sum(others, first))

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        frame, target = self._frame, self._frame.target
        prior = self.residuals(untaped(phases))[len(target) + 1 :]
        parts, grid = frame.parts, frame.model.grid
        fractions = [
            phases.fractions[phase] * grid.cell_function(1.0 * (parts.index[:, phase] == part))
            for part, phase in enumerate(parts.phases.tolist())
        ]
        structure = grid.cell_function(frame.remains.factors)
        sigma = structure * Blend(frame.conductivities, Constant)(fractions)

        def misfit(resistance: np.ndarray) -> Any:
            residuals = target.compared(target.predicted(resistance)).residuals
            return (residuals @ residuals + prior @ prior) / 2

        return taped.of_resistance(misfit, self.electrodes, sigma, self.impedance)

    def perimeter_weight(self, phases: Envelope) -> float:
        return interface_weight(self._frame, self.value(phases))

    def guidance(self, phases: Envelope) -> Guidance:
        frame = self._frame
        return replace(
            priced(frame, self.value(phases), self.perimeter_weight(phases)),
            nuclei=lambda adapted: self._probes(phases).nuclei(adapted),
            moves=rounder_objects,
            frozen=frame.known,
            materials=np.exp(frame.contrasts.guesses).tolist(),
            materials_in_series=True,
        )

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        # The potential of each injection.
        frame = self._fitted(phases)
        drives, model = frame.target.protocol.drives, frame.model
        firsts = np.sort(np.unique(drives, axis=0, return_index=True)[1])
        potentials = drives[firsts] @ model.potentials.T
        return numbered("potential", [model.grid.function(u) for u in potentials])

    def result_warnings(self, phases: Envelope) -> list[str]:
        return assessment_of(self, phases).doubts()

    def checkpoint_state(self) -> Any:
        return self._frame.contrasts.state()

    def restore_checkpoint_state(self, state: Any) -> None:
        frame = self._frame
        if isinstance(state, list):
            frame.contrasts.restore(state)
        else:
            frame.contrasts.restore_format_2(state)
            frame.instrument.take_as_empty()
        self._take(frame.with_data(frame.target.data))

    def _take(self, frame: Frame) -> None:
        self._frame, self._level = frame, 1.0
        self._image = self._assessed = self._probed = None

    def _with(self, frame: Frame) -> ElectrodeFit:
        other = copy(self)
        other._take(frame)
        return other

    def _or_layers(self, phases: Envelope) -> Envelope:
        """These, or the frame's layers if those fit better."""
        if not (found := self._frame.layers):
            return phases
        if self.value(self._frame.expect(found.layers)) > self.value(phases):
            return phases
        return self._frame.expect(found.layers)  # since the other phases have moved the contrasts

    def _without_known(self) -> ElectrodeFit:
        return self._with(self._frame.without_known()) if self._frame.known else self

    def _empty(self) -> Envelope:
        return Envelope.from_shapes(self.electrodes.mesh, [None] * (len(self._frame.contrasts) - 1))

    def _fitted(self, phases: Envelope) -> Frame:
        self.residuals(phases)
        self._level = self._frame.level()
        return self._frame

    @contextmanager
    def _counted(self) -> Iterator[None]:
        before = self._frame.solves
        yield
        self.evaluations += self._frame.solves - before

    def _probes(self, phases: Envelope) -> Probes:
        if self._probed is None or self._probed[0] is not phases:
            frame = self._fitted(phases)
            ratios = frame.conductivities[: len(phases)] / frame.background
            strongest = frame.strengths(phases).max(initial=0)
            self._probed = phases, Probes(self, phases, ratios, frame.contrasts, strongest)
        return self._probed[1]

    def _visibility(self, phases: Envelope) -> Visibility:
        detached = self._with(self._frame.detached())
        return Visibility.of(self._probes(phases), detached._probes(self._empty()))

    def _short_jacobian(
        self, phases: Envelope, cells: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        frame = self._fitted(phases)
        if not frame.comparison.is_linear:
            return self.jacobian(phases, cells, changes)
        rows = frame.target.compression.rows(frame.model.gradients(cells), frame.taken_up())
        return frame.comparison.slopes[0] * rows * _amounts(frame, cells, changes)

    def _by_resistance(self, phases: Envelope) -> np.ndarray:
        """∂J/∂Z."""
        comparison = replace(self._fitted(phases).comparison, residuals=self.residuals(phases))
        return self._frame.target.by_resistance(comparison)


def frame_of(problem: ElectrodeFit) -> Frame:
    return problem._frame


def mere_layers(problem: ElectrodeFit) -> Envelope | None:
    """The frame's layers, if it has any and there is a sign of them."""
    frame = problem._frame
    return frame.expect(frame.layers.layers) if frame.may_be_layered and frame.layers else None


def continued(problem: ElectrodeFit, last: Envelope) -> Envelope:
    """A start from the last frame's phases. Layers are sought only if there is a sign of them."""
    frame = problem._frame
    if frame.has_lost_its_layers:  # whose outlines would linger, with no contrast
        return problem.start()
    return problem._or_layers(last) if frame.may_be_layered else last


def relaxed_image(problem: ElectrodeFit) -> Image | None:
    """The image that gave the problem its start, or else a new one."""
    imaged = problem._without_known()
    return problem._image or image_of(imaged, imaged._empty())


def assessment_of(problem: ElectrodeFit, phases: Envelope) -> Assessment:
    """All that the outputs say about these phases."""
    if problem._assessed is None or problem._assessed[0] is not phases:
        frame = problem._fitted(phases)
        assessment = Assessment(
            frame.instrument,
            frame.imager,
            frame.target,
            frame.objects(),
            frame.remains.vacated,
            problem.residuals(phases),
            frame.comparison,
            frame.model.resistance,
            frame.level(),
            partial(problem._visibility, phases),
        )
        problem._assessed = phases, assessment
    return problem._assessed[1]


def _amounts(frame: Frame, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The column by which the cells' ∇u·∇v change the prediction."""
    sigma = (frame.sigma_by_fractions()[cells] * changes).sum(axis=1)
    return -(sigma * frame.model.grid.volumes[cells])[:, None]
