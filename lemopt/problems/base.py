"""The Problem protocol: all that optimizers, checkpoints and outputs ask of a functional."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import pyadjoint

from lemopt.derivatives import cut_cell
from lemopt.derivatives.cut_cell import Hessian, Jacobian
from lemopt.derivatives.last_fitting import audited_apart, moved_to_fitted_mesh, off_vertices
from lemopt.derivatives.replay import Replay
from lemopt.derivatives.tape import NoFunctional
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.fitting import pulled_back
from lemopt.problems.guards import guard_methods, require_finite
from lemopt.problems.guidance import Guidance, combined

AnyProblem = TypeVar("AnyProblem", bound="Problem")


class Problem:
    """The base of all objectives and constraints: a functional J of the phases.

    A subclass needs only `functional`, which pyadjoint differentiates. Every other method has a
    default, and may be overridden with a formula of your own. For a plain function, use
    TapedProblem. Problems combine into weighted sums, as in `a + 0.1 * b` and `-a`.

    The methods that give a value or a derivative raise SolveError if a solve fails, or if their
    result is not finite.

    Attributes
    ----------
    evaluations
        How often the state equations have been solved.
    is_geometric
        Set it to True for a measure of the shapes that solves no equation, as Volume is.
    is_misfit
        Set it to True for a fit to data. Multilevel treats any other problem as a design.
    """

    evaluations = 0  # how often the states were solved for
    is_geometric = False  # True for a measure of the shapes that solves no equation, as Volume is
    is_misfit = False  # True for a fit to data; any other problem is a design

    _recording: Replay | None = None
    _replay: type[Replay] = Replay

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        guard_methods(cls)

    # Values and derivatives on the fixed mesh

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        """Compute J in plain Firedrake, so that pyadjoint can record it. Subclasses define this.

        Parameters
        ----------
        phases
            They offer `mesh`, `fractions`, `mix` and `volumes`. Build all spaces and coordinates
            from `phases.mesh`.

        Returns
        -------
        AdjFloat
            J, as `assemble` and arithmetic give it. Do not convert it to a float.
        """
        raise NoFunctional(
            f"{type(self).__name__} has no functional(), which this needs. Define it, or define "
            "value() and fraction_derivative(); with tensors() alone, use SteepestDescent."
        )

    def value(self, phases: Envelope) -> float:
        """Evaluate J on the fixed mesh, where the cells that an interface cuts mix the phases.

        Parameters
        ----------
        phases
            Where to evaluate it.

        Returns
        -------
        float
            J, on every rank.
        """
        return self._recorded(phases).value(phases)

    def rough_value(self, phases: Envelope) -> float:
        """Estimate J, to rank proposed shapes. Override this if an estimate is much cheaper.

        Parameters
        ----------
        phases
            Where to evaluate it.

        Returns
        -------
        float
            J to about 1 %. By default it is `value`.
        """
        return self.value(phases)

    def tensors(self, phases: Envelope) -> Tensors | None:
        """Give the distributed derivative as a formula. Override this to supply your own.

        Parameters
        ----------
        phases
            Where to differentiate.

        Returns
        -------
        Tensors or None
            S0 and S1, valid until the problem next sees other phases. By default it is None.
        """
        return None

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        """Differentiate J by the share that each phase has of each cell.

        Parameters
        ----------
        phases
            Where to differentiate. While Multilevel seeks a start, they are `relaxed`.

        Returns
        -------
        ndarray
            A row for each of this rank's cells, and a column for each phase.
        """
        return self._recorded(phases).by_fractions(phases)

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        """Differentiate J as the mesh moves with a velocity θ and carries the phases along.

        Parameters
        ----------
        phases
            Where to differentiate.

        Returns
        -------
        Cofunction
            dJ(θ) for CG1 velocities, from `tensors` or else from pyadjoint. It is exact for those
            that vanish on the boundary.
        """
        tensors = self.tensors(phases)
        if tensors is not None:
            return tensors.distributed(phases)
        return stack_of(phases).grid.cofunction(self._recorded(phases).by_shift(phases))

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        """Differentiate `value` as a velocity θ moves the phases over the fixed mesh.

        Parameters
        ----------
        phases
            Where to differentiate.

        Returns
        -------
        Cofunction
            dJ(θ) for CG1 velocities. By default it comes from `fraction_derivative`.
        """
        stack = stack_of(phases)
        by_values = cut_cell.through_fractions(stack, self.fraction_derivative(phases))
        return stack.grid.cofunction(cut_cell.through_transport(stack, by_values))

    # The Gauss–Newton part of the second derivative

    def fraction_jacobian(self, phases: Envelope) -> Jacobian | None:
        """Give the Jacobian of the residuals r, if J = ½ |r|².

        Parameters
        ----------
        phases
            Where to differentiate.

        Returns
        -------
        callable or None
            A function of `cells` and `changes`, like `LeastSquares.jacobian`. It may belong to any
            other residuals with about the same Gauss–Newton matrix. By default it is None.
        """
        return None

    def cut_cell_hessian(self, phases: Envelope) -> Hessian:
        """Give the approximate Hessian that GaussNewton uses.

        Parameters
        ----------
        phases
            Where to differentiate.

        Returns
        -------
        callable
            It takes a velocity, as an array of this rank's vertices × axes, and returns this rank's
            share of its product with the Hessian.

        Raises
        ------
        InputError
            If the problem has no `fraction_jacobian` and is not geometric.
        """
        if self.is_geometric:
            return np.zeros_like
        jacobian = self.fraction_jacobian(phases)
        if jacobian is None:
            raise InputError(
                f"GaussNewton needs a least-squares problem, and {type(self).__name__} is not "
                "one. Use LBFGS."
            )

        def checked(cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
            rows = jacobian(cells, changes)
            require_finite(rows, "Jacobian", self, phases)
            return rows

        return cut_cell.gauss_newton_hessian(stack_of(phases), checked)

    # Other meshes

    def on(self, mesh: fd.MeshGeometry) -> Problem | None:
        """Set the same problem up on another mesh, for coarse-to-fine runs and for `sharp_value`.

        Parameters
        ----------
        mesh
            Another mesh of the domain, with the same boundary tags.

        Returns
        -------
        Problem or None
            The problem on that mesh, or None if it cannot move. By default it is None.
        """
        return None

    def sharp_value(self, phases: Envelope) -> float | None:
        """Evaluate J on the mesh fitted to the phases, where no cell mixes them.

        Parameters
        ----------
        phases
            Where to evaluate it. They lie on the fixed mesh.

        Returns
        -------
        float or None
            By default it is the value of `on(fitted mesh)`, and None if the problem cannot move.
            The fits to data give None, unless they solve on the fitted mesh anyway.
        """
        if self.is_geometric:
            return self.value(phases)
        sharp, moved = self._on_fitted_mesh(phases)
        with audited_apart(sharp):
            return None if moved is None else moved.value(sharp)

    def sharp_derivative(self, phases: Envelope) -> fd.Cofunction:
        """Differentiate `sharp_value` as a velocity θ moves the phases.

        By default this comes from the distributed derivative on the fitted mesh. That leaves out
        how cut points slide along the parts of the boundary that have loads or other data.

        Parameters
        ----------
        phases
            Where to differentiate.

        Returns
        -------
        Cofunction
            dJ(θ) for CG1 velocities on the fixed mesh.
        """
        if self.is_geometric:
            return self.cut_cell_derivative(phases)
        phases = off_vertices(phases)
        sharp, moved = self._on_fitted_mesh(phases)
        if moved is None:
            raise NoFunctional(f"{type(self).__name__} cannot move to another mesh. Define on().")
        with audited_apart(sharp):
            by_points = moved.distributed_derivative(sharp).dat.data_ro
        _, by_values = pulled_back(sharp.mesh, by_points)
        stack = stack_of(phases)
        return stack.grid.cofunction(cut_cell.through_transport(stack, by_values))

    def smoothed(self) -> Problem:
        """Give a smooth substitute, if the sharp value has kinks as a maximum has.

        Returns
        -------
        Problem
            Multilevel's steps follow it, while this problem's sharp value judges them. By default
            it is the problem itself.
        """
        return self

    # Advice for Multilevel

    def perimeter_weight(self, phases: Envelope) -> float:
        """Give the weight of the Perimeter term that should regularize this problem.

        Parameters
        ----------
        phases
            The phases near which the weight is to hold.

        Returns
        -------
        float
            Objective for each unit of length or area. A fit takes it from the noise of its data. By
            default it is 0.
        """
        return 0.0

    def guidance(self, phases: Envelope) -> Guidance:
        """Tell Multilevel how to treat this problem.

        Parameters
        ----------
        phases
            The phases near which the advice is to hold.

        Returns
        -------
        Guidance
            By default it has only the `perimeter_weight`.
        """
        return Guidance(perimeter_weight=self.perimeter_weight(phases))

    # Outputs and checkpoints

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        """Give the fields that `lemopt.run` writes for ParaView.

        Parameters
        ----------
        phases
            The result.

        Returns
        -------
        dict
            Functions on the mesh of the phases, by name. By default there are none.
        """
        return {}

    def result_warnings(self, phases: Envelope) -> list[str]:
        """Give reasons to doubt a result. A run warns of each at its end.

        Parameters
        ----------
        phases
            The result.

        Returns
        -------
        list of str
            One sentence or more for each reason. By default there are none.
        """
        return []

    def checkpoint_state(self) -> Any:
        """Return what the problem keeps between evaluations, as numbers, arrays and lists."""
        return None

    def restore_checkpoint_state(self, state: Any) -> None:
        """Take back the problem's state when a run resumes.

        Parameters
        ----------
        state
            What `checkpoint_state` returned.
        """

    def _recorded(self, phases: Envelope) -> Replay:
        known = self._recording
        # A copy of a problem comes with the original's recording.
        if known is None or known.function != self.functional or not known.fits(phases):
            known = self._recording = self._replay(self.functional, phases)
        return known

    def _on_fitted_mesh(self, phases: Envelope) -> tuple[Envelope, Problem | None]:
        return moved_to_fitted_mesh(self, phases)

    def __add__(self, other: Problem) -> Problem:
        if isinstance(other, Real) and other == 0:  # for sum()
            return self
        if not isinstance(other, Problem):
            return NotImplemented
        return WeightedSum([(1.0, self), (1.0, other)])

    def __mul__(self, weight: float) -> Problem:
        return WeightedSum([(float(weight), self)]) if isinstance(weight, Real) else NotImplemented

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Problem:
        return self * -1

    def __sub__(self, other: Problem) -> Problem:
        return self + -other

    def __truediv__(self, divisor: float) -> Problem:
        return self * (1 / divisor)


class WeightedSum(Problem):
    """It delegates every part of the protocol to its terms. Sums within it are flattened."""

    def __init__(self, terms: Sequence[tuple[float, Problem]]) -> None:
        self.terms: list[tuple[float, Problem]] = []
        for weight, term in terms:
            inner = term.terms if isinstance(term, WeightedSum) else [(1.0, term)]
            self.terms += [(weight * share, leaf) for share, leaf in inner]
        self.is_geometric = all(term.is_geometric for _, term in self.terms)
        self.is_misfit = any(term.is_misfit for _, term in self.terms)

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return max(term.evaluations for _, term in self.terms)

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        return self._sum(lambda term: term.functional(phases))

    def value(self, phases: Envelope) -> float:
        return self._sum(lambda term: term.value(phases))

    def rough_value(self, phases: Envelope) -> float:
        return self._sum(lambda term: term.rough_value(phases))

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        return self._sum(lambda term: term.fraction_derivative(phases))

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self._sum_derivatives(phases, lambda term: term.distributed_derivative(phases))

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self._sum_derivatives(phases, lambda term: term.cut_cell_derivative(phases))

    def fraction_jacobian(self, phases: Envelope) -> Jacobian | None:
        parts = []
        for weight, term in self.terms:
            if term.is_geometric:
                continue
            if (jacobian := term.fraction_jacobian(phases)) is None:
                return None
            parts.append((np.sqrt(abs(weight)), jacobian))
        if not parts:
            return None
        return lambda cells, changes: np.hstack([s * rows(cells, changes) for s, rows in parts])

    def cut_cell_hessian(self, phases: Envelope) -> Hessian:
        parts = [(weight, term.cut_cell_hessian(phases)) for weight, term in self.terms]
        return lambda velocity: np.sum([weight * part(velocity) for weight, part in parts], axis=0)

    def on(self, mesh: fd.MeshGeometry) -> Problem | None:
        return self._sum_of([term.on(mesh) for _, term in self.terms])

    def sharp_value(self, phases: Envelope) -> float | None:
        total = 0.0
        for weight, term in self.terms:
            if (value := term.sharp_value(phases)) is None:
                return None
            total += weight * value
        return total

    def sharp_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self._sum_derivatives(phases, lambda term: term.sharp_derivative(phases))

    def smoothed(self) -> Problem:
        if not any(has_kinks(term) for _, term in self.terms):
            return self
        return WeightedSum([(weight, term.smoothed()) for weight, term in self.terms])

    def perimeter_weight(self, phases: Envelope) -> float:
        return self.guidance(phases).perimeter_weight

    def guidance(self, phases: Envelope) -> Guidance:
        parts = [(weight, term.guidance(phases)) for weight, term in self.terms]

        def stand_in(mesh: fd.MeshGeometry) -> Problem | None:
            movers = [part.stand_in or term.on for (_, part), (_, term) in zip(parts, self.terms)]
            return self._sum_of([move(mesh) for move in movers])

        return combined(parts, stand_in if any(part.stand_in for _, part in parts) else None)

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        fields: dict[str, fd.Function] = {}
        for number, (_, term) in enumerate(self.terms):
            for name, field in term.result_fields(phases).items():
                fields[f"{name}_term_{number}" if name in fields else name] = field
        return fields

    def result_warnings(self, phases: Envelope) -> list[str]:
        return [sentence for _, term in self.terms for sentence in term.result_warnings(phases)]

    def checkpoint_state(self) -> list[Any]:
        return [term.checkpoint_state() for _, term in self.terms]

    def restore_checkpoint_state(self, state: list[Any]) -> None:
        for (_, term), own in zip(self.terms, state):
            if own is not None:
                term.restore_checkpoint_state(own)

    def _sum(self, part: Callable[[Problem], Any]) -> Any:
        first, *others = (weight * part(term) for weight, term in self.terms)
        return sum(others, first)

    def _sum_derivatives(
        self, phases: Envelope, part: Callable[[Problem], fd.Cofunction]
    ) -> fd.Cofunction:
        return stack_of(phases).grid.cofunction(self._sum(lambda term: part(term).dat.data_ro))

    def _sum_of(self, problems: Sequence[Problem | None]) -> Problem | None:
        """The sum with other problems in place of its terms, or None if one is missing."""
        terms = [(weight, p) for (weight, _), p in zip(self.terms, problems) if p is not None]
        return WeightedSum(terms) if len(terms) == len(self.terms) else None


def as_sum(problem: Problem) -> WeightedSum:
    """The problem as a flat sum, which has one term unless it is a sum already."""
    return WeightedSum([(1.0, problem)])


def has_kinks(problem: Problem) -> bool:
    return problem.smoothed() is not problem


def unsolved_copy(problem: AnyProblem) -> AnyProblem:
    """A copy without cached results, for `on` to set up anew. A subclass keeps its methods."""
    other = copy(problem)
    for name in vars(problem):
        cached = isinstance(getattr(type(problem), name, None), cached_property)
        if cached or name in ("evaluations", "_tally", "_recording"):
            delattr(other, name)
    return other


def overrides(problem: Problem, method: Callable) -> bool:
    """Tell whether a subclass has replaced a method, which makes a shortcut around it wrong."""
    return getattr(getattr(problem, method.__name__, None), "__func__", None) is not method
