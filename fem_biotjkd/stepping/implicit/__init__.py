"""Stock PETSc time steppers on the weak form, with every cell-local field eliminated exactly."""

from mpi4py import MPI  # noqa: F401  Loads the MPI library before PETSc needs it.

from fem_biotjkd.stepping.implicit.schemes import SCHEMES, Scheme, check_scheme
from fem_biotjkd.stepping.implicit.stepper import ImplicitStepper

__all__ = ["SCHEMES", "ImplicitStepper", "Scheme", "check_scheme"]
