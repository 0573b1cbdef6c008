"""What the built-in designs share."""

from lemopt.envelope import Envelope, stack_of
from lemopt.problems.base import Problem, overrides
from lemopt.problems.guidance import Guidance
from lemopt.problems.sharp import mean_slope, mixing_weight


class Design(Problem):
    def perimeter_weight(self, phases: Envelope) -> float:
        """Give the weight of a Perimeter that keeps LBFGS from making the outline ragged.

        Parameters
        ----------
        phases
            Phases with an interface, near which the weight is to hold.

        Returns
        -------
        float
            A unit of interface then costs what moving it by a fifth of a cell would gain.
        """
        return mixing_weight(stack_of(phases).grid, mean_slope(self, phases))

    def guidance(self, phases: Envelope) -> Guidance:
        # Multilevel gives any design that weight by itself, so only a subclass's is passed on.
        return super().guidance(phases) if overrides(self, Design.perimeter_weight) else Guidance()
