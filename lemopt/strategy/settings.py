"""The numbers that both recipes use. Each recipe's own record adds to them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """A window is the number of iterations over which the optimizer judges its progress.

    The unit of gains is the cost of an interface as long as the domain.
    """

    approach: int = 5  # iterations in which a start comes within the constraints
    memory: int = 50  # steps that L-BFGS keeps
    too_thin: float = 0.5  # a start that lacks this share of a least thickness is sought afresh

    # A mesh is done when a window gains less than this. If interfaces cost nothing, the second
    # number applies, relative to the objective.
    least_progress: float = 0.02
    plain_tolerance: float = 1e-6
    # A mesh n times finer than the coarsest gets step_budget / n³ steps, within the two limits.
    step_budget: int = 240
    fewest_steps: int = 6
    most_steps: tuple[int, int] = (150, 100)  # in 2D and 3D
    # The cost of interfaces is lowered once its estimate has fallen to this share. Each change
    # restarts the test of convergence, so with a share near 1 no run would end.
    weight_drop: float = 0.8

    review_windows: int = 2  # between two searches for a move that gains at once
    # A move must gain this, or moves go back and forth. If interfaces cost nothing, the second
    # number applies, relative to the objective.
    least_gain: float = 0.1
    least_relative_gain: float = 1e-3
    speck: float = 0.01  # of the domain; on finer meshes only smaller pieces are tried out

    check_interval: int = 5  # steps between two checks of the sharp value or the least thickness
    # The weight of a missing thickness, in slopes of the objective. It starts low, so that thin
    # members can vanish, and rises by the factor at each check that fails.
    first_firmness: float = 1.0
    firmer: float = 3.0
    most_firmness: float = 1e4
    resolution_firmness: float = 3.0  # the same for Guidance.resolution, which never rises
