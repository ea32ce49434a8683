"""Fixed atoms, which a ring leaves out, and which its potential and observables still see."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt


@dataclass(frozen=True, eq=False)
class Frame:
    # Those of all atoms.
    positions: np.ndarray
    # The numbers of the atoms that the ring holds.
    free: np.ndarray

    def around(self, points: pt.TensorVariable) -> pt.TensorVariable:
        whole = np.tile(self.positions, (points.type.shape[0], 1, 1))
        return pt.specify_shape(pt.as_tensor(whole)[:, self.free].set(points), whole.shape)

    def filled(self, values: pt.TensorVariable) -> pt.TensorVariable:
        """A value for each free atom, with zeros put in for the others."""
        return pt.zeros(len(self.positions))[self.free].set(values)
