"""PyTensor building blocks: functions of one bead, and Ops around compiled kernels."""
