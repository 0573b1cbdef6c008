"""What the outputs say and show about a tank."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lemopt.envelope import Envelope, stack_of
from lemopt.io.plots import Picture
from lemopt.io.results import Report
from lemopt.motion.topology import components
from lemopt.physics.electrodes.fit import ElectrodeFit


class TankReport(Report):
    def __init__(
        self, problem: ElectrodeFit, sigmas: Sequence[float], names: Sequence[str], to_si: float
    ) -> None:
        super().__init__(sigmas, penalty_in_objective=True)
        self._problem, self._names, self._to_si = problem, names, to_si
        self._centres = problem.electrodes.centres()

    def findings(self, phases: Envelope) -> dict[str, Any]:
        problem, labels = self._problem, [piece.phase for piece in components(stack_of(phases))]
        return {
            "objects": [labels.count(phase) for phase in range(1, len(phases))],
            "conductivities": (self._to_si * problem.conductivities(phases)).tolist(),
            "explained_percent": 100 * problem.explained(phases),
            "misfit_percent": 100 * problem.misfit(phases),
            "calibration_misfit_percent": 100 * problem.reference_misfit,
        }

    def sentences(self, summary: dict[str, Any]) -> list[str]:
        counts = (f"{count} {name}" for count, name in zip(summary["objects"], self._names[1:]))
        return [
            f"Objects: {', '.join(counts)}",
            f"They explain {summary['explained_percent']:.1f} % of the change; the readings are "
            f"fitted to {summary['misfit_percent']:.2f} %.",
        ]

    def labels(self, labels: np.ndarray) -> np.ndarray:
        """Outside is 0, as in the Kuopio challenge's images."""
        return np.maximum(labels, 0)

    def draw(self, axes: Any, picture: Picture, title: str) -> None:
        picture.draw(axes)
        axes.set_title(title, pad=16)
        middle = picture.bounds.mean(axis=0)
        style = {"color": "#222", "markersize": 3, "clip_on": False}
        axes.plot(*self._centres.T, "o", scalex=False, scaley=False, **style)
        for number, point in enumerate(middle + 1.1 * (self._centres - middle), start=1):
            axes.text(*point, str(number), fontsize=7, ha="center", va="center")
