"""Finds the fewest parts of a formula whose change removes its difference from the tape."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np

from lemopt.core.parallel import joined, total
from lemopt.derivatives.summands import Part
from lemopt.envelope import Envelope, stack_of

EXPLAINED = 1e-3  # the share of a difference that its cause may leave over
ROUNDING = 1e-11  # the share of the largest part below which another counts as zero
MOST_TRIALS = 5000  # for one number of parts
MOST_AT_ONCE = 3  # summands: more of them would seldom be one mistake
ZERO = "should be zero."

View = Callable[[np.ndarray], np.ndarray]  # projects a derivative on the velocities under test


@dataclass(frozen=True)
class Mend:
    """A change of some parts that removes the difference."""

    parts: Sequence[Part]
    faults: Sequence[str]  # for each part, a sentence without its subject
    change: np.ndarray | float = 0.0  # what it takes away from the derivative, if that is known


class Fit:
    """Fits a difference by least squares, over the velocities of a view."""

    def __init__(self, difference: np.ndarray, view: View, phases: Envelope, allowed: float):
        self._difference, self._view, self._allowed = difference, view, allowed
        self._stack = stack_of(phases)
        self._grid = self._stack.grid

    def mends(self, terms: list[Part], summands: Callable[[], list[Part]]) -> list[Mend]:
        """The simplest ones: none, one, or several that cannot be told apart.

        One that makes the formula pass beats one that removes only most of the difference.
        """
        for exact in (True, False):
            for found in self._searches(terms, summands, exact):
                if found:
                    return _innermost(found)
        return []

    def is_spanned_by(self, parts: list[Part]) -> bool:
        table, _ = self._table([part.rows for part in parts], self._view)
        return self._excess(table, range(len(parts)), exact=False) is not None

    def _searches(
        self, terms: list[Part], summands: Callable[[], list[Part]], exact: bool
    ) -> Iterator[list[Mend]]:
        terms = self._visible(terms)
        yield self._scaled(terms, range(1, len(terms) + 1), exact)
        parts = self._visible(summands())
        yield self._scaled(parts, [1], exact)
        yield [mend for part in parts if (mend := self._transposed(part, exact))]
        if exact:  # it looks at fewer velocities, so it has to fit them well
            yield [mend for part in parts if (mend := self._scaled_by_phase(part))]
        yield self._scaled(parts, range(2, MOST_AT_ONCE + 1), exact)

    def _scaled(self, parts: list[Part], counts: Sequence[int], exact: bool) -> list[Mend]:
        table, directions = self._table([part.rows for part in parts], self._view)
        if self._excess(table, range(len(parts)), exact) is None:
            return []
        found = []
        for count in counts:
            if directions <= 2 * count or comb(len(parts), count) > MOST_TRIALS:
                continue
            for chosen in combinations(range(len(parts)), count):
                some = [parts[k] for k in chosen]
                nested = any(part in other.inner for part in some for other in some)
                if not nested and (excess := self._excess(table, chosen, exact)) is not None:
                    change = sum(share * part.rows for share, part in zip(excess, some))
                    found.append(Mend(some, [_scaling(1 - share) for share in excess], change))
            if found:
                break
        # Parts that are alike for these velocities may differ for the others.
        return [m for m in found if self._is_removed_everywhere(m.change)] or found

    def _transposed(self, part: Part, exact: bool) -> Mend | None:
        if part.transposed is None:
            return None
        table, directions = self._table([part.rows, part.transposed], self._view)
        if directions <= 4 or (excess := self._excess(table, [0, 1], exact)) is None:
            return None
        own, other = _rounded(1 - excess[0]), _rounded(-excess[1])
        fault = f"should be {own:g} times itself plus {other:g} times its transpose."
        change = excess[0] * part.rows + excess[1] * part.transposed
        return Mend([part], ["should be transposed." if (own, other) == (0, 1) else fault], change)

    def _scaled_by_phase(self, part: Part) -> Mend | None:
        """A wrong coefficient is a factor in each phase, away from the cells that mix them."""
        present = self._grid.vertex_sums(self._stack.fractions)[: self._grid.owned] > 0
        pure = present.sum(axis=1, keepdims=True) == 1
        least = ROUNDING * self._norm(part.rows)
        columns = {k: part.rows * pure * region[:, None] for k, region in enumerate(present.T)}
        columns = {k: rows for k, rows in columns.items() if self._norm(self._view(rows)) > least}
        table, directions = self._table(list(columns.values()), lambda r: self._view(r) * pure)
        if directions <= 2 * len(columns) or not np.linalg.norm(table[:, -1]) > self._allowed:
            return None
        if (excess := self._excess(table, range(len(columns)), exact=True)) is None:
            return None
        needed = [_rounded(1 - share) for share in excess]
        # Within a phase div S1 = S0, so dropping a part fits there if its partner is missing.
        if 0 in needed or len(set(needed)) == 1:
            return None
        factors = ", ".join(f"{factor:g} in phase {k}" for k, factor in zip(columns, needed))
        return Mend([part], [f"has a wrong coefficient. It should be multiplied by {factors}."])

    def _table(self, columns: list[np.ndarray], view: View) -> tuple[np.ndarray, int]:
        """A few rows with the inner products of the columns and the difference, on every rank.

        With them comes the number of directions in which any of these is not zero.
        """
        local = np.column_stack([view(rows).ravel() for rows in (*columns, self._difference)])
        table = joined(self._grid.comm, np.asarray(np.linalg.qr(local, mode="r")))
        felt = np.abs(local).max(axis=1) > ROUNDING * np.linalg.norm(table)
        return table, total(self._grid.comm, int(felt.sum()))

    def _excess(self, table: np.ndarray, chosen: Sequence[int], exact: bool) -> np.ndarray | None:
        """How much of each chosen column the difference holds, if it holds nothing else."""
        columns, difference = table[:, list(chosen)], table[:, -1]
        sizes = np.linalg.norm(columns, axis=0)
        sizes[sizes <= ROUNDING * sizes.max(initial=0)] = np.inf
        excess = np.linalg.lstsq(columns / sizes, difference, rcond=ROUNDING)[0] / sizes
        most = min(EXPLAINED * np.linalg.norm(difference), self._allowed if exact else np.inf)
        return excess if np.linalg.norm(columns @ excess - difference) < most else None

    def _visible(self, parts: list[Part]) -> list[Part]:
        least = ROUNDING * max((self._norm(part.term.rows) for part in parts), default=0)
        return [part for part in parts if self._norm(self._view(part.rows)) > least]

    def _is_removed_everywhere(self, change: np.ndarray | float) -> bool:
        return self._norm(self._difference - change) < EXPLAINED * self._norm(self._difference)

    def _norm(self, rows: np.ndarray) -> float:
        return np.sqrt(self._grid.dot(rows, rows))


def sentences(mends: list[Mend], names: Sequence[str]) -> list[str]:
    """One for each wrong part, or one for all if they cannot be told apart."""

    def said(part: Part, fault: str) -> str:
        subject = part.term.subject
        if part.text and not mentions(part.text, set(names) - {part.term.name}):
            subject = f"in {subject}, {part.text}"
        elif part.text:
            subject = f"a part of {subject}"
        return f"{subject[0].upper()}{subject[1:]} {fault}"

    options = list(dict.fromkeys(tuple(map(said, mend.parts, mend.faults)) for mend in mends))
    if len(options) == 1:
        return list(options[0])
    listed = " Or: ".join(" ".join(option) for option in options[:4]) + " Or others." * (
        len(options) > 4
    )
    return [f"Several mistakes fit, which cannot be told apart here. {listed}"]


def mentions(text: str, names: Sequence[str] | set[str]) -> bool:
    """A cause must not seem to blame a term that is right."""
    return any(name in text for name in names)


def _innermost(mends: list[Mend]) -> list[Mend]:
    """A sum is not blamed for what one of its summands explains."""
    single = {mend.parts[0] for mend in mends if len(mend.parts) == 1}
    return [mend for mend in mends if not single.intersection(mend.parts[0].inner)]


def _scaling(needed: float) -> str:
    if abs(needed) < 1e-6:
        return ZERO
    if abs(needed + 1) < 1e-6:
        return "has the wrong sign: it is -1 times what it should be."
    digits = 4 + max(0, int(-np.log10(abs(needed - 1) + 1e-12)))
    return (
        f"is {1 / needed:.{digits}g} times what it should be. Multiply it by {needed:.{digits}g}."
    )


def _rounded(factor: float) -> float:
    return float(f"{round(factor, 6):.4g}") + 0.0
