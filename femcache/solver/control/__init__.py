"""The best controls at a point: the minimum of the Hamiltonian."""
