"""What the kind of network means for a search, in either direction."""

from typing import NamedTuple

from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free
from mmimo_torch.power.problem import Problem


class Kind(NamedTuple):
    """Cells, or none.

    Attributes:
        normalization: of the precoders, as in its textbook.
    """

    normalization: str


CELLS = Kind("block")
CELL_FREE = Kind("mean")


def kind_of(problem: Problem, net: Network) -> Kind:
    """Refuses the options that this kind of network does not have."""
    if not is_cell_free(net):
        problem.refuse("is for cell-free networks, where several base stations serve a user", "lsfd", "distributed")
        return CELLS
    if problem.train_on == "deterministic":
        raise ValueError('A cell-free network has no deterministic SE. Set train_on to "monte-carlo".')
    return CELL_FREE
