"""Naming what is wrong with a recording that no homogeneous body fits."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from lemopt.eit.instrument.misses import best_scale
from lemopt.eit.model.protocol import (
    ORDERINGS,
    Protocol,
    at_driven_electrodes,
    injection_count,
    without_driven,
)
from lemopt.eit.model.shortening import shortened
from lemopt.errors import InputError

SUSPECT = 0.1  # a misfit above which other explanations are tried
UNRELATED = 0.8  # and above which the readings have nothing to do with the model
MOST_SHORTENED = 32  # electrodes; with more, trying every shortened protocol takes many seconds
FALLOFFS = (1.0, 1.3, 1.7)  # in deep water, readings go about as these powers of those in 2D


class UnusableFrame(InputError):
    """The fault lies with one frame of the data, so a series can go on without it."""


def fit_at_any_depth(model: np.ndarray, readings: np.ndarray) -> tuple[float, float]:
    """The scale and the relative misfit of the model, at the depth of water that fits best."""
    fits = (
        best_scale(np.sign(model) * np.abs(model) ** power, readings, balanced=True)
        for power in FALLOFFS
    )
    return min(fits, key=lambda fit: fit[1])


def unlikeness(readings: np.ndarray, reference: np.ndarray) -> str | None:
    """Say why data seem to be no recording of the reference's tank, taken the same way."""
    scale, misfit = best_scale(reference, readings, balanced=True)
    if misfit > UNRELATED:
        return (
            f"The data do not resemble the reference ({misfit:.0%} misfit), and no layers explain "
            "them. Check that both have the same protocol, ordering and electrode numbers."
        )
    if scale < 0:
        return "The data and the reference have opposite signs. Use one sign convention."
    return other_units(scale)


def other_units(scale: float) -> str | None:
    if 1 / 30 < scale < 30:
        return None
    return (
        f"The data are {scale:.3g} times the reference: are they in different units, such as "
        "mV for V? Give both in the same unit."
    )


def mistake(
    expected: np.ndarray,
    bodies: Iterable[np.ndarray],
    protocol: Protocol,
    readings: np.ndarray,
    what: str,
    magnitudes: bool,
) -> str | None:
    """Say if an empty tank would give the readings only under a common mistake, or under none.

    `expected` are the readings of the calibrated body, and `bodies` are resistance matrices over
    the range of contact impedances. Readings at driven electrodes may be faulty, and do not count.
    """

    def fit(candidate: Protocol, model: np.ndarray) -> tuple[float, float]:
        if magnitudes:
            model = np.abs(model) * np.sign(readings)
        return fit_at_any_depth(without_driven(candidate, model), readings)

    scale, misfit = fit(protocol, expected)
    other_misfit, cause = np.inf, ""
    if misfit > SUSPECT:
        for (other, named), body in product(_alternatives(protocol), bodies):
            other_scale, found = fit(other, other.readings(body))
            if other_scale > 0 and found < other_misfit - 1e-9:  # the first of equals stays
                other_misfit, cause = found, named
    if other_misfit < misfit / 2:
        return (
            f"The model of an empty tank differs from the {what} by {misfit:.0%}. It would differ "
            f"by only {other_misfit:.0%} if {cause}."
        )
    return unrelated(misfit, what) or (opposite_sign(what) if scale < 0 else None)


def unrelated(misfit: float, what: str) -> str | None:
    if misfit <= UNRELATED:
        return None
    return (
        f"The model of an empty tank does not match the {what} ({misfit:.0%} misfit). Check "
        "the protocol and its ordering, the electrodes' numbers, and the column or variable."
    )


def opposite_sign(what: str) -> str:
    return (
        f"The sign of the {what} is the opposite of the protocol's, as when U_n − U_m is read "
        "for U_m − U_n (pyEIT does that). Set sign = -1, or remove that if it is set."
    )


def _alternatives(protocol: Protocol) -> Iterator[tuple[Protocol, str]]:
    """The protocol that the readings would follow under each common mistake."""
    injections = injection_count(protocol)
    if len(protocol) % injections == 0:
        yield (
            protocol[np.arange(len(protocol)).reshape(injections, -1).T.ravel()],
            "the readings go by measurement first, not by injection. Transpose them",
        )
    for shift in (1, -1):
        yield (
            Protocol(protocol.drives, np.roll(protocol.senses, shift, axis=1)),
            "the measuring electrodes are numbered from 0 and the driving ones from 1, or the "
            "reverse. Number both alike",
        )
    for other, keys in _named_alike(protocol):
        yield (
            other,
            f"the readings are in another order: {keys}. Set those, or if the file lists its own "
            "electrodes or patterns, correct them",
        )


def _named_alike(protocol: Protocol) -> Iterator[tuple[Protocol, str]]:
    """The named protocols that a file of this length could follow, each with its keys."""
    count, length = protocol.drives.shape[1], len(protocol)
    whole = length in (count * (count - 4), count * (count - 3), count**2)
    if length > count**2 or (not whole and count > MOST_SHORTENED):
        return
    names = ["adjacent", "opposite"] if count % 2 == 0 else ["adjacent"]
    names += [f"skip-{n}" for n in range(1, min(count // 2, 9))]
    driven = length == count**2 or bool(at_driven_electrodes(protocol).any())
    for name, ordering in product(names, ORDERINGS):
        for measure in dict.fromkeys(["adjacent", name]):
            try:
                other = Protocol.named(
                    name, count, ordering=ordering, measure=measure, driven=driven
                )
            except InputError:  # with very few electrodes, every reading is at a driven one
                continue
            keys = f"protocol = {name!r}, measure = {measure!r}, ordering = {ordering!r}"
            for layout in [other] if whole else [other, *shortened(other)]:
                if len(layout) == length:
                    yield layout, keys
        if length == count**2 and not ordering.startswith("pyeit"):
            yield (
                Protocol.named(name, count, ordering=ordering, measure="single-ended", driven=True),
                f"protocol = {name!r}, measure = 'single-ended', ordering = {ordering!r}",
            )
