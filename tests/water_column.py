"""A plane pulse that a piston sends along a column of water, for which all is known."""

from mpi4py import MPI

from sample_media import WATER

import fem_biotjkd as bj

PULSE, LENGTH, SPEED = bj.Ricker(1e6, 1.5e-6), 0.024, 1500.0
PRESSURE = 1500.0  # Pa: density × speed × the piston's 1 mm/s.


def column(comm=MPI.COMM_SELF, wavelet=PULSE, cells=60):
    mesh = bj.create_box(comm, (LENGTH, 4e-4, 4e-4), (cells, 1, 1)).mesh
    piston = bj.Piston(amplitude=1e-3, wavelet=wavelet)
    return bj.Model(
        mesh, {"water": WATER}, boundaries={"default": "slip", "xmin": piston, "xmax": "absorbing"}
    )
