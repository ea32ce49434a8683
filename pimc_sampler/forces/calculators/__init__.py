"""Energies and forces from another code, through ASE or OpenMM."""
