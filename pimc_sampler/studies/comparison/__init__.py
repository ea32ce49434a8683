"""Several samplers on one model, timed side by side."""
