"""Names for the kinds of value that users may give in several forms."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from ufl.core.expr import Expr

# A number or UFL, which includes Functions; vectors and matrices may be nested lists or arrays.
Field: TypeAlias = float | Expr | np.ndarray | Sequence["Field"]
# The set where a scalar field is negative, or the union of a list of such sets.
Shape: TypeAlias = float | Expr | Sequence[float | Expr]
Tag: TypeAlias = int | str  # of a boundary or of cells, by number or by name
Tags: TypeAlias = Tag | Sequence[Tag]
ByTags: TypeAlias = Mapping[Any, Field]  # keyed by Tags, which a checker would not let be narrower
Current: TypeAlias = Field | ByTags  # a density on the whole boundary, or on parts of it
PetscOptions: TypeAlias = Mapping[str, Any]
