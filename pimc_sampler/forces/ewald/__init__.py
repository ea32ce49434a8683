"""The Coulomb energy of point charges in a periodic box."""
