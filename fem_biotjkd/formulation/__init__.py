"""The discrete model: spaces, regions, boundaries, sources and the UFL form."""

from mpi4py import MPI  # noqa: F401  Loads the MPI library before DOLFINx needs it.
