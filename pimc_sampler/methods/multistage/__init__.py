"""The exact kernel for many atoms: long trajectories, on forces that are split by their cost."""
