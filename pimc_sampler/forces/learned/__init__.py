"""A cheap model of a calculator's forces, fitted to those that it has already given."""
