"""The bridge from a model's graphs to C functions, which the compiled loop calls."""
