"""The matrix of (v, p) that is left after elimination, and its solver."""

import warnings
from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from fem_biotjkd.errors import BiotJKDWarning, RunError
from fem_biotjkd.formulation.grid import determinant
from fem_biotjkd.formulation.impedance import fastest_speeds
from fem_biotjkd.formulation.model import Model
from fem_biotjkd.stepping.implicit.nodal import Constraints, Entries, Nodes
from fem_biotjkd.stepping.implicit.options import Options

TOLERANCE = 1e-8
# Node spacings that the fastest wave crosses in a step, above which a factorisation is the default.
_DIRECT_COURANT = 40.0
_MOST_DIRECT_UNKNOWNS = 200_000  # The factors of a cube then take some 5 GB.
# A first guess from the span of the last solutions saves most iterations where waves are smooth in time.
_FIRST_GUESS = {"ksp_guess_type": "pod", "ksp_guess_pod_size": 6}
_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}  # With 60% of room for pivoting.


class ReducedMatrix:
    """Builds the matrix from entries, scaled, with the identity in constrained directions. Collective."""

    def __init__(self, model: Model, nodes: Nodes, constraints: Constraints, options: Options) -> None:
        self._comm, self._nodes, self._constraints = model.comm, nodes, constraints
        self._size = nodes.vp.stop
        first = model.comm.scan(self._size) - self._size
        self._indices = (
            nodes.fill_ghosts(nodes.unpack(first + 1.0 + np.arange(self._size))).astype(PETSc.IntType) - 1
        )
        self._slots = np.full(nodes.count, -1, dtype=np.int32)
        self._slots[constraints.nodes] = np.arange(constraints.nodes.size)
        widths = set().union(*model.comm.allgather(set(np.unique(nodes.present.sum(axis=1)).tolist())))
        self._block_size = widths.pop() if len(widths) == 1 else 1
        # Most couplings within a hexahedron vanish, and only single entries can be left out.
        blocked = self._block_size > 1 and not model.grid.is_hexahedral
        self._type = options.get("mat_type") or ("baij" if blocked else "aij")
        self._lengths = self._row_lengths(model)

    def assemble(self, entries: Iterable[Entries], scales: np.ndarray) -> PETSc.Mat:
        """The sum of entries, with rows and columns divided by the nodal array `scales`."""
        matrix = PETSc.Mat().create(self._comm)
        matrix.setSizes(((self._size, None),) * 2, bsize=self._block_size)
        matrix.setType(self._type)
        stride = self._block_size if "baij" in self._type else 1
        matrix.setPreallocationNNZ([lengths[::stride] // stride for lengths in self._lengths])
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if stride == 1:
            matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        for rows, columns, test, trial, given in entries:
            values = given / scales[rows, test][..., None, None] / scales[columns, trial][:, None, None]
            self._project(values, rows, test)
            self._project(values.transpose(0, 3, 4, 1, 2), columns, trial)
            if stride == 1:
                values[abs(values) < 1e-15] = 0.0  # Round-off: the diagonal is 1 or more.
            self._add(matrix, Entries(rows, columns, test, trial, values))
        owned = self._constraints.nodes < self._nodes.owned
        nodes, fixed = self._constraints.nodes[owned, None], np.eye(4) - self._constraints.projectors[owned]
        self._add(matrix, Entries(nodes, nodes, slice(0, 4), slice(0, 4), fixed))
        matrix.assemble()
        return matrix

    def _add(self, matrix: PETSc.Mat, entries: Entries) -> None:
        if count := len(entries.rows):
            rows = self._indices[entries.rows, entries.test].reshape(count, -1)
            columns = self._indices[entries.columns, entries.trial].reshape(count, -1)
            matrix.setValuesRCV(
                rows, columns, np.ascontiguousarray(entries.values).reshape(count, -1), addv=True
            )

    def _project(self, values: np.ndarray, nodes: np.ndarray, part: slice) -> None:
        where = np.nonzero(self._slots[nodes] >= 0)
        projectors = self._constraints.projectors[self._slots[nodes[where]], part, part]
        values[where] = np.einsum("nij,njbk->nibk", projectors, values[where])

    def _row_lengths(self, model: Model) -> list[np.ndarray]:
        """Bounds on each row's entries in this rank's columns, and in those of others."""
        nodes, medium = self._nodes, model.medium
        is_owned = (np.arange(nodes.count) < nodes.owned)[:, None]
        counts = np.zeros((2, nodes.count, 4))
        for cells, part in ((medium.solid, slice(0, 4)), (medium.fluid, slice(3, 4))):
            cell_nodes = model.grid.cell_nodes[cells]
            starts = np.arange(len(cell_nodes) + 1) * cell_nodes.shape[1]
            ones = np.ones(cell_nodes.size, dtype=bool)
            incidence = sparse.csr_array((ones, cell_nodes.ravel(), starts), (len(cell_nodes), nodes.count))
            widths = nodes.present[:, part].sum(axis=1, keepdims=True)
            here, there = (incidence.T @ incidence @ (widths * np.hstack([is_owned, ~is_owned]))).T
            counts[:, :, part] += np.where(is_owned.T, [here, there], here + there)[:, :, None]
        limits = self._size, self._comm.allreduce(self._size) - self._size
        return [
            np.minimum(nodes.pack(nodes.sum_at_owners(count)), limit).astype(PETSc.IntType)
            for count, limit in zip(counts, limits, strict=True)
        ]


class ReducedSolver:
    """A KSP for that matrix. Its methods are collective.

    Unless the options name a KSP or PC type, it is GMRES with ILU on each rank for steps that follow
    waves, and LU for far longer steps on a mesh of moderate size, or where GMRES fails.
    """

    def __init__(self, model: Model, options: Options) -> None:
        self._options = options
        self._automatic = not (options.get("ksp_type") or options.get("pc_type"))
        self._longest_krylov_step = _DIRECT_COURANT * _crossing_time(model)
        self._krylov_failed = False
        self._direct: bool | None = None
        self._matrix: PETSc.Mat | None = None
        self.ksp = PETSc.KSP()

    def release(self) -> None:
        """Free the matrix and its factors."""
        if self._matrix is not None:
            self.ksp.reset()
            self._matrix.destroy()
            self._matrix = None

    def set_up(self, matrix: PETSc.Mat, shift: float) -> None:
        """Take the matrix at `shift` in 1/s."""
        self._matrix = matrix
        pays = 2 / shift > self._longest_krylov_step and matrix.getSize()[0] <= _MOST_DIRECT_UNKNOWNS
        self._factorise(direct=self._automatic and (pays or self._krylov_failed))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The owned part of the solution."""
        assert self._matrix is not None
        x, b = self._matrix.createVecs()
        try:
            b.array[:] = right
            size = b.norm(PETSc.NormType.N1)
            if not np.isfinite(size):
                raise RunError("a field or a load is not finite")
            if size == 0:
                return right
            b.array[:] /= size  # The tail of a wavelet would underflow in inner products.
            self.ksp.solve(b, x)
            if self.ksp.getConvergedReason() < 0 and self._automatic and not self._direct:
                message = "GMRES does not converge at this step; going on with a direct solver"
                warnings.warn(message, BiotJKDWarning, stacklevel=2)
                self._krylov_failed = True
                self._factorise(direct=True)
                self.ksp.solve(b, x)
            if (reason := self.ksp.getConvergedReason()) < 0:
                name = next(key for key, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
                other = "-pc_type bjacobi" if self.ksp.getPC().getType() == "lu" else "-pc_type lu"
                raise RunError(f"the linear solver failed ({name}); try a shorter step, or {other}")
            return size * x.array
        finally:
            x.destroy()
            b.destroy()

    def _factorise(self, *, direct: bool) -> None:
        assert self._matrix is not None
        exact = direct or self._options.get("pc_type") == "lu"
        factoriser = _MUMPS if PETSc.Sys.hasExternalPackage("mumps") else {}
        iterates = self._options.get("ksp_type") != "preonly"
        with self._options.applied(**(factoriser if exact else _FIRST_GUESS if iterates else {})):
            if direct != self._direct:
                self._direct, ksp = direct, self.ksp.create(self._matrix.comm)
                ksp.setOptionsPrefix(self._options.prefix)
                ksp.setTolerances(rtol=TOLERANCE, max_it=1000)
                ksp.setType("preonly" if exact else "gmres")
                ksp.getPC().setType("lu" if exact else "bjacobi")
                ksp.setOperators(self._matrix)
                ksp.setFromOptions()
            else:
                self.ksp.setOperators(self._matrix)
            self.ksp.setUp()
            self.ksp.getPC().setUpOnBlocks()


def _crossing_time(model: Model) -> float:
    """How long the fastest wave takes between two nodes, in s: the geometric mean over all cells."""
    grid = model.grid
    cells = np.arange(grid.cell_count)
    sizes = np.cbrt(abs(determinant(grid.jacobians(cells, grid.reference_centre)[:, 0])))
    logarithms = np.log(sizes / (grid.degree * fastest_speeds(model.medium, cells)))
    total, count = model.comm.allreduce(np.array([logarithms.sum(), logarithms.size]))
    return float(np.exp(total / count))
