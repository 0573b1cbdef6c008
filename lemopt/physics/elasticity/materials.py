"""The isotropic material of each phase, and Hooke's law."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from lemopt.core.forms import Constant
from lemopt.errors import InputError

VOID = 0.0101  # of the stiffest modulus: a phase of a hundredth stands for no material
AIR = 1e-3  # of the greatest density: a soft phase that weighs more is real, as rubber is
# With this share of inertia for its stiffness a void has modes too, a thousand times higher than
# the solid's. Without any, a start that is all void would have no frequency.
LEAST_INERTIA = 1e-6


def stress(lame: Sequence[float | Expr], displacement: Expr) -> Expr:
    """λ (div u) I + 2μ ε(u)."""
    return hooke(lame, fd.grad(displacement))


def hooke(lame: Sequence[float | Expr], gradient: Expr) -> Expr:
    identity = fd.Identity(gradient.ufl_shape[0])
    return lame[0] * fd.tr(gradient) * identity + 2 * lame[1] * fd.sym(gradient)


def energy(lame: Sequence[float | Expr], first: Expr, second: Expr) -> Expr:
    """σ(u) : ε(v)."""
    return fd.inner(stress(lame, first), fd.sym(fd.grad(second)))


def elastic_tensor(lame: Sequence[float | Expr], u: Expr, p: Expr) -> Expr:
    """S1 of −∫ σ(u) : ε(p), which is Duᵀσ(p) + Dpᵀσ(u) − (σ(u) : Dp) I."""
    turned = fd.grad(u).T * stress(lame, p) + fd.grad(p).T * stress(lame, u)
    return turned - energy(lame, u, p) * fd.Identity(len(u))


def von_mises(stresses: np.ndarray) -> np.ndarray:
    """Of an array of 3 × 3 stresses."""
    means = np.einsum("nii->n", stresses) / 3
    deviators = stresses - means[:, None, None] * np.eye(3)
    return np.sqrt(1.5 * (deviators**2).sum(axis=(1, 2)))


class Materials:
    """`table` has a row for each phase: λ, μ, the density, and the stress β of one degree."""

    def __init__(
        self,
        young: Sequence[float],
        poisson: ArrayLike,
        density: Sequence[float | None] | None,
        plane_stress: bool,
        expansion: Sequence[float] | None = None,
    ) -> None:
        self.plane_stress = plane_stress
        lame = _lame_parameters(young, poisson, plane_stress)
        thermal = _expansions(young, expansion) * (lame @ [2 if plane_stress else 3, 2])
        self.table = np.column_stack([lame, _densities(young, density), thermal])
        self.densities, self.moduli = self.table[:, 2], self.table[:, 1]
        self.is_solid = self.moduli > VOID * self.moduli.max()
        self.is_void = ~self.is_solid & (self.densities <= AIR * self.densities.max())
        contrast = self.moduli.min() / self.moduli.max()
        self.least_density = Constant(LEAST_INERTIA * self.densities.max() * contrast)
        self.constants = [[Constant(value) for value in row] for row in self.table]

    def __len__(self) -> int:
        return len(self.table)

    def stiffest(self, dim: int) -> int | None:
        """The phase that no other beats in shear or in compression, if there is one."""
        bulk = self.table[:, 0] + 2 * self.moduli / dim
        best = np.flatnonzero((self.moduli == self.moduli.max()) & (bulk == bulk.max()))
        return int(best[0]) if len(best) else None

    def full_stress(self, lame: Sequence[Expr], gradient: Expr) -> Expr:
        """The 3 × 3 stress, with the normal one that plane strain needs."""
        sigma = hooke(lame, gradient)
        if gradient.ufl_shape == (3, 3):
            return sigma
        normal = 0 if self.plane_stress else lame[0] * fd.tr(gradient)
        return fd.as_matrix([[*sigma[0, :], 0], [*sigma[1, :], 0], [0, 0, normal]])

    def thermal_stress(self, beta: Expr) -> Expr:
        """The 3 × 3 stress of a material that is warmed by one degree, and cannot expand."""
        return -beta * fd.as_matrix(np.diag([1, 1, 0 if self.plane_stress else 1]).tolist())


def _expansions(young: Sequence[float], expansion: Sequence[float] | None) -> np.ndarray:
    given = np.zeros(len(young)) if expansion is None else np.asarray(expansion, dtype=float)
    if given.shape != (len(young),) or not np.isfinite(given).all():
        raise InputError(
            f"Give a finite expansion for each of the {len(young)} phases, not {expansion!r}."
        )
    return given


def _densities(young: Sequence[float], density: Sequence[float | None] | None) -> np.ndarray:
    """By default the softest phase is void, and the others weigh 1."""
    given = [None] * len(young) if density is None else density
    if not np.iterable(given) or len(given) != len(young):
        raise InputError(f"Give a density for each of the {len(young)} phases, not {density!r}.")
    defaults = [float(modulus > min(young) or modulus == max(young)) for modulus in young]
    densities = np.array([d if own is None else own for own, d in zip(given, defaults)], float)
    if not np.all((densities >= 0) & np.isfinite(densities)):
        raise InputError(f"Densities cannot be negative, but are {densities.tolist()}.")
    return densities


def _lame_parameters(young: Sequence[float], poisson: ArrayLike, plane_stress: bool) -> np.ndarray:
    moduli, ratios = np.asarray(young, dtype=float), np.asarray(poisson, dtype=float)
    if moduli.ndim != 1 or ratios.shape not in ((), moduli.shape):
        raise InputError(
            "Give a Young's modulus for each phase, and one Poisson's ratio or one for each."
        )
    if not (np.all(moduli > 0) and np.all((ratios > -1) & (ratios < 0.5))):
        raise InputError(
            "Young's moduli must be positive (for a void, use 1e-4 of the solid's), and Poisson's "
            "ratios between −1 and 0.5."
        )
    shear = moduli / (2 * (1 + ratios))
    return np.column_stack([2 * shear * ratios / (1 - ratios * (1 if plane_stress else 2)), shear])
