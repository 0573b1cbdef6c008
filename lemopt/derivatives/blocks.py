"""A tape that also keeps what Firedrake's blocks read without telling pyadjoint.

Forms do not declare their Constants, nor boundary conditions the terms of an expression. Left to
itself, pyadjoint would replay and differentiate every block with their last values.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from firedrake.adjoint_utils.blocks import (
    DirichletBCBlock,
    FunctionAssignBlock,
    FunctionMergeBlock,
    GenericSolveBlock,
    MeshOutputBlock,
)
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms.analysis import extract_type

from lemopt.core.parallel import total

FIELDS = (fd.Function, fd.Cofunction)
ARITHMETIC, LITERAL, CONSTANT, FIELD = "arithmetic", "literal", "Constant", "Function"


@dataclass
class Entry:
    """A block, and what it read beside its dependencies."""

    block: pyadjoint.Block
    literals: list[float]
    hidden: list[tuple[Any, np.ndarray]]  # Constants and Functions, with their values at the time
    boundary_data: list[BlockVariable]


class FullTape(pyadjoint.Tape):
    """Shares no variable with another tape, and runs each block with the values that it saw."""

    def __init__(self, controls: list[BlockVariable]) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self.borrowed: dict[BlockVariable, BlockVariable] = {}  # ours, for each that we met
        self._own = set(controls)
        self._open: list[pyadjoint.Block] = []  # a block gets its outputs after it is added

    def add_block(self, block: pyadjoint.Block) -> int:
        self._own.update(variable for earlier in self._open for variable in earlier.get_outputs())
        self._open = [earlier for earlier in self._open if not earlier.get_outputs()] + [block]
        dependencies = block.get_dependencies()
        if isinstance(block, FunctionMergeBlock | MeshOutputBlock):
            self._own.add(dependencies[0])  # an output that its block has yet to list
        if isinstance(block, DirichletBCBlock):  # its adjoint fails for a number: take it as given
            dependencies[:] = [v for v in dependencies if not isinstance(v.output, float)]
        dependencies[:] = map(self._ours, dependencies)
        self.entries.append(_entry(block))
        return super().add_block(block)

    def give_back(self) -> None:
        """Return to Functions and Constants the variables that they came with."""
        for variable in reversed(self.borrowed):
            variable.output.block_variable = variable

    def forward(self) -> None:
        self.reset_blocks()
        with self._sweep(self.entries) as blocks:
            for block in blocks:
                block.recompute()

    def backward(self, result: BlockVariable, controls: list[pyadjoint.Control]) -> None:
        self.reset_variables()
        result.adj_value = pyadjoint.AdjFloat(1.0)
        with self.marked_control_dependents(controls), self._sweep(self.entries[::-1]) as blocks:
            for block in blocks:
                _evaluate_adjoint(block)

    def descendants(self, variables: Iterable[BlockVariable]) -> set[BlockVariable]:
        reached = set(variables)
        for block in self.get_blocks():
            if not reached.isdisjoint(block.get_dependencies()):
                reached.update(block.get_outputs())
        return reached

    def leading_to(self, result: BlockVariable) -> list[int]:
        """The numbers of the blocks that the result depends on."""
        needed, numbers = {result}, []
        for number, entry in reversed(list(enumerate(self.entries))):
            if not needed.isdisjoint(entry.block.get_outputs()):
                needed.update(_causes(entry.block))
                numbers.append(number)
        return numbers[::-1]

    def sources(self, numbers: list[int]) -> list[BlockVariable]:
        """The variables that these blocks use and that no block made."""
        made = {variable for block in self.get_blocks() for variable in block.get_outputs()}
        used = (variable for n in numbers for variable in _causes(self.entries[n].block))
        return [variable for variable in dict.fromkeys(used) if variable not in made]

    def inputs(
        self, numbers: list[int], controls: list[BlockVariable]
    ) -> list[tuple[str, np.ndarray]]:
        """The kinds and values of all that these blocks take as given."""
        found = []
        for variable in self.sources(numbers):
            if isinstance(variable.output, float):
                found.append((ARITHMETIC, np.array([float(variable.saved_output)])))
            elif hasattr(variable.output, "dat") and variable not in controls:
                found.append((_kind(variable.output), values_of(variable.saved_output)))
        for entry in (self.entries[number] for number in numbers):
            found.append((LITERAL, np.sort(entry.literals)))  # UFL orders terms as it likes
            for kind in (CONSTANT, FIELD):
                arrays = [values for holder, values in entry.hidden if _kind(holder) == kind]
                found.append((kind, np.sort(np.concatenate([[], *arrays]))))
        return found

    def _ours(self, variable: BlockVariable) -> BlockVariable:
        """Another tape's variable may hold an old value, or change when that tape is replayed."""
        holder = variable.output
        variable = self.borrowed.get(variable, variable)
        if not isinstance(holder, (fd.Constant, *FIELDS)):
            return variable
        outdated = isinstance(holder, fd.Constant) and not np.array_equal(
            values_of(holder), values_of(variable.saved_output)
        )
        if variable in self._own and not outdated:
            return variable
        ours = holder.create_block_variable()
        ours.save_output()
        self._own.add(ours)
        self.borrowed[variable] = ours
        return ours

    @contextmanager
    def _sweep(self, entries: list[Entry]) -> Iterator[Iterator[pyadjoint.Block]]:
        """Give the blocks one by one, each with its values in place. Then put back the user's."""
        present: dict[int, tuple[Any, np.ndarray]] = {}
        factorized: dict[int, list] = {}

        def prepared(entry: Entry) -> pyadjoint.Block:
            data = [(v.output, values_of(v.saved_output)) for v in entry.boundary_data]
            for holder, values in entry.hidden + data:
                if id(holder) not in present:
                    present[id(holder)] = holder, values_of(holder)
                set_values(holder, values)
            _renew_jacobian(entry.block, factorized)
            return entry.block

        try:
            yield map(prepared, entries)
        finally:
            for holder, values in reversed(present.values()):
                set_values(holder, values)


def values_of(holder: Any) -> np.ndarray:
    """A flat copy of this rank's values of a Constant or Function."""
    return np.concatenate([np.ravel(part.data_ro) for part in _parts(holder)])


def set_values(holder: Any, values: np.ndarray) -> None:
    for part in _parts(holder):
        size = part.data_ro.size
        part.data[...], values = values[:size].reshape(part.data_ro.shape), values[size:]


def forms_of(block: pyadjoint.Block) -> list:
    """The forms and expressions that a block holds."""
    held = list(getattr(block, "__dict__", {}).values())
    held += getattr(block, "forward_kwargs", {}).values()
    kinds = (ufl.BaseForm, ufl.classes.Operator)
    return [item for item in held if isinstance(item, kinds) and not isinstance(item, FIELDS)]


def solver_tolerance(block: pyadjoint.Block) -> float:
    """Roughly the relative residual that a block may leave: 0 unless it iterates."""
    if not isinstance(block, GenericSolveBlock):
        return 0.0
    options = block.forward_kwargs.get("solver_parameters") or {}
    stated = [
        float(value) for key, value in options.items() if key.endswith(("rtol", "atol", "stol"))
    ]
    krylov = options and options.get("ksp_type") != "preonly"
    return max([*stated, 1e-7 if krylov else 0.0, 0.0 if block.linear else 1e-8])


def _parts(holder: Any) -> list:
    return [holder.dat] if isinstance(holder, fd.Constant) else list(holder.dat)


def _kind(holder: Any) -> str:
    return CONSTANT if isinstance(holder, fd.Constant) else FIELD


def _entry(block: pyadjoint.Block) -> Entry:
    terminals = _terminals(forms_of(block))
    hidden = [terminal for terminal in terminals if isinstance(terminal, fd.Constant)]
    boundary_data: list[BlockVariable] = []
    for condition in getattr(block, "bcs", []):
        if not isinstance(condition, fd.DirichletBC):
            continue
        declared = condition.block.get_dependencies() if condition.block else []
        data = condition._original_arg
        if declared and isinstance(data, fd.Function):
            boundary_data += declared  # a reused solver reads the Function itself, not the tape
            continue
        members = data if isinstance(data, list | tuple) else [data]
        inside = _terminals([fd.as_ufl(member) for member in members if _is_scalar_or_ufl(member)])
        hidden += [term for term in inside if isinstance(term, fd.Constant | fd.Function)]
        terminals += inside
    literals = [float(term) for term in terminals if isinstance(term, ufl.classes.RealValue)]
    return Entry(block, literals, [(holder, values_of(holder)) for holder in hidden], boundary_data)


def _is_scalar_or_ufl(value: Any) -> bool:
    return isinstance(value, int | float | ufl.classes.Expr)


def _terminals(forms: list) -> list:
    kinds = (ufl.classes.ConstantValue, ufl.classes.Coefficient)
    return [terminal for form in forms for terminal in extract_type(form, kinds)]


def _causes(block: pyadjoint.Block) -> list[BlockVariable]:
    """A block's dependencies, less a solver's first guess."""
    guess = block.func if isinstance(block, GenericSolveBlock) and not block.linear else None
    return [variable for variable in block.get_dependencies() if variable.output is not guess]


def _renew_jacobian(block: pyadjoint.Block, factorized: dict[int, list]) -> None:
    """Have a solver with `constant_jacobian` assemble once a sweep, and when Constants change."""
    solvers = getattr(block, "_ad_solvers", None)
    if solvers is None or not solvers["forward_nlvs"]._problem._constant_jacobian:
        return
    constants = sorted(extract_type(block.problem_J, fd.Constant), key=fd.Constant.count)
    values = [values_of(constant).tolist() for constant in constants]
    if factorized.get(id(solvers)) != values:
        factorized[id(solvers)] = values
        solvers["forward_nlvs"].invalidate_jacobian()
        solvers["update_adjoint"] = True


def _evaluate_adjoint(block: pyadjoint.Block) -> None:
    """For a number assigned to a Function, Firedrake sums over one rank only: add the others."""
    if isinstance(block, FunctionAssignBlock) and block.expr is None:
        (number,), field = block.get_dependencies(), block.get_outputs()[0]
        spread = field.output.ufl_element().family() != "Real"
        if isinstance(number.output, float) and spread and field.adj_value is not None:
            number.add_adj_output(total(field.output.comm, values_of(field.adj_value).sum()))
            return
    block.evaluate_adj(markings=True)
