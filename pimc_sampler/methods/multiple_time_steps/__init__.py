"""The exact transition for many atoms: long trajectories, on forces split by their cost."""
