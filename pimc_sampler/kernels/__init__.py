"""Compiled array kernels. They know nothing of PyMC or PyTensor."""
