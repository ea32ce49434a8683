"""Free energies along a reaction coordinate, and the trajectories that cross their barrier."""
