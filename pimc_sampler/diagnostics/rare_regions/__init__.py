"""Far tails and shelves, which draws seldom reach, measured by line averages.

A line slides a draw along one site's radius, over a lattice that passes through the draw, and
weights the points by the density. That is a Gibbs average, so it is exact at any spacing, and
every line sees the far tail. Line averages use no random numbers and do not move the chain.
"""
