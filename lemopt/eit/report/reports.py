"""What the outputs say and show about a tank."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lemopt.core.digits import to_error, written
from lemopt.core.parallel import on_rank
from lemopt.core.raster import Raster
from lemopt.eit.fit.errors import Errors, uncertainty
from lemopt.eit.fit.misfit import (
    ElectrodeFit,
    assessment_of,
    frame_of,
    relaxed_image,
)
from lemopt.eit.fit.series import Series
from lemopt.eit.fit.shares import Share
from lemopt.eit.fit.visibility import SMALL
from lemopt.eit.report import panels
from lemopt.eit.report.differences import Differences
from lemopt.eit.report.objects import write_objects
from lemopt.eit.report.readings import write_readings
from lemopt.eit.report.shares import described_layers, share_rows, write_shares
from lemopt.eit.report.uncertainty import error_panels
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import warn
from lemopt.formats.atomic import replacing
from lemopt.formats.units import UNITS
from lemopt.physics.relaxed_picture import write_image
from lemopt.rendering import Picture
from lemopt.results.folder import ANIMATION, FRAMES, OBJECTS, PHASE_TABLE
from lemopt.results.phase_table import Row
from lemopt.results.plots import Panel, write_animation
from lemopt.results.summary import Report

MOST_LISTED = 12  # objects, in what the command prints


class TankReport(Report):
    """`unit` is that of lengths, and `frames` has each frame's prepared readings by its number."""

    def __init__(
        self,
        problem: ElectrodeFit,
        sigmas: Sequence[float],
        names: Sequence[str],
        unit: str,
        frames: Mapping[int, np.ndarray | None],
    ) -> None:
        super().__init__(sigmas, penalty_in_objective=True, may_be_empty=True)
        self._problem, self._names, self._unit = problem, names, unit
        self._to_si = conductivity_to_si(unit, problem.electrodes.mesh.geometric_dimension)
        self._frame, self._begun = next(iter(frames)), False
        self._differences = Differences(frame_of(problem).imager, list(frames.values()))
        self._centres = problem.electrodes.centres()
        self._objects: list[list[float]] = []
        self._errors: list[Errors] = []
        self._frames: list[dict[str, Any]] = []  # the last one's shares, once they are known
        self._background = problem.background

    def findings(self, phases: Envelope) -> dict[str, Any]:
        problem, assessment = self._problem, assessment_of(self._problem, phases)
        self._objects = [finding.row() for finding in assessment.objects]
        self._errors, shares = uncertainty(frame_of(problem), phases)
        self._frames = [{"frame": self._frame} | _of_shares(phases, shares)]
        self._background = assessment.background
        labels = [row[0] for row in self._objects]
        return {
            "objects": [labels.count(phase) for phase in range(1, len(phases))],
            "conductivities": (self._to_si * problem.conductivities(phases)).tolist(),
            "explained_percent": 100 * assessment.explained,
            "smooth_explained_percent": 100 * assessment.explained_smoothly,
            "misfit_percent": 100 * assessment.misfit,
            "drift": assessment.drift,
            "empty_reference": None
            if frame_of(problem).instrument.absolute
            else not frame_of(problem).instrument.model_error,
            "calibration_misfit_percent": 100 * problem.reference_misfit,
            "blind_percent": 100 * assessment.visibility.share(SMALL),
        }

    def sentences(self, summary: dict[str, Any]) -> list[str]:
        counts = (f"{count} {name}" for count, name in zip(summary["objects"], self._names[1:]))
        listed = [
            self._described(row, errors)
            for row, errors in zip(self._objects[:MOST_LISTED], self._errors)
        ]
        if (more := len(self._objects) - len(listed)) > 0:
            listed.append(f"  and {more} more, which are in {OBJECTS}")
        lines = [
            f"Objects: {', '.join(counts)}",
            *listed,
            f"They explain {summary['explained_percent']:.1f} % of the change; the readings are "
            f"fitted to {summary['misfit_percent']:.2f} %.",
        ]
        lines += described_layers(share_rows(self._frames, self._names))
        if listed:
            siemens = "S/m" if self._centres.shape[1] == 3 else "S (S/m times the depth)"
            finest = min(filter(None, (each.conductivity for each in self._errors)), default=0)
            lines.append(
                f"Lengths are in {self._unit}, and conductivities in {siemens}. The background has "
                f"{to_error(self._to_si * self._background, self._to_si * finest)}."
            )
        if listed and frame_of(self._problem).instrument.is_deep:
            lines.append(
                "The body seems much deeper than its electrodes are high. An object that does not "
                "reach through the depth may be off by far more than its errors."
            )
        if abs(drift := 100 * (summary["drift"] - 1)) >= 0.5:
            lines.append(f"The conductivity as a whole has drifted by {drift:+.1f} %.")
        if (blind := summary["blind_percent"]) >= 1:
            lines.append(f"A small object could hide in {blind:.0f} % of the domain.")
        return lines

    def follow(self, folder: Path, phases: Envelope) -> None:
        if not self._begun:
            self._differences.write(folder)
        self._begun = True

    def write(self, folder: Path, phases: Envelope, raster: Raster) -> list[Panel]:
        problem, assessment = self._problem, assessment_of(self._problem, phases)
        self._write_objects(folder, phases)
        on_rank(phases.mesh.comm, partial(write_readings, folder, self._frame, assessment))
        drawn = error_panels(phases, self._errors)
        drawn += write_image(folder, relaxed_image(problem), self._to_si * assessment.background)
        drawn.append(self._differences.panel(assessment.target.data))
        if phases.mesh.geometric_dimension == 2:
            picture = Picture.of(stack_of(phases))
            drawn.append(partial(panels.draw_blind_spots, assessment.visibility, picture, raster))
        return [*drawn, partial(panels.draw_readings, assessment)]

    def rows(self, phases: Envelope, names: Sequence[str]) -> list[Row]:
        return share_rows(self._frames, names) or super().rows(phases, names)

    def labels(self, labels: np.ndarray) -> np.ndarray:
        """Outside is 0, as in the Kuopio challenge's images."""
        return np.maximum(labels, 0)

    def draw(self, axes: Any, picture: Picture, title: str) -> None:
        picture.draw(axes)
        axes.set_title(title, pad=16)
        panels.draw_electrodes(axes, self._centres, picture)

    def _described(self, row: list[float], errors: Errors) -> str:
        phase, *centre, size, sigma = row
        error = max(errors.centre)  # which is 0 for a known structure
        place = written(centre, error or size ** (1 / len(centre)) / 10, least=3)
        text = (
            f"  {self._names[int(phase)]} at {place}{_give_or_take(error)}: "
            f"size {_with_error(size, errors.size)}, "
            f"conductivity {_with_error(self._to_si * sigma, self._to_si * errors.conductivity)}"
        )
        # A faint contrast would be lost in the digits.
        if abs(change := 100 * (sigma / self._background - 1)) < 30:
            percent = to_error(change, 100 * errors.conductivity / self._background, least=2)
            text += f" ({'+' * (change > 0)}{percent} %)"
        return text + "; the data barely support it" * errors.doubtful

    def _write_objects(self, folder: Path, phases: Envelope) -> None:
        errors = [each.row() for each in self._errors]
        frame = {"frame": self._frame, "objects": self._objects, "errors": errors}
        self._list(folder, phases, [frame])

    def _list(self, folder: Path, phases: Envelope, frames: list, append: bool = False) -> None:
        dim = self._centres.shape[1]
        on_rank(phases.mesh.comm, partial(write_objects, folder, frames, dim, self._to_si, append))


class SeriesReport(TankReport):
    """All else describes the last frame."""

    def __init__(
        self,
        series: Series,
        sigmas: Sequence[float],
        names: Sequence[str],
        unit: str,
        frames: Mapping[int, np.ndarray | None],
    ) -> None:
        super().__init__(series.problem, sigmas, names, unit, frames)
        self._series = series

    def findings(self, phases: Envelope) -> dict[str, Any]:
        self._problem, keys = self._series.problem, ("frame", "explained_percent", "drift")
        frames = [{key: frame.get(key) for key in keys} for frame in self._series.fitted]
        self._frame = frames[-1]["frame"] if frames else self._frame
        return super().findings(phases) | {"frames": frames}

    def sentences(self, summary: dict[str, Any]) -> list[str]:
        if not summary["frames"]:
            return []
        lead = f"{len(summary['frames'])} frames are listed in {OBJECTS} and {PHASE_TABLE}."
        first, *others = super().sentences(summary)
        return [f"{lead} The last has these objects: {first.partition(': ')[2]}", *others]

    def follow(self, folder: Path, phases: Envelope) -> None:
        done = self._series.findings
        labels = self.labels(stack_of(phases).label_image())

        def save() -> None:
            (folder / FRAMES).mkdir(exist_ok=True)
            with replacing(_labels_file(folder, done[-1])) as draft:
                np.save(draft, labels)

        is_fitted = done and not done[-1].get("unusable")
        if is_fitted and "errors" not in done[-1]:  # the checkpoint keeps them with the frame
            errors, shares = uncertainty(frame_of(self._series.problem), phases)
            done[-1] |= {"errors": [each.row() for each in errors]} | _of_shares(phases, shares)
        if is_fitted:
            on_rank(phases.mesh.comm, save)
        # After a resume, the list may hold frames that the checkpoint did not.
        self._list(folder, phases, done[-1:] if self._begun else done, append=self._begun)
        super().follow(folder, phases)

    def write(self, folder: Path, phases: Envelope, raster: Raster) -> list[Panel]:
        paths = [_labels_file(folder, frame) for frame in self._series.fitted]
        frames = (np.load(path) for path in paths if path == paths[-1] or path.exists())
        on_rank(
            phases.mesh.comm, lambda: write_animation(folder / ANIMATION, frames, raster.inside)
        )
        if lacking := sum("shares" not in frame for frame in self._series.fitted):
            warn(
                f"{PHASE_TABLE} lacks the first {lacking} frames, which an earlier release fitted."
            )
        if rows := share_rows(self._series.findings, self._names):
            on_rank(phases.mesh.comm, partial(write_shares, folder, rows))
        return super().write(folder, phases, raster)

    def rows(self, phases: Envelope, names: Sequence[str]) -> list[Row]:
        return share_rows(self._series.findings, names) or super().rows(phases, names)

    def _write_objects(self, folder: Path, phases: Envelope) -> None:
        self._list(folder, phases, self._series.findings)


def conductivity_to_si(unit: str, dim: int) -> float:
    """In 2D the unit of length drops out: what the model knows is conductivity × depth."""
    return UNITS["length"][unit] ** (2 - dim)


def _of_shares(phases: Envelope, shares: Sequence[Share]) -> dict[str, Any]:
    """As a checkpoint can hold them."""
    rows = [[error, [list(heights) for heights in layers]] for error, layers in shares]
    return {"volumes": phases.volumes().tolist(), "shares": rows}


def _with_error(value: float, error: float) -> str:
    return to_error(value, error) + _give_or_take(error)


def _give_or_take(error: float) -> str:
    return f" ± {float(f'{error:.2g}'):g}" if error else ""


def _labels_file(folder: Path, frame: dict[str, Any]) -> Path:
    return folder / FRAMES / f"{frame['frame']:06d}.npy"
