"""A problem: a mesh, its materials, its boundaries and its sources."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from fem_biotjkd.errors import InputError
from fem_biotjkd.formulation.boundaries import Absorbing, Boundary, assign_boundaries, gather_sides
from fem_biotjkd.formulation.constraints import create_constraints
from fem_biotjkd.formulation.facets import Facets, sides_of
from fem_biotjkd.formulation.grid import Grid
from fem_biotjkd.formulation.impedance import create_absorbing
from fem_biotjkd.formulation.layer import create_layer
from fem_biotjkd.formulation.loads import FormLoad, create_surface_loads
from fem_biotjkd.formulation.medium import FitSettings, Medium, Selector, assign_cells
from fem_biotjkd.formulation.point_loads import PointLoads
from fem_biotjkd.formulation.points import PointLocator
from fem_biotjkd.formulation.sources import FieldLoad, Source
from fem_biotjkd.materials import Material
from fem_biotjkd.parallel import collective_errors
from fem_biotjkd.wavelets import source_band, spectrum


class Model:
    """The augmented Biot-JKD equations on a mesh, discrete in space. Creating one is collective.

    Args:
        mesh: Hexahedra or tetrahedra, in m, on any communicator.
        materials: By name. A value that varies has one row for each local cell of the mesh.
        regions: The cells of each material: a tag, a name in `tag_names`, a `Box`, or a function that
            marks cell centres given as shape (3, n). One material may have none, and fills the rest.
        degree: Of all fields; by default 4 on hexahedra and 2 on tetrahedra.
        boundaries: Conditions by tag, by name in `tag_names`, by face of the bounding box ("xmin" to
            "zmax"), or "default". A kind that takes no values may be given by name. Otherwise free.
        sources: The same on every rank.
        cell_tags, facet_tags: The mesh's groups.
        tag_names: (dimension, tag) for each name of a group.
        band: Of the fits, in Hz; by default where the wavelets' spectra exceed 1% of their peaks.
        tolerance: Of the fits; by default as in `fitting.fit`.
        poles: The number of poles to fit, in place of `tolerance`.
        duration: How long to sample a wavelet that is a plain function for its spectrum, in s.

    Attributes:
        nodes: The scalar continuous Lagrange space of p and of each component of u and v.
        frequency: Where the wavelets peak, or else the middle of the band, in Hz; None with neither.
        interface: The solid sides of facets between a solid and a fluid, shape (n, 2).
    """

    def __init__(
        self,
        mesh: Mesh,
        materials: Mapping[str, Material],
        *,
        regions: Mapping[str, Selector] | None = None,
        degree: int | None = None,
        boundaries: Mapping[str | int, Boundary | str] | None = None,
        sources: Sequence[Source] = (),
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        tag_names: Mapping[str, tuple[int, int]] | None = None,
        band: tuple[float, float] | None = None,
        tolerance: float | None = None,
        poles: int | None = None,
        duration: float | None = None,
    ) -> None:
        if not materials or not all(isinstance(material, Material) for material in materials.values()):
            raise InputError("materials: give a Poroelastic, Elastic or Fluid for each of one or more names")
        self.mesh, self.comm = mesh, mesh.comm
        self.boundaries, self.sources, self.duration = dict(boundaries or {}), tuple(sources), duration
        self.grid = Grid(mesh, degree)
        self.degree, self.nodes = self.grid.degree, self.grid.space
        self.facets = Facets(self.grid, facet_tags, tag_names or {})
        self.patches = assign_boundaries(self.facets, self.boundaries)
        region_of = assign_cells(self.grid, list(materials), regions or {}, cell_tags, tag_names or {})

        driven = [*self.sources, *(patch.condition for patch in self.patches)]
        self.wavelets: list[Callable[[float], float]] = [
            one.wavelet for one in driven if hasattr(one, "wavelet")
        ]
        self.band, self.frequency = band, None if band is None else float(np.sqrt(band[0] * band[1]))
        if self.wavelets:
            with collective_errors(self.comm):
                self.band = band or source_band(self.wavelets, duration)
                peaks = [spectrum(wavelet, duration).peak for wavelet in self.wavelets]
                self.frequency = float(np.exp(np.mean(np.log(peaks))))

        self.medium = medium = Medium(
            self.grid, materials, region_of, FitSettings(self.band, tolerance, poles)
        )
        self.regions, self.max_poles = medium.regions, medium.max_poles
        self.interface = sides_of((self.facets.count_cells(medium.fluid) > 0) & medium.solid[:, None])
        self.constraints = create_constraints(self.facets, medium, self.patches)
        absorbing = gather_sides(self.patches, lambda condition: isinstance(condition, Absorbing))
        self.absorbing = create_absorbing(self.facets, medium, absorbing, self.frequency)
        self.layer = create_layer(self.facets, medium, self.patches, self.frequency)

        self.loads = create_surface_loads(self.facets, medium, self.patches)
        localised = [source for source in self.sources if not isinstance(source, FieldLoad)]
        if localised and self.frequency:
            self.loads += PointLoads(self.grid, medium, self.locator, self.layer).create(
                localised, self.frequency
            )
        self.field_loads = [
            FormLoad(self.facets, medium, one) for one in self.sources if isinstance(one, FieldLoad)
        ]

    @cached_property
    def locator(self) -> PointLocator:
        """Finds points in the mesh."""
        return PointLocator(self.grid)
