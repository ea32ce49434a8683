"""The Markov chain. Start at `reference`, which has the algorithm in plain NumPy."""
