import os

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# PyMC 5 compiles each Op of each model's estimators in C, which is four times as quick like this.
os.environ.setdefault("PYTENSOR_FLAGS", "gcc__cxxflags=-O0 -g0")
