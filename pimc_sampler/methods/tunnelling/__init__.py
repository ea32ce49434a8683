"""Paths that tunnel between wells.

A cold ring rests in one well for long stretches, and crosses to another in a short *kink*.

| file | job |
| `basins` | each well as an oscillator, and the turn that lays one well on another |
| `instantons` | the likeliest kink between two wells, its fluctuations and its weight |
| `landscape` | all the kinks that a potential allows, and the weight of the rings that have any |
| `sequence` | the kinks that one ring has, and a proposal of others |
| `carrying` | the map that takes the beads from one kink sequence to another |
| `move` | the exact move that is made of those two |
| `check` | what is recorded, and what users are told |

Lengths here are in units of a free link's standard deviation, and energies are actions per bead.
So a ring's action is Σ |z_{j+1} - z_j|²/2 + U(z_j).
"""
