"""What can be learnt from the potential alone: its wells, and its barriers to winding. No PyMC."""
