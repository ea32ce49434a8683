"""Free-energy profiles, and the rates that follow from them."""
