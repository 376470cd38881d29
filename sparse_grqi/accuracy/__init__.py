"""What a subspace says about eigenvalues: quotients, eigenpairs, bounds and counts."""
