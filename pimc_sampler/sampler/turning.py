"""How the compiled kernel moves along normal modes, while its ring stays in the system's axes."""

from typing import NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import PythonCallback, in_place
from pimc_sampler._jit.pointers import SUCCESS, call_address
from pimc_sampler._jit.signatures import Floats2
from pimc_sampler.sampler.normal_modes import NormalModes

# From the first row of `Turn.room` to its second: a force onto the modes, or a move back from them.
FORCE, MOVE = range(2)
# Beyond so many products, BLAS gains more than a call of Python costs.
_MOST_PRODUCTS = 12_000


class Turn(NamedTuple):
    """The map to normal modes. It has no `room` if α is diagonal."""

    room: Floats2
    # A small system has a flat matrix for each direction. Any other has a function's address.
    matrices: Floats2
    n_coordinates: int
    function: int


NO_TURN = Turn(np.zeros((0, 0)), np.zeros((0, 0)), 0, 0)


class Turner:
    """The owner of a `Turn`, whose function lives only as long as this does."""

    def __init__(self, modes: NormalModes, n_beads: int) -> None:
        self.modes = modes
        self._failure: BaseException | None = None
        width = len(modes.weights)
        room = np.zeros((2, n_beads * width))
        self._rows = room.reshape(2, n_beads, width)
        self._callback = PythonCallback(self._apply)
        self.turn = NO_TURN._replace(room=room, function=self._callback.address)
        if modes.lattice.n_cells == 1 and n_beads * width**2 <= _MOST_PRODUCTS:
            (matrix,) = modes.matrix
            self.turn = Turn(room, np.stack([matrix.ravel(), matrix.T.ravel()]), width, 0)

    def raise_failure(self) -> None:
        """Raise whatever stopped its function, which can only be an interrupt or lack of memory."""
        failure = self._failure
        self._failure = None
        if failure:
            raise failure

    def _apply(self, direction: int, *_: int) -> int:
        try:
            with np.errstate(all="ignore"):
                apply = self.modes.forces if direction == FORCE else self.modes.moves
                self._rows[1] = apply(self._rows[0])
        except BaseException as error:  # nothing can be raised through compiled code
            self._failure = error
            return 0
        return SUCCESS


@in_place
def apply_turn(turn: Turn, direction: int) -> bool:
    """Fill the second row of the room from its first, and return whether that went well."""
    if turn.function:
        return call_address(turn.function, direction, 0, 0) == SUCCESS
    source = turn.room[0]
    out = turn.room[1]
    matrix = turn.matrices[direction]
    width = turn.n_coordinates
    # Unsigned indices spare numba's test for negative ones.
    for start in range(0, source.size, width):
        for j in range(width):
            total = 0.0
            for k in range(width):
                total += source[np.uint64(start + k)] * matrix[np.uint64(k * width + j)]
            out[np.uint64(start + j)] = total
    return True
