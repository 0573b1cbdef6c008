"""The C kernels get only what their prototypes ask for, and survive any failed allocation."""

import ctypes

import numpy as np
import pytest
from pyop2.configuration import configuration
from scipy import sparse

from lemopt.core import kernels
from lemopt.core.kernels import EXACT, kernel
from lemopt.geometry import cutting

from helpers import ROOT

# This goes before a kernel's source. It fails one allocation, and counts the blocks that are held.
FAILING_ALLOCATOR = """
#include <stdlib.h>
int allocations_left = -1, blocks;
static void *counted(void *block) { blocks++; return block; }
#define malloc(size) (allocations_left-- ? counted(malloc(size)) : NULL)
#define calloc(count, size) (allocations_left-- ? counted(calloc(count, size)) : NULL)
#define realloc(block, size) (allocations_left-- ? realloc(block, size) : NULL)
#define free(block) (blocks -= !!(block), free(block))
"""


def analyse_a_grid():
    line = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(30, 30))
    pattern, points = sparse.kron(line, line).tocsr(), np.indices((30, 30), float).reshape(2, -1)
    kinds, order = np.zeros(900, np.int8), np.empty(900, np.int32)
    factor = kernel("linear/cholesky.c", "analyse")(
        900, pattern.indptr, pattern.indices, 2, points.T.copy(), kinds, order
    )
    kernel("linear/cholesky.c", "release")(factor)


def split_a_cell_among_many_phases():
    seeds = np.random.default_rng(0).dirichlet(np.ones(4), 30).T
    values = (seeds**2).sum(axis=0) - 2 * seeds
    cutting.conforming(values[None], np.full(30, 1e-14), np.zeros((1, 4)))


@pytest.mark.parametrize("task", [analyse_a_grid, split_a_cell_among_many_phases])
def test_each_failed_allocation_is_a_memory_error_and_leaks_nothing(task, monkeypatch, request):
    libraries, compile_plainly = [], kernels.compiled_library

    def compile_failing(source, flags):
        libraries.append(compile_plainly(FAILING_ALLOCATOR + source, EXACT))
        return libraries[-1]

    monkeypatch.setattr(kernels, "compiled_library", compile_failing)
    kernel.cache_clear()
    request.addfinalizer(kernel.cache_clear)
    task()
    left, blocks = (ctypes.c_int.in_dll(libraries[0], n) for n in ("allocations_left", "blocks"))
    allocations = -1 - left.value
    assert allocations > 2
    for successes in range(allocations):
        left.value = successes
        with pytest.raises(MemoryError):
            task()
        assert blocks.value == 0


def test_only_the_files_tested_above_allocate():
    sources = (ROOT / "lemopt").rglob("*.c")
    assert {path.name for path in sources if "alloc(" in path.read_text()} == {
        "cholesky.c",
        "splitting.c",
    }


@pytest.mark.parametrize(
    "vectors, result, message",
    [
        (np.ones((3, 2), np.float32), np.empty(3), "vectors .* float64, not float32"),
        (np.ones((3, 2), complex), np.empty(3), "not complex128"),
        (np.ones((3, 2), np.dtype(float).newbyteorder()), np.empty(3), "float64, not"),
        ([[1.0, 1.0]] * 3, np.empty(3), "not list"),
        (np.ones((2, 3)).T, np.empty(3), "vectors .* C-contiguous"),
        (np.ones((3, 2)), np.empty(6)[::2], "result .* C-contiguous"),
        (np.ones((3, 2)), np.frombuffer(bytes(24)), "result .* writeable"),
    ],
)
def test_arrays_of_another_type_or_layout_are_refused(vectors, result, message):
    with pytest.raises(TypeError, match=message):
        kernel("core/sparse.c", "along")(3, 2, 1, 1.0, vectors, np.ones((3, 2)), result)


def test_numbers_take_the_types_of_the_prototype():
    along, ones, result = kernel("core/sparse.c", "along"), np.ones((3, 2)), np.empty(3)
    along(np.int32(3), 2, 1, 5, ones, ones, result)
    assert result.tolist() == [10, 10, 10]
    with pytest.raises(TypeError):
        along(3.0, 2, 1, 5, ones, ones, result)
    with pytest.raises(ValueError):
        along(3, 2, 1, 5, ones, ones)


def test_a_users_compiler_flags_cannot_make_a_kernel_inexact(monkeypatch):
    monkeypatch.setitem(configuration, "cflags", "-ffast-math")
    source = "#include <math.h>\nint sees_nan(void) { volatile double x = NAN; return isnan(x); }"
    assert kernels.compiled_library(source, EXACT).sees_nan()
    assert configuration["cflags"] == "-ffast-math"
