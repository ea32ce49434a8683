import os
from types import SimpleNamespace

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# PyMC 5 compiles each Op of each model's estimators in C, which is four times as quick like this.
os.environ.setdefault("PYTENSOR_FLAGS", "gcc__cxxflags=-O0 -g0")

import pytensor  # noqa: E402
import pytest  # noqa: E402

from pimc_sampler.graphs import functions  # noqa: E402
from pimc_sampler.graphs.bead_functions import NUMPY_MODE  # noqa: E402


def pytest_configure(config):
    """A false alarm fails a test. In pyproject.toml, this would precede the settings above."""
    config.addinivalue_line("filterwarnings", "error::pimc_sampler.AccuracyWarning")


def pytest_collection_modifyitems(items):
    """Installing takes minutes, for which the other worker would stand idle if it came last."""
    items.sort(key=lambda item: item.path.name != "test_install.py")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A short run is over sooner in NumPy than its model could be compiled. Fixtures run so too."""
    if not item.get_closest_marker("in_numpy"):
        return (yield)
    with pytest.MonkeyPatch.context() as patch, pytensor.config.change_flags(mode=NUMPY_MODE):
        patch.setattr(functions, "internals", SimpleNamespace(IS_OFF=True))
        return (yield)
