"""The guidance for a design whose cut cells mix the materials arithmetically.

Such a cell carries more than its sharp parts would. Features thinner than a cell therefore lower
the objective on the fixed mesh, though not that of the real part, unless they are penalized.
"""

from lemopt.core.simplices import Simplices

# The share of the energy that an interface through every cell costs. With less the outlines turn
# ragged, and with more the thin members that are real are lost.
INTERFACE_COST = 0.2
# The cost of a separate piece, in interfaces as long as the domain. It removes specks early, which
# saves about a fifth of the solves. It also closes small true holes, which loses up to 1 %.
PIECE_COST = 0.3


def design_perimeter_weight(grid: Simplices, energy: float) -> float:
    return INTERFACE_COST * energy * grid.spacing / grid.volume
