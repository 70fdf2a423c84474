"""What the parts of one explicit stepper share."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fem_biotjkd.formulation.model import Model
from fem_biotjkd.stepping.explicit.coefficients import Units
from fem_biotjkd.stepping.explicit.numbering import Numbering
from fem_biotjkd.stepping.explicit.sweep import Sweep


@dataclass(frozen=True)
class Workspace:
    """What the groups and the seam of one stepper share.

    Attributes:
        arrays: The nodes' arrays and the sweep's work arrays, by name.
        lossless: Whether to leave out drag, damping and the layer.
        at_rim, arrivals: For each owned cell: whether it touches another rank, and its `Front.arrivals`.
    """

    model: Model
    sweep: type[Sweep]
    numbering: Numbering
    units: Units
    arrays: Mapping[str, np.ndarray]
    lossless: bool
    at_rim: np.ndarray
    arrivals: np.ndarray

    def cell_numbers(self, field: str, cells: np.ndarray) -> np.ndarray:
        """Where a continuous field's array holds the nodes of cells, in the grid's order."""
        nodes = self.model.grid.cell_nodes[cells]
        if field == "p":
            return self.numbering.of_pressures(self.model.medium.pressure_indices(cells, nodes))
        return self.numbering.numbers[nodes]
