"""The explicit and the implicit stepper, and the choice of step."""

from mpi4py import MPI  # noqa: F401  Loads the MPI library before PETSc needs it.
