"""What can be said from a trace alone: averages, plots and the report."""
