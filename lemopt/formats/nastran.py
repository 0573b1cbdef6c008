"""The grid points, elements and sets of Nastran's bulk data, in small, large or free fields.

meshio ignores coordinate systems, included files, sets, and elements that are in large fields or
unknown to it.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lemopt.errors import InputError
from lemopt.formats.decks import Line, blamed, frame, included, lines_of, real
from lemopt.formats.listing import Block, Listing

# The dimension, the count of corners, and that of all nodes.
_ELEMENTS = {
    "CTETRA": (3, 4, 10),
    **dict.fromkeys(["CPYRAM", "CPYRA"], (3, 5, 13)),
    "CPENTA": (3, 6, 15),
    "CHEXA": (3, 8, 20),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTS3", "CPLSTN3"], (2, 3, 3)),
    **dict.fromkeys(["CTRIA6", "CPLSTS6", "CPLSTN6"], (2, 3, 6)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CPLSTS4", "CPLSTN4"], (2, 4, 4)),
    **dict.fromkeys(["CQUAD8", "CPLSTS8", "CPLSTN8"], (2, 4, 8)),
    **dict.fromkeys(["CQUAD", "CQUAD9"], (2, 4, 9)),
    **dict.fromkeys(["CBAR", "CBEAM", "CROD", "CTUBE"], (1, 2, 2)),
}
_SECTIONS = ("PSHELL", "PCOMP", "PCOMPG", "PBAR", "PBARL", "PBEAM", "PBEAML", "PROD", "PTUBE")
_LINKS = ("RBE2", "RBE3", "RBAR", "RROD", "MPC", "CONM1", "CONM2")
_FIELDS = 24  # a card is padded to at least so many


def read_listing(path: Path) -> Listing:
    model = _Model()
    for line, name, fields in _cards(path):
        with blamed(line):
            model.read(line, name, fields + [""] * (_FIELDS - len(fields)))
    return model.listing()


def _cards(path: Path) -> list[tuple[Line, str, list[str]]]:
    """Those of the bulk data, each with its first line, its name and its fields."""
    lines = list(_lines(path))
    starts = [k for k, line in enumerate(lines) if line.text.lstrip().startswith("BEGIN")]
    ends = [k for k, line in enumerate(lines) if line.text.lstrip().startswith("ENDDATA")]
    if starts and not ends:
        raise InputError(f"{path} has no ENDDATA, so it may be cut short. Export it again.")
    if len(starts) > 1 or len(ends) > 1:
        raise InputError(
            f"{path} has several sections of bulk data, as for superelements. Export the mesh as "
            "one, with one BEGIN BULK and one ENDDATA."
        )
    cards: list[tuple[Line, str, list[str]]] = []
    for line in lines[starts[0] + 1 if starts else 0 : ends[0] if ends else None]:
        name, fields = _fields(line.text)
        if name[:1] not in "+*":
            cards.append((line, name.rstrip("*"), fields))
        elif cards:
            cards[-1][2].extend(fields)
    return cards


def _lines(path: Path, depth: int = 0) -> Iterator[Line]:
    for line in lines_of(path):
        text = line.text.partition("$")[0].rstrip()
        if text.lstrip()[:7].upper() == "INCLUDE":
            name = text.lstrip()[7:].strip(" \t'\"")
            yield from _lines(included(line, name, depth), depth + 1)
        elif text:
            yield line._replace(text=text.upper())


def _fields(text: str) -> tuple[str, list[str]]:
    """A line's first field, and its data without the mark of continuation."""
    if "," not in text:
        text = text.expandtabs(8)
        width = 16 if "*" in text[:8] else 8
        return text[:8].strip(), [text[k : k + width].strip() for k in range(8, 72, width)]
    name, *fields = (entry.strip() for entry in text.split(","))
    count = 4 if "*" in name else 8
    if len(fields) == count + 1 and not fields[-1].isdecimal():
        fields.pop()
    return name, fields + [""] * (-len(fields) % count)


class _Model:
    def __init__(self) -> None:
        self._grids: list[tuple[Line, int, str, list[float]]] = []
        self._default_system = ""
        self._systems: dict[int, tuple[str, int, np.ndarray]] = {}
        # By dimension, count of nodes and property: each element's number, and then its nodes.
        self._elements: dict[tuple[int, int, int], list[list[int]]] = defaultdict(list)
        self._sections: set[int] = set()
        self._node_sets: dict[str, list[tuple[int, int]]] = defaultdict(list)
        self._element_sets: dict[str, list[tuple[int, int]]] = defaultdict(list)
        self._left_out: set[str] = set()

    def read(self, line: Line, name: str, fields: list[str]) -> None:
        if name == "GRID":
            point = [real(entry) for entry in fields[2:5]]
            if not re.fullmatch(r"(-?\d+)? [0-6]* \d* *", " ".join(fields[5:])):
                raise ValueError("it has more than three coordinates")
            self._grids.append((line, _number(fields[0]), fields[1], point))
        elif name in _ELEMENTS:
            dim, corners, most = _ELEMENTS[name]
            nodes = [_number(entry) for entry in fields[2 : 2 + corners]]
            middles = [_number(entry or "0") for entry in fields[2 + corners : 2 + most]]
            nodes += [node or nodes[0] for node in middles] if any(middles) else []
            key = dim, len(nodes), _number(fields[1] or "0")
            self._elements[key].append([_number(fields[0]), *nodes])
        elif name in ("CORD2R", "CORD2C", "CORD2S"):
            points = np.reshape([real(entry) for entry in fields[2:11]], (3, 3))
            self._systems[_number(fields[0])] = name[-1], _number(fields[1] or "0"), points
        elif name == "GRDSET":
            self._default_system = fields[1]
        elif name in _SECTIONS:
            self._sections.add(_number(fields[0]))
        elif name.startswith(("C", "=")) and not name.startswith(("CORD", "CEND", *_LINKS)):
            raise ValueError(f"{name} cannot be used; keep only solid or plane elements")
        else:
            self._read_set(name, fields)
        if name in _LINKS:
            self._left_out.add(name)

    def _read_set(self, name: str, fields: list[str]) -> None:
        """SET1 does not say whether it lists nodes or elements, so it serves as either."""
        nodes = {
            "SPC": [fields[1], fields[4]],
            "SPC1": fields[2:],
            "FORCE": fields[1:2],
            "RBE2": [fields[1], *(entry for entry in fields[3:] if entry.isdecimal())],
            "SET1": fields[1:],
            "SET3": fields[2:] if fields[1] == "GRID" else [],
        }.get(name)
        label = f"{name if name == 'RBE2' else name.rstrip('13')} {fields[0]}"
        if nodes:
            self._node_sets[label] += _ranges(nodes)
        if name == "SET1" or (name, fields[1]) == ("SET3", "ELEM"):
            self._element_sets[label] += _ranges(fields[1 if name == "SET1" else 2 :])

    def listing(self) -> Listing:
        numbers = np.array([number for _, number, _, _ in self._grids], dtype=int)
        points = np.reshape([point for *_, point in self._grids], (-1, 3))
        systems = np.array([system or self._default_system for _, _, system, _ in self._grids])
        for system, first in zip(*np.unique(systems, return_index=True)):
            with blamed(self._grids[first][0]):
                rows = systems == system
                points[rows] = self._basic(points[rows], _number(str(system) or "0"))
        blocks = []
        for (dim, _, group), elements in self._elements.items():
            table = np.array(elements)
            blocks.append(Block(dim, table[:, 1:], group or None, stiff=group in self._sections))
            for name, ranges in self._element_sets.items():
                if (rows := _within(table[:, 0], ranges)).any():
                    blocks.append(Block(dim, table[rows, 1:], name))
        dim = max((block.dim for block in blocks), default=0)
        # Sets of elements name regions only, or a SET1 of nodes would mark stray faces.
        blocks = [b for b in blocks if b.dim == dim or not isinstance(b.group, str)]
        sets = {name: numbers[_within(numbers, spans)] for name, spans in self._node_sets.items()}
        return Listing(numbers, points, blocks, sets, left_out=self._left_out)

    def _basic(self, points: np.ndarray, system: int, depth: int = 0) -> np.ndarray:
        """Coordinates in the basic system, from those in another."""
        if not system:
            return points
        if system not in self._systems or depth > len(self._systems):
            raise ValueError(f"no CORD2R, CORD2C or CORD2S defines the coordinate system {system}")
        kind, parent, defining = self._systems[system]
        radii, (first, second) = points[:, 0], np.radians(points[:, 1:]).T
        if kind == "C":
            points = np.column_stack([radii * np.cos(first), radii * np.sin(first), points[:, 2]])
        elif kind == "S":
            units = [np.sin(first) * np.cos(second), np.sin(first) * np.sin(second), np.cos(first)]
            points = (radii * units).T
        origin, on_z, in_xz = self._basic(defining, parent, depth + 1)
        return origin + points @ frame(origin, on_z, in_xz)[[1, 2, 0]]


def _number(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise ValueError(f"{text!r} stands where a whole number should")
    return int(text)


def _ranges(fields: list[str]) -> list[tuple[int, int]]:
    """The first and the last number of each entry of a list such as 1, 4 THRU 9."""
    spans = " ".join(filter(None, fields)).replace(" THRU ", ":").split()
    return [(_number(span.split(":")[0]), _number(span.split(":")[-1])) for span in spans]


def _within(numbers: np.ndarray, ranges: list[tuple[int, int]]) -> np.ndarray:
    firsts, lasts = np.sort(np.reshape(ranges, (-1, 2)), axis=0).T
    return np.searchsorted(firsts, numbers, "right") > np.searchsorted(lasts, numbers, "left")
