"""Waves in porous media: the Biot-JKD equations in 3D, on DOLFINx.

The public API is the names in `__init__.pyi`, and the packages `fitting`, `materials` and `analytic`.
A name is imported on first use, so that those three packages need neither DOLFINx nor MPI.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
