"""Dynamic tortuosity as poles and residues. Needs neither DOLFINx nor MPI."""

from fem_biotjkd.fitting.jkd import JKD
from fem_biotjkd.fitting.limits import MAX_POLES
from fem_biotjkd.fitting.methods import fit, fit_error
from fem_biotjkd.fitting.pole_file import read_pole_file, write_pole_file
from fem_biotjkd.fitting.pole_set import PoleSet

__all__ = ["JKD", "MAX_POLES", "PoleSet", "fit", "fit_error", "read_pole_file", "write_pole_file"]
