"""Lithium hydride on the learned potential CHGNet, with all beads in one batch.

It needs `pip install chgnet`, whose wheel holds the weights.
"""

from typing import Any

import numpy as np
import pymc as pm
from ase.build import bulk
from chgnet.model import CHGNet
from pymatgen.io.ase import AseAtomsAdaptor

import pimc_sampler as pimc


def main(draws: int = 200, tune: int = 100) -> None:
    network = CHGNet.load(verbose=False)

    def batch(frames: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        structures = [AseAtomsAdaptor.get_structure(frame) for frame in frames]
        results = network.predict_structure(structures, task="ef", batch_size=len(frames))
        # It gives the energy per atom.
        return np.array([x["e"] * len(x["f"]) for x in results]), np.array(
            [x["f"] for x in results]
        )

    with pm.Model():
        crystal = bulk("LiH", "rocksalt", a=4.06)
        q = pimc.from_ase("q", crystal, temperature=300, n_beads=8, batch=batch)
        pimc.KineticEnergy("K", q, per_atom=True)
        # PyTorch has threads of its own, and does not survive a fork.
        idata = pimc.run(pimc.PMMLangevin(), draws=draws, tune=tune, cores=1)
    print("Li and H:", pimc.thermal_average(idata, "K"))


if __name__ == "__main__":
    main()
