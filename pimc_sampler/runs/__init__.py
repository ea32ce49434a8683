"""Long runs: checkpoints and executors."""
