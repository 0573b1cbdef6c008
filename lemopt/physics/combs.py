"""The guidance for a design whose cut cells mix arithmetically."""

from lemopt.core.simplices import Simplices

COMB_COST = 0.2  # of the energy, for as much interface as fills every cell
PIECE_COST = 0.3  # a speck stiffens all the cells that it touches, and would seem to pay


def comb_weight(grid: Simplices, energy: float) -> float:
    """Cut cells carry more than their sharp parts, so combs of them pay if length is free."""
    return COMB_COST * energy * grid.spacing / grid.volume
