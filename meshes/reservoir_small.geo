// The same ground with larger cells, for half the frequency.
size = 80;
Include "reservoir.geo";
