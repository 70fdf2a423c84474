"""Which material fills which cell, and the poles of each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import MeshTags

from fem_biotjkd.errors import InputError
from fem_biotjkd.fitting import PoleSet, fit_cellwise, poles_needed
from fem_biotjkd.formulation.checks import check_fields
from fem_biotjkd.formulation.grid import Grid
from fem_biotjkd.formulation.groups import group_number
from fem_biotjkd.materials import Coefficients, Material, Poroelastic, fit_poles
from fem_biotjkd.parallel import collective_errors, on_root


@dataclass(frozen=True)
class Box:
    """The cells whose centres lie between the corners `min` and `max`, in m."""

    min: Sequence[float]
    max: Sequence[float]

    def __post_init__(self) -> None:
        check_fields(self, "min", "max")

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Which of the points, shape (3, n), are inside."""
        return ((self.min <= x.T) & (self.max >= x.T)).all(axis=1)


# A physical group, or a function of cell centres, shape (3, n), that marks cells.
Selector = int | str | Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class FitSettings:
    """The band in Hz, and either the error to reach or the number of poles to use."""

    band: tuple[float, float] | None
    tolerance: float | None
    poles: int | None


@dataclass(frozen=True)
class Region:
    """One material and this rank's cells of it. Arrays have one row, or one for each of `cells`.

    Attributes:
        pole_sets: The fit along each principal axis; None where it varies from cell to cell.
        pole_counts: Poles along each principal axis, the same on every rank.
        rates: λ_jk in 1/s, shape (rows, 3, most poles); 1 beyond an axis's own count.
        strengths: c_jk in kg/(m³ s), of the same shape; 0 beyond it.
    """

    name: str
    material: Material
    cells: np.ndarray
    coefficients: Coefficients
    pole_sets: tuple[PoleSet, ...] | None
    pole_counts: tuple[int, ...]
    rates: np.ndarray
    strengths: np.ndarray


class Medium:
    """The materials of all owned cells. Creating one is collective.

    Attributes:
        region_of: Each cell's index into `regions`.
        row_of: Each cell's row in its region's arrays.
        porous, fluid, solid, wet: Masks over cells. Solid cells have u and v, wet ones p and q.
    """

    def __init__(
        self, grid: Grid, materials: Mapping[str, Material], region_of: np.ndarray, fit: FitSettings
    ) -> None:
        self.region_of, self.row_of = region_of, np.zeros_like(region_of)
        self.regions: list[Region] = []
        cell_map = grid.mesh.topology.index_map(3)
        for index, (name, material) in enumerate(materials.items()):
            cells = np.flatnonzero(region_of == index).astype(np.int32)
            if material.cell_count is not None:
                with collective_errors(grid.comm):
                    if material.cell_count not in (grid.cell_count, grid.cell_count + cell_map.num_ghosts):
                        raise InputError(f"material {name!r}: give one row for each local cell of the mesh")
                    material = material.select(cells)
                self.row_of[cells] = np.arange(cells.size)
            try:
                self.regions.append(_create_region(grid.comm, name, material, cells, fit))
            except InputError as error:
                raise InputError(*(f"material {name!r}: {line}" for line in error.problems)) from None
        kinds = np.array([region.material.kind for region in self.regions])
        self.porous, self.fluid = (kinds == "poroelastic")[region_of], (kinds == "fluid")[region_of]
        self.solid, self.wet = ~self.fluid, self.porous | self.fluid
        self.max_poles = max(max(region.pole_counts) for region in self.regions)

    def values(self, name: str, cells: np.ndarray) -> np.ndarray:
        """A field of `Coefficients` in each of `cells`; or "rates" or "strengths", (n, 3, `max_poles`)."""
        memory = name in ("rates", "strengths")
        shape = (3, self.max_poles) if memory else getattr(self.regions[0].coefficients, name).shape[1:]
        found = np.full((len(cells), *shape), 1.0 if name == "rates" else 0.0)
        indices = self.region_of[cells]
        for index in np.unique(indices):
            region, here = self.regions[index], indices == index
            rows = self.row_of[cells[here]]
            if memory:
                found[here, :, : region.rates.shape[2]] = getattr(region, name)[rows]
            else:
                found[here] = getattr(region.coefficients, name)[rows]
        return found

    def representatives(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One cell for each row of material values among `cells`, and which of them each cell is like."""
        keys = self.row_of[cells].astype(np.int64) * len(self.regions) + self.region_of[cells]
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return cells[first], inverse


def assign_cells(
    grid: Grid,
    names: Sequence[str],
    regions: Mapping[str, Selector],
    tags: MeshTags | None,
    tag_names: Mapping[str, tuple[int, int]],
) -> np.ndarray:
    """Each owned cell's index into `names`. The one name without a region fills the rest. Collective."""
    fillers = [name for name in names if name not in regions]
    problems = [f"region {name!r} has no material of that name" for name in regions if name not in names]
    if len(fillers) > 1:
        problems.append(f"materials {', '.join(map(repr, fillers))} have no region; only one may omit it")
    region_of = np.full(grid.cell_count, -1, dtype=np.int32)
    with collective_errors(grid.comm):
        for index, name in enumerate(names):
            if name in regions:
                try:
                    cells = _select(grid, regions[name], tags, tag_names)
                except InputError as error:
                    problems.append(f"material {name!r}: {error}")
                    continue
                problems += [
                    f"the regions of materials {names[other]!r} and {name!r} overlap; separate them"
                    for other in np.unique(region_of[cells])
                    if other >= 0
                ]
                region_of[cells] = index
        if problems:
            raise InputError(*problems)
    if fillers:
        region_of[region_of < 0] = names.index(fillers[0])
    unfilled, *counts = grid.comm.allreduce(np.bincount(region_of + 1, minlength=len(names) + 1))
    problems = [
        f"material {name!r}: its region holds no cell; check the group, or the corners and their unit (m)"
        for name, count in zip(names, counts, strict=True)
        if not count and name in regions
    ]
    if unfilled:
        problems.append(f"{unfilled} cells have no material; omit the region of one material to fill them")
    if problems:
        raise InputError(*problems)
    return region_of


def _select(
    grid: Grid, selector: Selector, tags: MeshTags | None, tag_names: Mapping[str, tuple[int, int]]
) -> np.ndarray:
    if callable(selector):
        return np.flatnonzero(selector(grid.centres.T))
    number = group_number(selector, 3, tag_names)
    cells = np.empty(0, dtype=np.int32) if tags is None else tags.find(number)
    return cells[cells < grid.cell_count]


def _create_region(
    comm: MPI.Comm, name: str, material: Material, cells: np.ndarray, fit: FitSettings
) -> Region:
    coefficients = material.coefficients()
    pole_sets: tuple[PoleSet, ...] | None = None
    fits = [(np.empty((1, 0)), np.empty((1, 0)))] * 3
    if isinstance(material, Poroelastic):
        has_memory = comm.allreduce(bool(material.has_memory and cells.size), op=MPI.LOR)
        if material.poles is not None:
            pole_sets = tuple(material.poles)
        elif has_memory and fit.band is None:
            raise InputError("no wavelet sets the band of its fit; give band = [f1, f2] in Hz")
        elif material.cell_count is None and material.has_memory and fit.band is not None:
            band = fit.band
            pole_sets = on_root(
                comm, lambda: fit_poles(material, band, tolerance=fit.tolerance, poles=fit.poles)
            )
        elif has_memory:
            fits = [_fit_cells(comm, material, axis, fit) for axis in range(3)]
    if pole_sets is not None:
        fits = [(np.array([one.poles]), np.array([one.residues])) for one in pole_sets]
    counts = tuple(poles.shape[1] for poles, _ in fits)
    rates = np.ones((len(coefficients.density), 3, max(counts)))
    strengths = np.zeros_like(rates)
    for axis, (poles, residues) in enumerate(fits):
        rates[:, axis, : counts[axis]] = -poles
        strengths[:, axis, : counts[axis]] = coefficients.memory_scale[:, None] * residues
    return Region(name, material, cells, coefficients, pole_sets, counts, rates, strengths)


def _fit_cells(
    comm: MPI.Comm, material: Poroelastic, axis: int, fit: FitSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Poles and residues of each cell, as many as the hardest cell on any rank needs."""
    assert fit.band is not None
    with collective_errors(comm):
        jkd = material.jkd(axis)
        needed = poles_needed(jkd, fit.band, fit.tolerance) if fit.poles is None else fit.poles
    count = comm.allreduce(needed, op=MPI.MAX)
    with collective_errors(comm):
        poles, residues, _ = fit_cellwise(jkd, fit.band, count)
    return poles, residues
