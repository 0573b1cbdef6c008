"""What a Gmsh file of format 2 or 4 holds: nodes, elements, and their physical groups.

meshio keeps one group of an entity and one dimension of a name, and fails on partitions,
parametric nodes and entities with no group.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lemopt.errors import InputError
from lemopt.formats.msh_stream import Stream

# By Gmsh's number: the dimension, and the count of nodes.
_SHAPES = {15: (0, 1), 1: (1, 2), 2: (2, 3), 3: (2, 4), 4: (3, 4), 5: (3, 8), 6: (3, 6), 7: (3, 5)}
_SHAPES |= {8: (1, 3), 9: (2, 6), 10: (2, 9), 16: (2, 8), 11: (3, 10), 12: (3, 27), 17: (3, 20)}
_SHAPES |= {13: (3, 18), 18: (3, 15), 14: (3, 14), 19: (3, 13)}
_NAME = re.compile(rb'^[ \t]*([0-3])[ \t]+-?([0-9]+)[ \t]+"?(.*?)"?[ \t\r]*$', re.MULTILINE)
_PARTITION_GROUP = re.compile(rb"_part\{([0-9,]+)\}_physical\{-?([0-9]+)\}_dim\{[0-3]\}")


@dataclass(frozen=True)
class Entity:
    """A point, curve, surface or volume of the geometry, or one partition's share of it."""

    number: int
    groups: tuple[int, ...] = ()
    partition: int = 0


@dataclass
class Content:
    """`blocks` holds a dimension, an entity, and its elements' node numbers."""

    numbers: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    blocks: list[tuple[int, Entity, np.ndarray]] = field(default_factory=list)
    names: dict[tuple[int, int], bytes] = field(default_factory=dict)  # by dimension and tag
    partitions: int = 0  # format 2 does not say


def parse(raw: bytes, path: Path) -> Content:
    try:
        with np.errstate(invalid="raise"):
            return _Parser(Stream(raw), path).read()
    except InputError:
        raise
    except (ValueError, ArithmeticError) as error:
        raise InputError(
            f"{path} cannot be read as a Gmsh mesh ({error}). Save it again from Gmsh, in format "
            "2.2 or 4.1."
        ) from None


class _Parser:
    def __init__(self, stream: Stream, path: Path) -> None:
        self._stream, self._path, self._content = stream, path, Content()
        self._entities: dict[tuple[int, int], Entity] = {}
        self._ghosts: set[int] = set()

    def read(self) -> Content:
        old = {
            "Nodes": self._old_nodes,
            "ParametricNodes": self._old_parametric_nodes,
            "Elements": self._old_elements,
        }
        new = {
            "Entities": self._entity_lists,
            "PartitionedEntities": self._partitioned_entities,
            "Nodes": self._nodes,
            "Elements": self._elements,
        }
        for section in self._stream.sections():
            readers = new if self._stream.version >= 4 else old
            if section == "PhysicalNames":
                for dim, tag, name in _NAME.findall(self._stream.text()):
                    self._content.names[int(dim), int(tag)] = name
            elif section in readers:
                readers[section]()
        self._undo_partition_groups()
        return self._content

    def _entity_lists(self, partitioned: bool = False) -> None:
        stream = self._stream
        for dim, count in enumerate(stream.take("s", 4).tolist()):
            for _ in range(count):
                tag = stream.one("i")
                parent_dim, parent, partitions = dim, tag, [0]
                if partitioned:
                    parent_dim, parent = stream.take("i", 2).tolist()
                    partitions = stream.take("i", stream.one("s")).tolist() or [0]
                stream.take("d", 3 if dim == 0 and stream.version > 4 else 6)
                # A minus sign only says that the group takes the entity reversed.
                groups = {abs(group) for group in stream.take("i", stream.one("s")).tolist()}
                if dim:
                    stream.take("i", stream.one("s"))
                # A cut between partitions may carry the groups of what it cuts.
                kept = tuple(groups - {0}) if parent_dim == dim else ()
                self._entities[dim, tag] = Entity(parent, kept, partitions[0])

    def _partitioned_entities(self) -> None:
        self._content.partitions = self._stream.one("s")
        self._ghosts = set(self._stream.take("i", 2 * self._stream.one("s"))[::2].tolist())
        self._entity_lists(partitioned=True)

    def _block_count(self) -> int:
        return int(self._stream.take("s", 4 if self._stream.version > 4 else 2)[0])

    def _block_header(self) -> tuple[int, int, int, int]:
        dim, tag, kind = self._stream.take("i", 3).tolist()
        if self._stream.version == 4:
            dim, tag = tag, dim
        if not 0 <= dim <= 3:
            raise ValueError(f"an entity has dimension {dim}")
        return dim, tag, kind, self._stream.one("s")

    def _nodes(self) -> None:
        stream = self._stream
        for _ in range(self._block_count()):
            dim, _, parametric, count = self._block_header()
            width = 3 + (dim if parametric else 0)
            if stream.version == 4:
                self._add_nodes(*stream.numbered_rows(count, width))
            else:
                numbers = stream.take("s", count)
                self._add_nodes(numbers, stream.take("d", count * width).reshape(count, width))

    def _elements(self) -> None:
        for _ in range(self._block_count()):
            _, tag, kind, count = self._block_header()
            dim, corners = self._shape(kind)
            rows = self._stream.take(
                "s" if self._stream.version > 4 else "i", count * (1 + corners)
            )
            entity = self._entities.get((dim, tag))
            if count and (entity or tag not in self._ghosts):
                nodes = rows.reshape(count, -1)[:, 1:]
                self._content.blocks.append((dim, entity or Entity(tag), nodes))

    def _old_nodes(self) -> None:
        self._add_nodes(*self._stream.numbered_rows(self._stream.count_line(), 3))

    def _old_parametric_nodes(self) -> None:
        stream = self._stream
        for _ in range(stream.count_line()):
            self._add_nodes(*stream.numbered_rows(1, 3))
            dim = int(stream.take("i", 2)[0])
            stream.take("d", dim if dim < 3 else 0)

    def _old_elements(self) -> None:
        """An element is listed once for each of its groups."""
        found = defaultdict(list)
        left = self._stream.count_line()
        while left > 0:
            dim, tags, nodes = self._old_run(left)
            left -= len(nodes)
            # The tags are the group, the entity, a count of partitions, and the owning partition.
            keys = np.pad(tags[:, :4], ((0, 0), (0, max(0, 4 - tags.shape[1]))))[:, [0, 1, 3]]
            found[dim, nodes.shape[1]].append(np.hstack([np.abs(keys), nodes]))
        for (dim, _), runs in found.items():
            rows = np.concatenate(runs)
            rows = rows[np.lexsort(rows[:, :3].T)]
            changes = np.flatnonzero(np.diff(rows[:, :3], axis=0).any(axis=1)) + 1
            for block in np.split(rows, changes):
                group, number, partition = block[0, :3].tolist()
                entity = Entity(number, (group,) if group else (), partition)
                self._content.blocks.append((dim, entity, block[:, 3:]))

    def _old_run(self, left: int) -> tuple[int, np.ndarray, np.ndarray]:
        """The dimension, tags and nodes of some next elements that are laid out alike."""
        stream = self._stream
        head = stream.peek("i", 3).astype(np.int64)
        # Text: number, type, tag count. Binary: type, element count, tag count, and then number.
        first, second, tag_count = head.tolist()
        dim, corners = self._shape(first if stream.binary else second)
        if tag_count < 0 or (stream.binary and second < 1):
            raise ValueError("$Elements has a negative count")
        if stream.binary and second > 1:
            stream.take("i", 3)
            count, width = second, 1 + tag_count + corners
        else:
            # Each element has a head of its own. Take all that repeat this one, but for its number.
            before_tags, start = (4, 0) if stream.binary else (3, 1)
            width = before_tags + tag_count + corners
            ahead = stream.peek("i", min(left, 1024) * width)
            heads = ahead[: len(ahead) // width * width].reshape(-1, width)[:, start:3]
            count = max(1, int(np.cumprod((heads == head[start:]).all(axis=1)).sum()))
        rows = stream.take("i", count * width).reshape(count, width)
        return dim, rows[:, -corners - tag_count : -corners], rows[:, -corners:]

    def _undo_partition_groups(self) -> None:
        """Format 2 can replace each group by one for each partition, and name it for both."""
        content, originals = self._content, {}
        for key, name in list(content.names.items()):
            if match := _PARTITION_GROUP.fullmatch(name):
                is_cut = b"," in match[1]
                originals[key] = 0 if is_cut else int(match[2])
                del content.names[key]
        for index, (dim, entity, nodes) in enumerate(content.blocks):
            groups = {originals.get((dim, group), group) for group in entity.groups} - {0}
            content.blocks[index] = (dim, replace(entity, groups=tuple(groups)), nodes)

    def _add_nodes(self, numbers: np.ndarray, rows: np.ndarray) -> None:
        self._content.numbers.append(numbers)
        self._content.points.append(rows[:, :3])

    def _shape(self, kind: int) -> tuple[int, int]:
        if kind in _SHAPES:
            return _SHAPES[kind]
        if not 20 <= kind <= 140:
            raise ValueError(f"an element has the unknown type {kind}")
        raise InputError(f"{self._path} has cells of higher order. Mesh with order 1 or 2.")
