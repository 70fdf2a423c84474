// The same tank with larger cells, for half the frequency.
size = 1.4; along = 1.4;
Include "bone_in_water.geo";
