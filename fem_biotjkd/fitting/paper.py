"""The five materials of Ou and Woerdeman, and the band of their tables."""

import math
from types import MappingProxyType

from fem_biotjkd.fitting.jkd import JKD


def _material(density: float, porosity: float, tortuosity: float, permeability: float, length: float) -> JKD:
    return JKD(
        fluid_density=density,
        porosity=porosity,
        tortuosity=tortuosity,
        permeability=permeability,
        viscosity=1e-3,
        viscous_length=length,
    )


PAPER_MATERIALS = MappingProxyType(
    {
        "S1": _material(1000, 0.8, 1.1, 3e-8, 2.454e-5),  # cancellous bone
        "S2": _material(1040, 0.2, 3.6, 1e-13, 3.79e-6),  # epoxy-glass
        "S3": _material(1040, 0.2, 2.0, 6e-13, 6.93e-6),  # epoxy-glass
        "S4": _material(1040, 0.2, 2.0, 6e-13, 2.19e-7),  # sandstone
        "S5": _material(1040, 0.2, 3.6, 1e-13, 1.2e-7),  # sandstone
    }
)

# In Hz. The tables follow from ω = 1e-2 to 2e6 rad/s, not from the band that the text states.
PAPER_BAND = (1e-2 / (2 * math.pi), 2e6 / (2 * math.pi))
