"""Small meshes, and the text of Abaqus and Nastran files."""

from itertools import product

import numpy as np

HEXAHEDRON = [
    (0, 0, 0),
    (1, 0, 0),
    (1, 1, 0),
    (0, 1, 0),
    (0, 0, 1),
    (1, 0, 1),
    (1, 1, 1),
    (0, 1, 1),
]


def bricks(*counts):
    """Unit squares or cubes: the points, and each cell's corners from 0."""
    dim, shape = len(counts), np.add(counts, 1)
    lowest = np.array(list(product(*map(range, counts))))
    corners = lowest[:, None] + np.array(HEXAHEDRON)[: 2**dim, :dim]
    points = np.array(list(product(*map(range, shape))), dtype=float)
    return points, np.ravel_multi_index(corners.T, shape).T


def listed(rows):
    return "".join(", ".join(map(str, [k, *row])) + "\n" for k, row in enumerate(rows, 1))


def deck(points, cells, kind, nodes=None, elements=None):
    """`nodes` and `elements` have the flags of each set."""
    text = f"*Node\n{listed(points)}*Element, type={kind}\n{listed(cells + 1)}"
    for keyword, sets in (("Nset", nodes), ("Elset", elements)):
        for name, flags in (sets or {}).items():
            members = ", ".join(map(str, np.flatnonzero(flags) + 1))
            text += f"*{keyword}, {keyword}={name}\n{members}\n"
    return text


def bracket(path, *counts):
    """A bar with sets on its left end, its lower and upper right edges, and its last cells."""
    points, cells = bricks(*counts)
    x, y = points.T[:2]
    nodes = {"Wall": x == 0, "Foot": (x == counts[0]) & (y == 0), "End": x == counts[0]}
    nodes["Tip"] = nodes["End"] & (y == counts[1])
    boss = {"Boss": x[cells].min(axis=1) >= counts[0] - 2}
    path.write_text(deck(points, cells, "CPS4R" if len(counts) == 2 else "C3D8R", nodes, boss))
    return path


def card(layout, name, *fields):
    fields = list(map(str, fields))
    count, width = (4, 16) if layout == "large" else (8, 8)
    first, later = (f"{name}*", "*") if layout == "large" else (name, "+")
    rows = [[later if k else first, *fields[k : k + count]] for k in range(0, len(fields), count)]
    if layout == "free":
        return "".join(",".join(row) + "\n" for row in rows)
    return "".join(r[0].ljust(8) + "".join(f.rjust(width) for f in r[1:]) + "\n" for r in rows)
