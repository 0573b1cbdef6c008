"""What the tape reads of Firedrake's blocks, solvers and boundary conditions."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

import firedrake as fd
import pyadjoint
import ufl

from lemopt.core.internals.support import internal, lookup

Variable: TypeAlias = Any  # pyadjoint's BlockVariable: one value of a taped object

SETTING = ("_function_arg", "_function_arg_update", "_original_arg")  # of a DirichletBC


def is_a(block: pyadjoint.Block, kind: str, module: str = "blocks") -> bool:
    """Tell whether it is one of Firedrake's blocks. A missing class is an error, not a no."""
    return isinstance(block, lookup(f"firedrake.adjoint_utils.{module}:{kind}"))


@internal()
def variable_of(item: pyadjoint.Control | pyadjoint.AdjFloat) -> Variable:
    return item.block_variable


def make_current(variable: Variable) -> None:
    """Have the next block that uses the variable's Function or Constant depend on this variable."""
    variable.output.block_variable = variable


@contextmanager
def new_variables(*holders: Any) -> Iterator[None]:
    """Within this, no block depends on the variables that these objects have on other tapes."""
    before = list(map(variable_of, holders))
    try:
        for holder in holders:
            holder.create_block_variable()
        yield
    finally:
        for holder, variable in zip(holders, before):
            holder.block_variable = variable


@internal()
def marking_dependents(tape: pyadjoint.Tape, controls: list) -> AbstractContextManager:
    """Within this, blocks are differentiated only by the variables that depend on the controls."""
    return tape.marked_control_dependents(controls)


@internal()
def is_marked(variable: Variable) -> bool:
    return variable.is_control_dependent


def set_output(block: pyadjoint.Block, value: Any) -> None:
    """Keep a value as that of the block's only output, as a replay of the block would."""
    lookup("pyadjoint.block_variable:BlockVariable.checkpoint")  # setting it could not fail
    block.get_outputs()[0].checkpoint = value


def replace_dependencies(block: pyadjoint.Block, change: Callable[[Variable], Variable]) -> None:
    dependencies = block.get_dependencies()  # the block's own list, not a copy
    dependencies[:] = map(change, dependencies)


def unlisted_outputs(block: pyadjoint.Block) -> list[Variable]:
    """The outputs that a block has among its dependencies when it is put on the tape."""
    if is_a(block, "FunctionMergeBlock") or is_a(block, "MeshOutputBlock"):
        return [block.get_dependencies()[0]]
    return []


def drop_shared_checkpoint(block: pyadjoint.Block) -> None:
    """An assigned Cofunction shares the saved value of its source, which may be another tape's."""
    if is_a(block, "CofunctionAssignBlock", module="blocks.function"):
        set_output(block, None)


def copy_aliased_points(block: pyadjoint.Block) -> None:
    """A replay saves `mesh.coordinates` itself, whose derivative Firedrake takes for the mesh's."""
    if is_a(block, "MeshInputBlock"):
        set_output(block, block.get_outputs()[0].saved_output.copy(deepcopy=True))


def held_by(block: pyadjoint.Block) -> list:
    """The values of a block's attributes, among which are its forms and expressions."""
    return list(getattr(block, "__dict__", {}).values())  # some blocks have only slots


@internal()
def assembled_form(block: pyadjoint.Block) -> ufl.BaseForm | None:
    """The form, if the block is one of `fd.assemble`."""
    return block.form if is_a(block, "AssembleBlock") else None


def set_assembled_form(block: pyadjoint.Block, form: ufl.Form) -> None:
    block.form = form


@internal()
def assigned_object(block: pyadjoint.Block) -> Any:
    """The `a` of `Function.assign(a)`, if the block is that and `a` is no expression."""
    if is_a(block, "FunctionAssignBlock") and block.expr is None:
        return block.get_dependencies()[0].output
    return None


@internal()
def arguments_of(solver: fd.NonlinearVariationalSolver) -> tuple[Any, dict]:
    """The problem and the keywords that a solver was made with."""
    return solver._problem, solver._ad_kwargs


@internal()
def keeps_matrix(problem: fd.NonlinearVariationalProblem) -> bool:
    """Tell whether the problem was made with `constant_jacobian`."""
    return problem._constant_jacobian


@internal()
def system_of(solver: fd.LinearSolver) -> tuple[Any, Any, fd.Function, fd.Cofunction]:
    """The matrix, the preconditioner's, and the solver's own solution and load."""
    return solver.A, solver.P, solver.x, solver.b


@internal()
def projection_forms(projector: Any) -> tuple[ufl.Form, ufl.Form]:
    """The mass and the load. For a trace space they are integrals over the facets."""
    trial = fd.TrialFunction(projector.target.function_space())
    of_trial = lookup("firedrake.projection:BasicProjector")(trial, projector.target)
    return of_trial.rhs_form, projector.rhs_form


@internal()
def boundary_value(condition: fd.DirichletBC) -> ufl.classes.Expr:
    """The Function or the expression that a condition imposes now, however it was set."""
    update: Any = getattr(condition, "_function_arg_update", None)
    if update is None:
        return condition._function_arg
    # It is a method of an interpolator or, for some elements, of a Projector.
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source


def setting_of(condition: fd.DirichletBC) -> dict:
    """All that `set_value`, `homogenize`, `restore` and setting `function_arg` can change."""
    return {name: value for name, value in vars(condition).items() if name in SETTING}


def restore_setting(condition: fd.DirichletBC, setting: dict) -> None:
    for name in SETTING:
        vars(condition).pop(name, None)
    vars(condition).update(setting)


@internal()
def constrained_part(condition: fd.DirichletBC, field: Any) -> Any:
    """The field or component that a condition on a subspace applies to."""
    for index in condition._indices:
        field = field.sub(index)
    return field
