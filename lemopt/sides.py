"""The names of the axes, and the tags of the built-in shapes. It loads without Firedrake."""

AXES = ("x", "y", "z")
SIDES = {
    2: {"left": 1, "right": 2, "bottom": 3, "top": 4},
    3: {"left": 1, "right": 2, "front": 3, "back": 4, "bottom": 5, "top": 6},
}
