"""Far tails and shelves, which draws seldom reach, measured along rays.

A ray slides a draw along one site's radius, over a lattice that passes through the draw, and
weights the points by the density. That is a Gibbs average, so it is exact at any spacing, and
every ray sees the far tail. Rays use no random numbers and do not move the chain.
"""
