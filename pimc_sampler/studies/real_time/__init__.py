"""Ring-polymer molecular dynamics (RPMD): the ring moves by Newton's laws, with its true masses.

| file | job |
| `readings` | what is read off a ring on its way |
| `measurements` | what one trajectory says of a correlation, a spectrum or a displacement |
| `trajectories` | those that start from a chain's draws, and their sums |
| `search` | the sampling of trajectories until the error is met |
| `analysis` | what a study does with their sums |
| `results` | what users get |
"""
