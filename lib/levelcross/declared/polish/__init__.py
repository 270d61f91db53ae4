"""Ten digits for a few job sizes on a fine lattice, where a mode stands still.

Each atom then makes a jump in a density, and there are more than a mesh can have edges. But on a grid with a cell for
each step of the lattice, every job goes from a node straight to another node. Following all mass through one more
event there is cheap, and mends what is rough in an error. What is left is smooth, and the mesh corrects that. The two
take turns until nothing changes: it is the two-grid method.

===============  ===========================================================================
`grid`           the fine cells, and whether a queue can have them
`sweeps`         one more event, on the grid
`cycles`         the turns of grid and mesh, and the result
===============  ===========================================================================
"""

from levelcross.declared.polish.cycles import Polished, polished
from levelcross.declared.polish.grid import Spacing

__all__ = ["Polished", "Spacing", "polished"]
