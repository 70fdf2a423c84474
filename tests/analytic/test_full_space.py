"""Sources in unbounded media: textbook formulas, reciprocity, and one method against the other."""

import dataclasses

import numpy as np
import pytest
from sample_media import PLASTIC, WATER, epoxy_glass, sandstone
from scipy.integrate import quad_vec
from scipy.special import erfc

from fem_biotjkd.analytic import full_space
from fem_biotjkd.errors import InputError
from fem_biotjkd.materials import Elastic
from fem_biotjkd.wavelets import Ricker, Step, ToneBurst

WAVELET = Ricker(2e5, 7.5e-6)
TIMES = np.linspace(0, 22e-6, 150)
OFFSET = np.array([4e-3, -3e-3, 5e-3])
DISTANCE = np.linalg.norm(OFFSET)
DIRECTION = np.array([0.6, 0.0, 0.8])
TENSOR = np.array([1.0, -0.4, 0.2, 0.7, -0.5, 0.3])
ARGUMENTS = {
    "force": dict(direction=DIRECTION),
    "fluid_force": dict(direction=DIRECTION),
    "injection": {},
    "moment": dict(tensor=TENSOR),
}


def assert_close(found, expected, tolerance):
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


def rate(wavelet, time):
    return (wavelet(time + 1e-10) - wavelet(time - 1e-10)) / 2e-10


@pytest.mark.parametrize(
    ("wavelet", "tolerance"),
    [(WAVELET, 1e-5), (ToneBurst(2e5, 3), 2e-3), (Step(4e-6), 1e-4), (lambda t: WAVELET(float(t)), 1e-5)],
)
def test_a_monopole_in_a_fluid(wavelet, tolerance):
    exact = full_space(WATER, "injection", OFFSET, TIMES, wavelet, amplitude=3.0)
    delayed, wavelet = TIMES - DISTANCE / 1500, np.vectorize(wavelet)
    pressure = 3 * 1000 * rate(wavelet, delayed) / (4 * np.pi * DISTANCE)
    radial = pressure / 1.5e6 + 3 * wavelet(delayed) / (4 * np.pi * DISTANCE**2)
    assert_close(exact.pressure[0], pressure, tolerance)
    assert_close(exact.velocity[0], np.outer(radial, OFFSET / DISTANCE), tolerance)


def test_stokes_solution_in_an_elastic_solid():
    unit, fast, slow = OFFSET / DISTANCE, (26.9e9 / 3570) ** 0.5, (2.3e9 / 1190) ** 0.5
    radial = unit * (unit @ DIRECTION)
    near = quad_vec(lambda lag: lag * rate(WAVELET, TIMES - lag), DISTANCE / fast, DISTANCE / slow)[0]
    velocity = (
        np.outer(near / DISTANCE**2, 3 * radial - DIRECTION)
        + np.outer(rate(WAVELET, TIMES - DISTANCE / fast) / fast**2, radial)
        + np.outer(rate(WAVELET, TIMES - DISTANCE / slow) / slow**2, DIRECTION - radial)
    ) / (4 * np.pi * 1190 * DISTANCE)
    exact = full_space(PLASTIC, "force", OFFSET, TIMES, WAVELET, direction=5 * DIRECTION)
    assert_close(exact.velocity[0], velocity, 1e-5)
    assert not exact.pressure.any()


def test_slow_injection_diffuses():
    times = np.linspace(1, 20, 20)
    exact = full_space(sandstone(), "injection", [10, 0, 0], times, Step(0.02))
    modulus = 1 / (0.3 / 40e9 + 0.2 / 2.5e9)
    diffusivity = 6e-10 * modulus * 36e9 / (36e9 + 0.25 * modulus)
    pressure = erfc(10 / (4 * diffusivity * (times - 0.01)) ** 0.5) / (4 * np.pi * 10 * 6e-10)
    assert_close(exact.pressure[0], pressure, 1e-4)


@pytest.mark.parametrize("material", [sandstone(), PLASTIC, WATER], ids=lambda material: material.kind)
@pytest.mark.parametrize("width", [None, 3e-3])
def test_a_moment_is_three_couples_of_forces(material, width):
    exact = full_space(material, "moment", OFFSET, TIMES, WAVELET, tensor=TENSOR, width=width)
    velocity = pressure = 0
    for column, shift in zip(TENSOR[[[0, 5, 4], [5, 1, 3], [4, 3, 2]]], 1e-6 * np.eye(3), strict=True):
        force = dict(direction=column, amplitude=np.linalg.norm(column) / 2e-6, width=width)
        pair = full_space(material, "force", [OFFSET - shift, OFFSET + shift], TIMES, WAVELET, **force)
        velocity += pair.velocity[0] - pair.velocity[1]
        pressure += pair.pressure[0] - pair.pressure[1]
    assert_close(exact.velocity[0], velocity, 1e-5)
    assert_close(exact.pressure[0], pressure, 1e-5)


@pytest.mark.parametrize("material", [sandstone(), WATER, epoxy_glass()], ids=["porous", "fluid", "tilted"])
def test_force_and_injection_are_reciprocal(material):
    pushed = full_space(material, "force", OFFSET, TIMES, WAVELET, direction=DIRECTION, width=3e-3)
    injected = full_space(material, "injection", -OFFSET, TIMES, WAVELET, width=3e-3)
    assert_close(pushed.pressure[0], -injected.velocity[0] @ DIRECTION, 1e-8)


def test_a_gaussian_source_in_a_fluid_conserves_mass_at_its_centre():
    offsets = 1e-4 * np.vstack([np.zeros(3), np.eye(3)])
    times = np.linspace(0, 16e-6, 2000)
    exact = full_space(WATER, "injection", offsets, times, WAVELET, width=3e-3)
    divergence = np.einsum("ini->n", exact.velocity[1:]) / 1e-4
    stored = np.gradient(exact.pressure[0], times) / 2.25e9
    assert_close(stored + divergence, WAVELET(times) / (2 * np.pi * 9e-6) ** 1.5, 2e-3)


@pytest.mark.parametrize(
    ("permeability", "kind"),
    [*((6e-13, kind) for kind in ARGUMENTS), (1e-20, "injection"), (1e-20, "moment")],
)
def test_plane_waves_sum_to_spherical_ones(permeability, kind):
    material = sandstone(permeability=permeability, viscous_length=9 * permeability**0.5)
    nearly = dataclasses.replace(material, tortuosity=[2, 2, 2 + 1e-7])
    spherical, plane = (
        full_space(one, kind, [OFFSET, [0, 0, 0]], TIMES, WAVELET, width=2e-3, **ARGUMENTS[kind])
        for one in (material, nearly)
    )
    assert_close(plane.velocity, spherical.velocity, 1e-5)
    assert_close(plane.pressure, spherical.pressure, 1e-5)


def test_an_anisotropic_elastic_solid_is_a_porous_one_without_fluid():
    dry = epoxy_glass(fluid_density=1e-4, fluid_bulk_modulus=100.0, viscosity=0.0)
    solid = Elastic(density=0.8 * 1815, stiffness=dry.frame_stiffness, axes=dry.axes)
    porous, elastic = (
        full_space(one, "moment", OFFSET, TIMES, WAVELET, tensor=TENSOR, width=3e-3) for one in (dry, solid)
    )
    assert_close(elastic.velocity, porous.velocity, 1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(kind="explosion"), "kind = 'explosion'"),
        (dict(kind="force"), "direction is missing"),
        (dict(tensor=TENSOR), "tensor: .* has none"),
        (dict(material=PLASTIC), "holds no fluid"),
        (dict(material=epoxy_glass()), "width = None: in an anisotropic medium"),
        (dict(width=-1.0), "width = -1"),
        (dict(offsets=[0, 0, 0]), "on the point source"),
        (dict(offsets=[1, 2]), "offsets has shape"),
        (dict(times=[-1.0, 1.0]), "times"),
    ],
)
def test_bad_arguments(changes, message):
    valid = dict(material=WATER, kind="injection", offsets=OFFSET, times=TIMES, wavelet=WAVELET)
    with pytest.raises(InputError, match=message):
        full_space(**valid | changes)
