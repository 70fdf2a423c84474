"""Meshes, receivers, traces, snapshots and checkpoints.

Import from the submodules. Nothing is imported here, so that `traces` loads without DOLFINx or MPI.
"""
