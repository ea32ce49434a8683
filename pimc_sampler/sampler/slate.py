"""How the loop over draws talks to a compiled move: through a C function and a row of numbers.

Before each draw the loop writes three uniform numbers on this slate, and calls the function with
the addresses of the modes, of room for new ones, and of the move's own data. Unless the answer is
IDLE, it makes the Metropolis test, writes the result, and in warm-up calls again with no modes.
"""

IDLE, REFUSED, PROPOSED = range(3)
UNIFORMS = 0
# The move writes the logarithms of its Jacobian, and of its odds of going back over going forth.
LOG_JACOBIAN = 3
LOG_ODDS = 4
# The loop writes the change in log density, and whether that was accepted.
CHANGE = 5
ACCEPTED = 6
# The move may name the region that it has reached, and ask for the loop to stop after this draw.
LABEL = 7
PAUSE = 8
N_SHARED = 9
