"""PyTensor graphs: from users' functions of one bead, to C functions that kernels call."""
