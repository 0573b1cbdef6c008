"""The eigenvalue solver, against dense matrices."""

import itertools
import sys

import firedrake as fd
import numpy as np
import pytest
from scipy.linalg import block_diag, eigh

from lemopt.errors import InputError, SetupError, SolveError
from lemopt.linear.eigen import lowest_modes


def chain(size):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def modes_of(stiffness, mass, count, fixed=(), guess=None, solve=None):
    flags = np.isin(np.arange(len(mass)), fixed)
    inverse = np.zeros_like(stiffness)
    inverse[np.ix_(~flags, ~flags)] = np.linalg.inv(stiffness[np.ix_(~flags, ~flags)])
    matrices = [
        fd.PETSc.Mat().createDense(len(mass), array=m.copy(), comm=fd.COMM_SELF).convert("aij")
        for m in (stiffness, mass)
    ]
    return lowest_modes(*matrices, solve or inverse.__matmul__, flags, count, guess)


@pytest.mark.parametrize("seed", range(4))
def test_every_copy_is_found_with_held_rows_and_a_singular_mass(seed):
    random = np.random.default_rng(seed)
    for _ in range(15):
        size, copies = random.choice([3, 5, 12, 40]), random.integers(1, 5)
        weights = random.uniform(0.5, 2, size) * (np.arange(size) % 3 < 2)
        unit = 10.0 ** random.integers(-12, 12)
        stiffness = unit * block_diag(*[chain(size)] * copies)
        mass, fixed = np.diag(np.tile(weights, copies)), size * np.arange(copies)
        free = np.setdiff1d(np.arange(len(mass)), fixed)
        count = random.integers(1, min(9, np.count_nonzero(mass[free])) + 1)
        inverses = eigh(mass[np.ix_(free, free)], stiffness[np.ix_(free, free)])[0]
        values, modes = modes_of(stiffness, mass, count, fixed)
        assert values == pytest.approx(1 / inverses[::-1][:count], rel=1e-10, abs=0)
        assert modes.T @ mass @ modes == pytest.approx(np.eye(count), abs=1e-10)
        assert not modes[fixed].any()
        assert np.array_equal(modes, modes_of(stiffness, mass, count, fixed)[1])


@pytest.mark.parametrize("size", [2, 3, 4, 7, 30])
def test_all_finite_eigenvalues_can_be_asked_for_but_no_more(size):
    for seed, copies in itertools.product(range(3), (1, 2, 3)):
        weights = np.zeros(size)
        weights[:2] = np.random.default_rng(seed).uniform(0.5, 2, 2) * [1, size > 2]
        stiffness, mass = block_diag(*[chain(size)] * copies), np.diag(np.tile(weights, copies))
        count = np.count_nonzero(mass)
        exact = 1 / eigh(mass, stiffness)[0][::-1][:count]
        assert modes_of(stiffness, mass, count)[0] == pytest.approx(exact, rel=1e-10)
        with pytest.raises(SolveError, match="too few"):
            modes_of(stiffness, mass, count + 1)


def test_a_guess_without_the_lowest_mode_does_not_hide_it():
    stiffness, mass = block_diag(chain(30), 0.999 * chain(30)), np.eye(60)
    exact, modes = eigh(stiffness)
    assert modes_of(stiffness, mass, 1, guess=modes[:, 1:2])[0] == pytest.approx(exact[0])


def test_failures_are_named(monkeypatch):
    def failing(loads):
        if next(calls) == 3:  # in the midst of SLEPc's iteration
            raise SolveError("the caller's own")
        return np.linalg.solve(stiffness, loads)

    stiffness, mass, calls = chain(20), np.eye(20), itertools.count()
    with pytest.raises(InputError, match="only 19 free"):
        modes_of(stiffness, mass, 20, fixed=[0])
    with pytest.raises(SolveError, match="mass is positive"):
        modes_of(stiffness, np.diag(np.arange(20) < 2).astype(float), 3)
    with pytest.raises(SolveError, match="mass is positive"):
        modes_of(stiffness, 0 * mass, 1)
    with pytest.raises(SolveError, match="the caller's own"):
        modes_of(stiffness, mass, 1, solve=failing)
    with pytest.raises(SolveError, match="positive definite"):
        modes_of(stiffness - 0.5 * mass, mass, 1)
    stale = np.linalg.inv(stiffness + np.diag(np.linspace(0, 0.01, 20)))
    with pytest.raises(SolveError, match="residual"):
        modes_of(stiffness, mass, 1, solve=stale.__matmul__)
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(SetupError, match="slepc4py"):
        modes_of(stiffness, mass, 1)
