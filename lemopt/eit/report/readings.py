"""The measured and the fitted readings, as readings.csv."""

import csv
from pathlib import Path

import numpy as np

from lemopt.eit.fit.assessment import Assessment
from lemopt.eit.model.protocol import IDLE
from lemopt.formats.atomic import replacing
from lemopt.results.folder import READINGS_HEADER, readings_name


def write_readings(folder: Path, frame: int, assessment: Assessment) -> None:
    """A row for each reading that was fitted. Readings and electrodes count from 1."""
    protocol, numbers = assessment.target.protocol, 1 + np.flatnonzero(assessment.target.known)
    columns = zip(numbers, protocol.drives, protocol.senses, assessment.readings.T)
    rows = [
        [frame, number, *_pair(drive), *_pair(sense), *(f"{volts:.15g}" for volts in values)]
        for number, drive, sense, values in columns
    ]
    with replacing(folder / readings_name(folder)) as draft, draft.open("w", newline="") as file:
        file.write(READINGS_HEADER)
        csv.writer(file, lineterminator="\n").writerows(rows)


def _pair(pattern: np.ndarray) -> list[int | str]:
    """The positive and the negative electrode, or blanks if the pattern has more than two."""
    if np.count_nonzero(np.abs(pattern) > IDLE * np.abs(pattern).max()) > 2:
        return ["", ""]
    return [1 + int(pattern.argmax()), 1 + int(pattern.argmin())]
