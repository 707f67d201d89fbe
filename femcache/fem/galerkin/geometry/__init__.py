"""The mesh on each rank, its function space and its quadrature points."""
