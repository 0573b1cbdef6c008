"""The names of the axes, and the tags of the built-in shapes. It loads without Firedrake."""

from collections.abc import Collection

AXES = ("x", "y", "z")
SIDES = {
    2: {"left": 1, "right": 2, "bottom": 3, "top": 4},
    3: {"left": 1, "right": 2, "front": 3, "back": 4, "bottom": 5, "top": 6},
}


def walls(dim: int, periodic_axes: Collection[int]) -> dict[str, int]:
    """The sides that are no seams."""
    return {name: tag for name, tag in SIDES[dim].items() if (tag - 1) // 2 not in periodic_axes}
