"""PyMC step methods, and the bridge from a graph to the compiled loop."""
