"""Waves in porous media: the Biot-JKD equations in 3D, on DOLFINx."""
