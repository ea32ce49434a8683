"""The slowest motion of the whole system, which an average's own draws may not show.

`recorder` notes a few numbers that describe each draw's structure, and `check` judges them.
"""
