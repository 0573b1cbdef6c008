"""The nodes, elements, sets and surfaces of an Abaqus or CalculiX input file.

meshio keeps only the last block of nodes, places no instance, overwrites sets that are given
twice, and knows no surfaces and few types of element.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lemopt.errors import InputError
from lemopt.formats.decks import Line, blamed, frame, included, lines_of, real
from lemopt.formats.listing import CORNERS, SIDES, Block, Listing

_SPAN = 2**32  # each instance has its own range of numbers for nodes and elements
# By dimension, with the count of nodes.
_TYPES = {
    3: r"D?C3D(\d+)[A-Z]*",
    2: r"(?:CPS|CPE|CAX|DC2D|S|STRI|M3D|SFM3D|R3D)(\d)(?:[A-Z]*5?)",
    1: r"(?:T[23]D|R2D|CONN[23]D)(\d)[A-Z]*",
}
_POINTS = ("MASS", "ROTARYI", "DCOUP3D", "SPRING1", "DASHPOT1")
_LINKS = ("Tie", "Coupling", "MPC", "Equation", "Rigid Body", "Contact Pair", "Mass", "Spring")
_WITH_INPUT = ("*INCLUDE", "*NODE", "*ELEMENT", "*NSET", "*ELSET")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")


@dataclass
class Card:
    """A keyword in capitals and without blanks, its options, and the fields of its data lines."""

    line: Line
    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)

    def __getitem__(self, option: str) -> str:
        if not self.options.get(option):
            raise ValueError(f"the option {option} is missing")
        return self.options[option]

    def entries(self) -> list[str]:
        return [entry for row in self.rows for entry in row if entry]


def read_listing(path: Path) -> Listing:
    listed = list(_cards(path))
    if {card.keyword for card in listed} & {"ASSEMBLY", "ENDASSEMBLY"} == {"ASSEMBLY"}:
        raise InputError(f"{path} has no *End Assembly, so it may be cut short. Export it again.")
    model, parts, cards = _Model(), {}, iter(listed)
    for card in cards:
        with blamed(card.line):
            if card.keyword == "PART":
                parts[card["NAME"].upper()] = card, _until(cards, "Part")
            elif card.keyword == "INSTANCE":
                if card["PART"].upper() not in parts:
                    raise ValueError(f"no part is named {card['PART']}")
                model.place(card, parts[card["PART"].upper()][1] + _until(cards, "Instance"))
            else:
                model.read(card)
    if not model.offsets:  # some meshers write parts and no assembly
        for card, content in parts.values():
            model.place(card, content)
    return model.listing()


def _cards(path: Path) -> Iterator[Card]:
    card = None
    for line in _lines(path):
        if line.text.startswith("*"):
            if card:
                yield card
            card = Card(line, _fields(line.text)[0][1:].upper().replace(" ", ""), _options(line))
        elif card and not card.rows and "=" in line.text:  # the keyword's line goes on
            card.options |= _options(line)
        elif card:
            card.rows.append(_fields(line.text))
    if card:
        yield card


def _lines(path: Path, depth: int = 0) -> Iterator[Line]:
    for line in lines_of(path):
        line = line._replace(text=line.text.strip())
        keyword = line.text.partition(",")[0].strip().upper()
        if line.text and not line.text.startswith("**") and keyword != "*INCLUDE":
            yield line
        name = _options(line).get("INPUT", "") if keyword in _WITH_INPUT else ""
        if name or keyword == "*INCLUDE":
            yield from _lines(included(line, name, depth), depth + 1)


def _fields(text: str) -> list[str]:
    entries = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', text) if '"' in text else text.split(",")
    return [entry.replace('"', "").strip() for entry in entries]


def _options(line: Line) -> dict[str, str]:
    pairs = (entry.partition("=") for entry in _fields(line.text))
    return {key.strip().upper(): value.strip() for key, _, value in pairs}


def _until(cards: Iterator[Card], what: str) -> list[Card]:
    content: list[Card] = []
    for card in cards:
        if card.keyword == f"END{what.upper()}":
            return content
        content.append(card)
    raise ValueError(f"no *End {what} follows, so the file may be cut short")


class _Sets:
    """Sets by name, in any case. One that is given again grows."""

    def __init__(self) -> None:
        self.members: dict[str, np.ndarray] = {}
        self._spellings: dict[str, str] = {}

    def add(self, name: str, members: np.ndarray) -> None:
        name = self._spellings.setdefault(name.upper(), name)
        self.members[name] = np.union1d(self.members.get(name, members), members)

    def __getitem__(self, name: str) -> np.ndarray:
        if name.upper() not in self._spellings:
            raise ValueError(f"{name!r} is neither a number nor a set that is defined above")
        return self.members[self._spellings[name.upper()]]


class _Model:
    def __init__(self) -> None:
        self.offsets: dict[str, int] = {}  # by an instance's name and a dot
        self._prefix = ""
        self._system = np.zeros(3), np.eye(3)
        self._numbers, self._points = [np.zeros(0, dtype=int)], [np.zeros((0, 3))]
        self._elements: list[tuple[np.ndarray, Block]] = []
        self._node_sets, self._element_sets = _Sets(), _Sets()
        self._lists: list[tuple[Line, np.ndarray]] = []  # of elements, as *Elset gives them
        self._surfaces: list[Block] = []
        self._sections: list[str] = []
        self._left_out: set[str] = set()

    def place(self, instance: Card, cards: list[Card]) -> None:
        """Read a part's cards as those of an instance, which is first shifted and then turned."""
        self._prefix, first = f"{instance['NAME']}.", len(self._points)
        if self._prefix.upper() in self.offsets:
            raise ValueError("an earlier instance has this name")
        self.offsets[self._prefix.upper()] = _SPAN * (len(self.offsets) + 1)
        for card in cards:
            self.read(card)
        self._prefix, self._system = "", (np.zeros(3), np.eye(3))
        shift, turn = [*instance.rows, [], []][:2]
        start, end, (degrees,) = np.split(_reals(turn, 7), [3, 6])
        if degrees and np.array_equal(start, end):
            raise ValueError("the rotation has no axis")
        axis = (end - start) / (np.linalg.norm(end - start) or 1)
        rotation = Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()
        for points in self._points[first:]:
            points[:] = (points + _reals(shift, 3) - start) @ rotation.T + start

    def read(self, card: Card) -> None:
        readers = {
            "NODE": self._read_nodes,
            "ELEMENT": self._read_elements,
            "NSET": self._read_node_set,
            "ELSET": self._read_element_set,
            "SURFACE": self._read_surface,
            "SYSTEM": self._read_system,
        }
        with blamed(card.line):
            if card.keyword in readers:
                readers[card.keyword](card)
            elif card.keyword in _GENERATORS:
                raise ValueError("only nodes and elements that are listed one by one are read")
            elif card.keyword.endswith("SECTION") and "ELSET" in card.options:
                self._sections.append((self._prefix + card["ELSET"]).upper())
        self._left_out |= {f"*{k}" for k in _LINKS if k.upper().replace(" ", "") == card.keyword}

    def listing(self) -> Listing:
        known = np.concatenate([self._numbers[0], *(numbers for numbers, _ in self._elements)])
        for line, members in self._lists:
            with blamed(line):
                # Nothing else shows that Gmsh has left out its pyramids.
                if len(missing := members[~np.isin(members, known)]):
                    raise ValueError(f"it lists element {missing[0] % _SPAN}, which the file lacks")
        blocks = [block for _, block in self._elements]
        for name, members in self._element_sets.members.items():
            stiff = name.upper() in self._sections
            blocks += [Block(b.dim, b.nodes, name, stiff=stiff) for b in self._chosen(members)]
        numbers, points = np.concatenate(self._numbers), np.concatenate(self._points)
        sets = self._node_sets.members
        return Listing(numbers, points, blocks + self._surfaces, sets, left_out=self._left_out)

    def _read_system(self, card: Card) -> None:
        if len(entries := card.entries()) not in (0, 3, 9):
            raise ValueError("it needs an origin alone, or three points")
        origin, on_x, in_plane = _reals(entries, 9).reshape(3, 3)
        self._system = origin, frame(origin, on_x, in_plane) if len(entries) == 9 else np.eye(3)

    def _read_nodes(self, card: Card) -> None:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise ValueError("only Cartesian coordinates are read")
        for row in card.rows:
            if len(row) < 3 or any(row[4:]):
                raise ValueError(f"{', '.join(row)!r} is not a number and 2 or 3 coordinates")
        origin, axes = self._system
        points = np.reshape([_reals(row[1:4], 3) for row in card.rows], (-1, 3))
        self._points.append(origin + points @ axes)
        self._numbers.append(self._own([row[0] for row in card.rows]))
        if "NSET" in card.options:
            self._node_sets.add(self._prefix + card["NSET"], self._numbers[-1])

    def _read_elements(self, card: Card) -> None:
        kind = card["TYPE"].upper()
        dim, count = _shape(kind)
        entries, line_ends = card.entries(), np.cumsum([sum(map(bool, row)) for row in card.rows])
        if len(entries) != (1 + count) * np.count_nonzero(line_ends % (1 + count) == 0):
            raise ValueError(f"an element does not have {count} nodes")
        if kind.startswith("CAX") and kind != "CAX4P":  # which meshio writes for any quadrilateral
            raise ValueError("axisymmetric elements cannot be used; mesh the body in 3D")
        # An element of the assembly may have the nodes of an instance.
        listed = self._members(entries, _Sets(), self._prefix)
        numbers, nodes = np.split(listed.reshape(-1, 1 + count), [1], axis=1)
        if (dim, count) == (1, 3):  # its middle node is the second
            nodes = nodes[:, [0, 2, 1]]
        # Meshers mark edges and faces with T3D2, B31H and CPS3, and give those no section.
        stiff = bool(re.match(r"S\d|STRI|B\d\d$", kind))
        if len(nodes):
            self._elements.append((numbers[:, 0], Block(dim, nodes, stiff=stiff)))
        if "ELSET" in card.options:
            self._element_sets.add(self._prefix + card["ELSET"], numbers[:, 0])

    def _read_node_set(self, card: Card) -> None:
        if "ELSET" in card.options:
            blocks = self._chosen(self._element_sets[self._scope(card) + card["ELSET"]])
            nodes = np.concatenate([self._numbers[0], *(block.nodes.ravel() for block in blocks)])
        else:
            nodes = self._listed(card, self._node_sets, self._numbers)
        self._node_sets.add(self._prefix + card["NSET"], nodes)

    def _read_element_set(self, card: Card) -> None:
        known = [numbers for numbers, _ in self._elements]
        members = self._listed(card, self._element_sets, known)
        self._lists.append((card.line, members))
        self._element_sets.add(self._prefix + card["ELSET"], members)

    def _read_surface(self, card: Card) -> None:
        """One that is not given by nodes or by sides gets no name, so that using it is an error."""
        name, kind = self._prefix + card["NAME"], card.options.get("TYPE", "ELEMENT").upper()
        by_side = defaultdict(list)
        for entry, side, *_ in (row + [""] for row in card.rows):
            by_side[side.upper()].append(entry)
        if "CROP" in card.options or "COMBINE" in card.options:
            return
        if kind == "NODE":
            entries = [row[0] for row in card.rows]
            self._node_sets.add(name, self._members(entries, self._node_sets, self._prefix))
        elif kind == "ELEMENT" and all(re.fullmatch("[SE][1-6]", side) for side in by_side):
            for side, entries in by_side.items():
                for block in self._chosen(self._members(entries, self._element_sets, self._prefix)):
                    sides = SIDES.get((block.dim, block.corners.shape[1]), [])
                    if int(side[1]) > len(sides):
                        raise ValueError(f"one of its elements has no side {side}")
                    corners = block.corners[:, sides[int(side[1]) - 1]]
                    self._surfaces.append(Block(block.dim - 1, corners, name))

    def _scope(self, card: Card) -> str:
        return f"{card['INSTANCE']}." if "INSTANCE" in card.options else self._prefix

    def _listed(self, card: Card, sets: _Sets, known: list[np.ndarray]) -> np.ndarray:
        if "GENERATE" not in card.options:
            return self._members(card.entries(), sets, self._scope(card))
        numbers = np.concatenate([self._numbers[0], *known])
        own, chosen = numbers - self._offset(self._scope(card)), np.zeros(len(numbers), dtype=bool)
        for row in card.rows:
            first, last, step = (int(entry or 1) for entry in [*row, "", ""][:3])
            if last < first or step < 1 or any(row[3:]) or not all([*row, ""][:2]):
                raise ValueError(f"{', '.join(row)!r} is not a first, a last and a step")
            chosen |= (first <= own) & (own <= last) & ((own - first) % step == 0)
        return numbers[chosen]

    def _members(self, entries: list[str], sets: _Sets, scope: str) -> np.ndarray:
        """An entry is a number or a set's name, perhaps after an instance's name and a dot."""
        if all(map(str.isdecimal, entries)):
            return np.array(entries, dtype=int) + self._offset(scope)
        members = []
        for entry in entries:
            instance, dot, number = (scope + entry).rpartition(".")
            if number.isdecimal():
                members.append(np.array([int(number) + self._offset(instance + dot)]))
            else:
                members.append(sets[scope + entry])
        return np.concatenate(members)

    def _own(self, entries: list[str]) -> np.ndarray:
        return np.array(entries, dtype=int) + self._offset(self._prefix)

    def _offset(self, scope: str) -> int:
        if scope and scope.upper() not in self.offsets:
            raise ValueError(f"no instance is named {scope[:-1]!r}")
        return self.offsets.get(scope.upper(), 0)

    def _chosen(self, members: np.ndarray) -> Iterator[Block]:
        for numbers, block in self._elements:
            if (rows := np.isin(numbers, members)).any():
                yield Block(block.dim, block.nodes[rows])


def _shape(kind: str) -> tuple[int, int]:
    """The dimension of a type of element, and its count of nodes."""
    if kind in _POINTS:
        return 0, 1
    if beam := re.fullmatch(r"B[23]([123])[A-Z]*", kind):
        return 1, 3 if beam[1] == "2" else 2
    for dim, pattern in _TYPES.items():
        if (match := re.fullmatch(pattern, kind)) and (dim, int(match[1])) in CORNERS:
            return dim, int(match[1])
    raise ValueError(f"elements of type {kind} cannot be used; use solid or plane ones")


def _reals(entries: list[str], count: int) -> np.ndarray:
    """Those that are blank or missing are 0."""
    if any(entries[count:]):
        raise ValueError(f"{', '.join(entries)!r} has more than {count} numbers")
    return np.array([real(entry) for entry in [*entries, *[""] * count][:count]])
