"""Closed outlines of plane phases, as SVG and DXF, in the mesh's own coordinates."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from matplotlib.colors import to_hex

from lemopt.formats.atomic import replacing
from lemopt.rendering import COLOURS

# For each phase its name, some points, and the edges that have it on their left.
Shapes = Mapping[int, tuple[str, np.ndarray, np.ndarray]]
PIXELS = 800  # along the longer side, for viewers
LONGEST_LAYER_NAME = 200  # characters; with the prefix, it is within DXF's 255


def loops(points: np.ndarray, edges: np.ndarray) -> Iterator[np.ndarray]:
    """Closed polygons that nowhere cross themselves: counter-clockwise, or clockwise for holes."""
    onward = defaultdict(list)
    for start, end in edges.tolist():
        onward[start].append(end)
    for start in list(onward):
        trail, places = [start], {start: 0}
        while onward[trail[-1]]:
            if (vertex := onward[trail[-1]].pop()) in places:
                loop = trail[places[vertex] :]
                for passed in loop[1:]:
                    del places[passed], trail[-1]
                yield _corners(points[loop])
            else:
                places[vertex] = len(trail)
                trail.append(vertex)


def write_svg(path: Path, shapes: Shapes, bounds: np.ndarray) -> None:
    (left, _), (_, top) = bounds
    size = bounds[1] - bounds[0]
    width, height = (f"{side:.6g}" for side in PIXELS * size / size.max())
    view = " ".join(f"{x:.12g}" for x in (left, -top, *size))
    root = ElementTree.Element(
        "svg", xmlns="http://www.w3.org/2000/svg", width=width, height=height, viewBox=view
    )
    style = {"transform": "scale(1,-1)", "stroke": "#222", "stroke-linejoin": "round"}
    group = ElementTree.SubElement(root, "g", style | {"stroke-width": f"{size.max() / PIXELS:g}"})
    for phase, (name, points, edges) in shapes.items():
        traces = (
            " L ".join(f"{x:.12g},{y:.12g}" for x, y in loop) for loop in loops(points, edges)
        )
        outline = ElementTree.SubElement(
            group,
            "path",
            id=f"phase-{phase}",
            fill=to_hex(COLOURS[phase % len(COLOURS)]),
            d=" ".join(f"M {trace} Z" for trace in traces),
        )
        ElementTree.SubElement(outline, "title").text = name
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)


def write_dxf(path: Path, shapes: Shapes, bounds: np.ndarray) -> None:
    import ezdxf  # late: it is slow to load

    drawing = ezdxf.new(units=0)
    space = drawing.modelspace()
    for phase, (name, points, edges) in shapes.items():
        layer = f"phase_{phase}"
        if name != str(phase):
            layer += "_" + re.sub(r"\W", "_", name)[:LONGEST_LAYER_NAME]
        drawing.layers.add(layer, color=1 + phase % 255)
        for loop in loops(points, edges):
            space.add_lwpolyline(loop.tolist(), "xy", close=True, dxfattribs={"layer": layer})
    drawing.set_modelspace_vport(1.1 * np.ptp(bounds, axis=0).max(), tuple(bounds.mean(axis=0)))
    with replacing(path) as draft:
        drawing.saveas(draft)


def _corners(loop: np.ndarray) -> np.ndarray:
    """Leave out the points within sides along an axis, which the domain's walls are full of."""
    level = (np.roll(loop, 1, axis=0) == loop) & (np.roll(loop, -1, axis=0) == loop)
    return loop[~level.any(axis=1)]
