"""Plane waves against published speeds, classical limits and the equations of motion."""

import numpy as np
import pytest
from sample_media import PLASTIC, PUBLISHED, TILT, WATER, epoxy_glass, published, sandstone

from fem_biotjkd.errors import InputError
from fem_biotjkd.materials import Elastic, fit_poles, plane_waves

OBLIQUE = np.array([1.0, -2.0, 2.0]) / 3


@pytest.mark.filterwarnings("ignore:.*Biot coefficient")
@pytest.mark.parametrize(("values", "speeds"), PUBLISHED)
def test_published_speeds(values, speeds):
    waves = plane_waves(published(values), OBLIQUE, 10.0)
    fast, shear, slow = speeds
    expected = {"fast P": fast, "S1": shear, "S2": shear, "slow P": slow}
    assert {label: wave.speed for label, wave in waves.items()} == pytest.approx(expected, abs=0.006)
    assert max(wave.attenuation for wave in waves.values()) < 1e-12
    along = [abs(wave.polarisation @ OBLIQUE) for wave in waves.values()]
    assert along == pytest.approx([1, 0, 0, 1], abs=1e-9)
    assert abs(np.vdot(waves["S1"].polarisation, waves["S2"].polarisation)) < 1e-9


@pytest.mark.parametrize("permeability", [1e-15, 1e-18, 1e-24])
def test_a_tight_rock_has_gassmanns_speed_and_a_diffusive_slow_wave(permeability):
    material = sandstone(permeability=permeability, viscous_length=9 * permeability**0.5)
    waves = plane_waves(material, OBLIQUE, 1.0)
    modulus = 1 / (0.3 / 40e9 + 0.2 / 2.5e9)
    undrained = 36e9 + 0.25 * modulus
    assert waves["fast P"].speed == pytest.approx((undrained / 2208) ** 0.5, rel=1e-8)
    assert waves["S2"].speed == pytest.approx((12e9 / 2208) ** 0.5, rel=1e-8)
    diffusivity = permeability / 1e-3 * modulus * 36e9 / undrained
    assert waves["slow P"].attenuation == pytest.approx((np.pi / diffusivity) ** 0.5, rel=1e-6)


def test_tilted_anisotropic_modes_make_the_full_system_singular():
    material, omega = epoxy_glass(), 2 * np.pi * 1.5e5
    upright = epoxy_glass(axes=None).coefficients()
    index = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
    n = TILT @ OBLIQUE
    christoffel = np.einsum("ijkl,j,l", upright.stiffness[0][index[:, :, None, None], index], n, n)
    coupling = np.concatenate([upright.biot[0][index] @ n, n])
    stiffness = np.pad(christoffel, (0, 3)) + np.outer(coupling, coupling) / upright.storage[0]
    inertia = np.diag([5200 * material.jkd(j)(-1j * omega) for j in range(3)])
    mass = np.block([[1660 * np.eye(3), 1040 * np.eye(3)], [1040 * np.eye(3), inertia]])
    waves = plane_waves(material, OBLIQUE, 1.5e5)
    for wave in waves.values():
        slowness = 1 / wave.speed + 1j * wave.attenuation / omega
        _, values, vectors = np.linalg.svd(stiffness * slowness**2 - mass)
        assert values[-1] < 1e-12 * values[0]
        solid = TILT.T @ vectors[-1, :3].conj()
        assert abs(np.vdot(solid, wave.polarisation)) == pytest.approx(np.linalg.norm(solid))
    assert waves["fast P"].speed > waves["S1"].speed > waves["S2"].speed > waves["slow P"].speed


def test_given_poles_stand_in_for_a_missing_viscous_length():
    fitted = sandstone(poles=fit_poles(sandstone(), (1e4, 1e6)), viscous_length=None)
    exact, found = (plane_waves(one, OBLIQUE, 2e5)["slow P"] for one in (sandstone(), fitted))
    assert (found.speed, found.attenuation) == pytest.approx((exact.speed, exact.attenuation), rel=5e-3)


def test_elastic_and_fluid_speeds():
    def speeds(material, direction=OBLIQUE):
        return {label: wave.speed for label, wave in plane_waves(material, direction, 1.0).items()}

    assert speeds(WATER) == pytest.approx({"P": 1500})
    shear = (2.3e9 / 1190) ** 0.5
    assert speeds(PLASTIC) == pytest.approx({"P": (26.9e9 / 3570) ** 0.5, "S1": shear, "S2": shear})
    # Along its first axis this crystal's P wave is slower than one of its S waves.
    crystal = Elastic(density=1000, stiffness=np.diag([4e9, 20e9, 20e9, 2e9, 1e9, 9e9]), axes=TILT)
    assert speeds(crystal, TILT[0]) == pytest.approx({"P": 2000, "S1": 3000, "S2": 1000})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((WATER, [0, 0, 0], 1.0), "direction"),
        ((WATER, OBLIQUE, 0.0), "frequency"),
        ((sandstone(porosity=[0.1, 0.2]), OBLIQUE, 1.0), "cell to cell"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        plane_waves(*arguments)
