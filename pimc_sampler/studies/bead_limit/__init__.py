"""The quantum limit of an average, from rings with several numbers of beads."""
