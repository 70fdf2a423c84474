// A smaller block with cells of the same size.
across = 20;
Include "half_block.geo";
