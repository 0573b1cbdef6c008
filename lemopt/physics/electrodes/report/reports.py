"""What the outputs say and show about a tank."""

import csv
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lemopt.core.parallel import on_rank
from lemopt.core.raster import Raster
from lemopt.envelope import Envelope, stack_of
from lemopt.formats.atomic import replacing
from lemopt.physics.electrodes.fit.misfit import ElectrodeFit, compared, relaxed_image, visibility
from lemopt.physics.electrodes.fit.objects import object_rows
from lemopt.physics.electrodes.fit.series import Series
from lemopt.physics.electrodes.fit.visibility import SMALL
from lemopt.physics.electrodes.report import panels
from lemopt.physics.relaxed_picture import write_image
from lemopt.rendering import Picture
from lemopt.results.folder import ANIMATION, FRAMES, OBJECTS
from lemopt.results.plots import Panel, write_animation
from lemopt.results.summary import Report

MOST_LISTED = 12  # objects, in what the command prints


class TankReport(Report):
    def __init__(
        self,
        problem: ElectrodeFit,
        sigmas: Sequence[float],
        names: Sequence[str],
        to_si: float,
        frame: int = 0,
    ) -> None:
        super().__init__(sigmas, penalty_in_objective=True, may_be_empty=True)
        self._problem, self._names, self._to_si, self._frame = problem, names, to_si, frame
        self._centres = problem.electrodes.centres()
        self._objects: list[list[float]] = []

    def findings(self, phases: Envelope) -> dict[str, Any]:
        problem = self._problem
        self._objects = object_rows(phases, problem.conductivities(phases))
        labels = [row[0] for row in self._objects]
        return {
            "objects": [labels.count(phase) for phase in range(1, len(phases))],
            "conductivities": (self._to_si * problem.conductivities(phases)).tolist(),
            "explained_percent": 100 * problem.explained(phases),
            "misfit_percent": 100 * problem.misfit(phases),
            "calibration_misfit_percent": 100 * problem.reference_misfit,
            "blind_percent": 100 * visibility(problem, phases).share(SMALL),
        }

    def sentences(self, summary: dict[str, Any]) -> list[str]:
        counts = (f"{count} {name}" for count, name in zip(summary["objects"], self._names[1:]))
        listed = [
            f"  {self._names[int(phase)]} at ({', '.join(f'{x:.3g}' for x in centre)}): size "
            f"{size:.3g}, conductivity {self._to_si * sigma:.3g}"
            for phase, *centre, size, sigma in self._objects[:MOST_LISTED]
        ]
        lines = [
            f"Objects: {', '.join(counts)}",
            *listed,
            f"They explain {summary['explained_percent']:.1f} % of the change; the readings are "
            f"fitted to {summary['misfit_percent']:.2f} %.",
        ]
        if (blind := summary["blind_percent"]) >= 1:
            lines.append(f"A small object could hide in {blind:.0f} % of the tank.")
        return lines

    def write(self, folder: Path, phases: Envelope, raster: Raster) -> list[Panel]:
        problem = self._problem
        self._write_objects(folder, phases)
        drawn = write_image(folder, relaxed_image(problem), self._to_si * problem.background)
        if phases.mesh.geometric_dimension == 2:
            picture, seen = Picture.of(stack_of(phases)), visibility(problem, phases)
            drawn.append(partial(panels.draw_blind_spots, seen, picture, raster))
        return [*drawn, partial(panels.draw_readings, compared(problem, phases))]

    def labels(self, labels: np.ndarray) -> np.ndarray:
        """Outside is 0, as in the Kuopio challenge's images."""
        return np.maximum(labels, 0)

    def draw(self, axes: Any, picture: Picture, title: str) -> None:
        picture.draw(axes)
        axes.set_title(title, pad=16)
        panels.draw_electrodes(axes, self._centres, picture)

    def _write_objects(self, folder: Path, phases: Envelope) -> None:
        self._list(folder, phases, [{"frame": self._frame, "objects": self._objects}])

    def _list(self, folder: Path, phases: Envelope, frames: list, append: bool = False) -> None:
        header = ["frame", "phase", *"xyz"[: self._centres.shape[1]], "size", "conductivity"]
        rows = [
            [frame["frame"], phase, *(f"{x:.6g}" for x in (*numbers, self._to_si * sigma))]
            for frame in frames
            for phase, *numbers, sigma in frame["objects"]
        ]

        def write() -> None:
            target = nullcontext(folder / OBJECTS) if append else replacing(folder / OBJECTS)
            with target as path, path.open("a" if append else "w", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(rows if append else [header, *rows])

        on_rank(phases.mesh.comm, write)


class SeriesReport(TankReport):
    """All else describes the last frame."""

    def __init__(
        self, series: Series, sigmas: Sequence[float], names: Sequence[str], to_si: float
    ) -> None:
        super().__init__(series.problem, sigmas, names, to_si)
        self._series, self._begun = series, False

    def findings(self, phases: Envelope) -> dict[str, Any]:
        self._problem, keys = self._series.problem, ("frame", "explained_percent")
        frames = [{key: frame[key] for key in keys} for frame in self._series.findings]
        return super().findings(phases) | {"frames": frames}

    def sentences(self, summary: dict[str, Any]) -> list[str]:
        if not summary["frames"]:
            return []
        lead = f"{len(summary['frames'])} frames are listed in {OBJECTS}. The last has"
        first, *others = super().sentences(summary)
        return [f"{lead} these objects: {first.partition(': ')[2]}", *others]

    def follow(self, folder: Path, phases: Envelope) -> None:
        done = self._series.findings
        labels = self.labels(stack_of(phases).grid.shared(Raster).labels(stack_of(phases).values))

        def save() -> None:
            (folder / FRAMES).mkdir(exist_ok=True)
            with replacing(_labels_file(folder, done[-1])) as draft:
                np.save(draft, labels)

        if done:
            on_rank(phases.mesh.comm, save)
        # After a resume, the list may hold frames that the checkpoint did not.
        self._list(folder, phases, done[-1:] if self._begun else done, append=self._begun)
        self._begun = True

    def write(self, folder: Path, phases: Envelope, raster: Raster) -> list[Panel]:
        paths = [_labels_file(folder, frame) for frame in self._series.findings]
        frames = (np.load(path) for path in paths if path == paths[-1] or path.exists())
        on_rank(
            phases.mesh.comm, lambda: write_animation(folder / ANIMATION, frames, raster.inside)
        )
        return super().write(folder, phases, raster)

    def _write_objects(self, folder: Path, phases: Envelope) -> None:
        self._list(folder, phases, self._series.findings)


def _labels_file(folder: Path, frame: dict[str, Any]) -> Path:
    return folder / FRAMES / f"{frame['frame']:06d}.npy"
