"""Tunnelling splittings, from rings that close through a symmetry.

A *twisted* ring joins its last bead to the image of its first, and so must cross to another well.
Its weight over a plain ring's is tanh(βΔ/2) for two wells. One chain goes back and forth between
the two kinds, by adding and removing single kinks.

| file | job |
| `symmetry` | the user's map, as a rotation or reflection and a shift |
| `system` | the potential, its well, and what is refused |
| `instantons` | the likeliest kinks, and the Gaussian around each |
| `other_wells` | the doublets of wells that the symmetry does not reach |
| `twisted` | the ring, and its trajectories |
| `kinks` | the move that adds or removes one |
| `levels` | from the ratio of weights to the splitting, and what users get |

Units are those of `methods.tunnelling`, in which a ring's action is Σ |z_{j+1} - z_j|²/2 + U(z_j).
"""
