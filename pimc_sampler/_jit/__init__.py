"""How the package calls numba. No other part of it touches numba's internals."""
