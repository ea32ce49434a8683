"""A folder for each method, with its terms, kernels, moves and checks."""
