"""A functional recorded by pyadjoint on a tape of its own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from lemopt.core.aliases import Field
from lemopt.core.fields import mixture
from lemopt.core.internals import patches
from lemopt.core.internals.taping import new_variables, variable_of
from lemopt.derivatives.blocks import FullTape, forms_of
from lemopt.derivatives.eigenvalues import Eigensolve
from lemopt.derivatives.solves import Solve, taping_solves
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, SolveError
from lemopt.limits import MAX_COLUMNS
from lemopt.linear.residuals import DIVERGED

VOLUME = "volume"  # tags the blocks of volumes(), of which a function may use only some
NUMBER_ADVICE = (
    "Keep it as assemble() gives it, and use arithmetic or numpy's functions of one number: "
    "a ** 0.5, np.exp(a), np.maximum(a, b). float(a), fd.sqrt(a), the math module and arrays of "
    "numbers leave the tape."
)
FIELD_ADVICE = (
    "Use mix() and fractions in forms, interpolate() and assign(). The .dat arrays of Functions, "
    "at() and whatever is not annotated leave the tape."
)
FORM_ADVICE = (
    'Put it into a Function, and use that: fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(a), '
    "or for a DirichletBC on V, fd.Function(V).assign(a)."
)
QUADRATURE = (
    "Quadrature: Firedrake chooses the degree anew for the derivative of each form, which differs "
    "if the integrand is no polynomial. Fix it in every form, as in dx(degree=4)."
)
FIXED_DEGREE = 6

_fixing_degree = ContextVar("fixing_degree", default=False)


@contextmanager
def fixed_quadrature() -> Iterator[None]:
    """New recordings use one degree where a form states none, so its derivative uses the same."""
    token = _fixing_degree.set(True)
    try:
        yield
    finally:
        _fixing_degree.reset(token)


class NoFunctional(InputError):
    """A problem has nothing to record."""


class TapedPhases:
    """What a taped function sees of an Envelope: the parts that a replay can follow."""

    def __init__(self, phases: Envelope) -> None:
        stack = stack_of(phases)
        self.mesh = phases.mesh
        self.fractions = tuple(stack.grid.cell_function(share) for share in stack.fractions.T)
        self._recorded = phases

    def __len__(self) -> int:
        return len(self.fractions)

    def mix(self, values: Sequence[Field]) -> Expr:
        return mixture(values, self.fractions)

    def volumes(self) -> list[pyadjoint.AdjFloat]:
        return [fd.assemble(share * fd.dx, ad_block_tag=VOLUME) for share in self.fractions]

    def interface_tag(self, first: int, second: int) -> int:
        raise InputError(
            "Only the fitted mesh has facets on the interfaces. Use TapedProblem(function, "
            "fitted=True)."
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(Envelope, name):
            raise AttributeError(name)
        raise InputError(
            f"The tape cannot follow phases.{name}. A taped function may use mesh, fractions, mix "
            "and volumes. For interface measures, add lemopt.Perimeter to the problem."
        )


def untaped(phases: Any) -> Envelope:
    """The Envelope behind a taped function's argument, for what the tape need not follow."""
    return phases._recorded if isinstance(phases, TapedPhases) else phases


class Recording:
    """One call of a function of the phases, on a tape that can be replayed for other phases.

    The tape's controls are the fractions and a shift of the mesh's vertices.
    """

    def __init__(self, function: Callable[[Any], Any], phases: Envelope) -> None:
        import firedrake.adjoint  # noqa: F401  (slow to load, and needed only here)

        if len(phases) > MAX_COLUMNS:
            raise InputError(
                f"A taped function takes at most {MAX_COLUMNS} phases, not {len(phases)}. For "
                "more, subclass Problem, and define value() and a derivative."
            )
        self.function, self.recorded_at = function, phases
        self.grid, self.count = stack_of(phases).grid, len(phases)
        mesh = self.grid.mesh
        with pyadjoint.stop_annotating():
            taped, shift = TapedPhases(phases), fd.Function(mesh.coordinates.function_space())
        self._shift = pyadjoint.Control(shift)
        self._fractions = [pyadjoint.Control(fraction) for fraction in taped.fractions]
        self._variables = [variable_of(control) for control in (self._shift, *self._fractions)]
        self._tape = FullTape(self._variables)
        # What the function does in Python, where the tape does not look:
        self._comparisons: list[bool] = []
        self._read_constants: list[fd.Constant] = []
        with (
            self._on_own_tape(),
            patches.watching_comparisons(self._comparisons.append),
            patches.watching_constants(self._read_constants.append),
            patches.updating_by_assignment(),
        ):
            pyadjoint.continue_annotation()
            try:
                mesh.coordinates.assign(mesh.coordinates + shift)
                result = function(taped)
            finally:
                self._tape.give_back()
        _require_taped(result, self._dependent_on_phases())
        self._result = variable_of(result)
        self._needed = self._tape.leading_to(self._result)
        if _fixing_degree.get():
            with self._on_own_tape():
                self._tape.fix_degree(FIXED_DEGREE)
            result = self.shifted_value(phases, np.zeros_like(self.grid.points))
        self.recorded_value = self._value = float(result)
        self.current: Envelope | None = phases  # those that the tape was last run for

    def value(self, phases: Envelope) -> float:
        """The value that a replay gives."""
        if phases is not self.current:
            self._value = self.shifted_value(phases, np.zeros_like(self.grid.points))
            self.current = phases
        return self._value

    def shifted_value(self, phases: Envelope, shift: np.ndarray) -> float:
        """The value when the vertices move by `shift` and the fractions ride along."""
        self.current = None
        with self._on_own_tape():
            moves = fd.Function(self.grid.mesh.coordinates.function_space())
            moves.dat.data_wo[:] = self.grid.vertices.copied(shift[: self.grid.owned])
            self._shift.update(moves)
            for control, fraction in zip(self._fractions, phases.fractions):
                control.update(fraction)
            self._tape.forward()
            return float(self._result.saved_output)

    def by_shift(self, phases: Envelope) -> np.ndarray:
        """The distributed derivative, with a row for each owned vertex."""
        self.value(phases)
        return self.grid.vertices.summed(self._derivatives([self._shift])[0])

    def by_fractions(self, phases: Envelope) -> np.ndarray:
        """∂J/∂fractions, as (cells, phases)."""
        self.value(phases)
        return np.column_stack(self._derivatives(self._fractions))

    def path(self) -> tuple:
        """The same for two calls that took the same branches."""
        return self._comparisons, self._needed, list(map(type, self._tape.get_blocks()))

    def may_branch(self) -> bool:
        """Tell whether the function compared numbers, or computed one for Python's use alone."""
        blocks = list(self._tape.get_blocks())
        used = {self._result}.union(*(block.get_dependencies() for block in blocks))
        made = {out for block in blocks if block.tag != VOLUME for out in block.get_outputs()}
        unused = (made - used) & self._dependent_on_phases()
        return bool(self._comparisons) or any(isinstance(v.output, float) for v in unused)

    def inputs(self) -> list[tuple[str, np.ndarray]]:
        """The kinds and values of all that a replay takes as given."""
        return self._tape.inputs(self._needed, self._variables)

    def given(self) -> list[Any]:
        """The Constants that the result depends on, and the Functions that no block writes."""
        written = {id(v.output) for block in self._tape.get_blocks() for v in block.get_outputs()}
        holders = [v.output for v in self._tape.sources(self._needed) if v not in self._variables]
        holders += [holder for n in self._needed for holder, _ in self._tape.entries[n].constants]
        holders += self._read_constants
        return [
            holder
            for key, holder in {id(holder): holder for holder in holders}.items()
            if isinstance(holder, fd.Constant) or (hasattr(holder, "dat") and key not in written)
        ]

    def forms(self) -> list:
        return [form for n in self._needed for form in forms_of(self._tape.entries[n].block)]

    def degrees(self) -> set[int | None]:
        """The integrals' quadrature degrees. None stands for those that are left to Firedrake."""
        forms = [form for form in self.forms() if isinstance(form, ufl.Form)]
        return {i.metadata().get("quadrature_degree") for form in forms for i in form.integrals()}

    def has_formulas_on_the_boundary(self) -> bool:
        """Whether an integral over the boundary, or a Dirichlet value, is a formula of x."""
        forms = [form for form in self.forms() if isinstance(form, ufl.Form)]
        parts = [i.integrand() for form in forms for i in form.integrals_by_type("exterior_facet")]
        blocks = (self._tape.entries[n].block for n in self._needed)
        parts += [
            v for block in blocks if isinstance(block, Solve) for v in block.conditions.values
        ]
        return any(extract_type(part, ufl.SpatialCoordinate) for part in parts)

    def solutions(self) -> list[tuple[str, fd.Function]]:
        """The names and the last values of the Functions that were solved for."""
        blocks = (self._tape.entries[n].block for n in self._needed)
        outputs = (block.get_outputs()[0] for block in blocks if isinstance(block, Solve))
        last = {variable.output: variable.saved_output for variable in outputs}
        return [(function.name(), values) for function, values in last.items()]

    def modes(self) -> list[tuple[str, fd.Function]]:
        """Those of the eigenvalues, by name. Several eigenproblems are numbered in turn."""
        blocks = (self._tape.entries[n].block for n in self._needed)
        problems = [block.problem for block in blocks if isinstance(block, Eigensolve)]
        return [
            (f"mode_{rank}" if len(problems) == 1 else f"mode_{rank}_of_{call}", mode)
            for call, problem in enumerate(problems, 1)
            for rank, mode in enumerate(problem.modes(), 1)
        ]

    def only_on(self, mesh: fd.MeshGeometry) -> bool:
        """Tell whether all forms are on this mesh, and name no tags but those of its boundary."""
        forms = [form for form in self.forms() if isinstance(form, ufl.BaseForm)]
        integrals = (i for form in forms if isinstance(form, ufl.Form) for i in form.integrals())
        inner = (i for i in integrals if i.integral_type() != "exterior_facet")
        return all(i.subdomain_id() == "everywhere" for i in inner) and not any(
            set(extract_domains(form)) - {mesh} for form in forms
        )

    def solver_tolerance(self) -> float:
        """That of the loosest solve."""
        solves = (block for block in self._tape.get_blocks() if isinstance(block, Solve))
        return max((solve.tolerance() for solve in solves), default=0.0)

    def _dependent_on_phases(self) -> set:
        return self._tape.descendants(map(variable_of, self._fractions))

    def _derivatives(self, controls: list[pyadjoint.Control]) -> list[np.ndarray]:
        with self._on_own_tape():
            self._tape.backward(self._result, controls)
        return [
            np.array(control.adj_value.dat.data_ro)
            if hasattr(control.adj_value, "dat")
            else np.zeros_like(control.control.dat.data_ro)  # the function does not use it
            for control in controls
        ]

    @contextmanager
    def _on_own_tape(self) -> Iterator[None]:
        """Work on our tape, and leave the user's tape and mesh as they were."""
        mesh = self.grid.mesh
        points = np.array(mesh.coordinates.dat.data_ro_with_halos)
        annotating = pyadjoint.annotate_tape()
        pyadjoint.pause_annotation()
        try:
            with (
                pyadjoint.set_working_tape(self._tape),
                taping_solves(),
                new_variables(mesh.coordinates, mesh),
            ):
                yield
        except fd.ConvergenceError as error:
            advice = f"\n{DIVERGED}" * ("DIVERGED_LINEAR_SOLVE" in str(error))
            raise SolveError(f"A solve in the taped function failed: {error}{advice}") from error
        except (ZeroDivisionError, OverflowError) as error:
            raise SolveError(f"A number in the taped function is not finite: {error}.") from error
        finally:
            mesh.coordinates.dat.data_wo_with_halos[:] = points
            (pyadjoint.continue_annotation if annotating else pyadjoint.pause_annotation)()


def _require_taped(result: Any, reached: set) -> None:
    if not isinstance(result, pyadjoint.AdjFloat):
        raise InputError(
            f"The function returned a {type(result).__name__}, which is not on the tape. It must "
            f"return an assembled number. {NUMBER_ADVICE}"
        )
    if variable_of(result) not in reached:
        raise InputError(
            "The function's result does not depend on the phases, as far as the tape can see. "
            f"{FIELD_ADVICE} Does an assembled number carry the dependence? {NUMBER_ADVICE} "
            f"Is that number used in a form or a Constant? {FORM_ADVICE}"
        )
