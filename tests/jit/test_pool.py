import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pimc_sampler._jit import memory, pool
from pimc_sampler.numerics.vector_math import exp_array


class User:
    pass


def test_large_arrays_are_reused_but_never_while_they_are_alive():
    pool.serve(user := User())
    x = np.linspace(0, 1, 50_000)
    held = [exp_array(k * x) for k in range(memory.N_BLOCKS + 6)]
    for k, values in enumerate(held):
        np.testing.assert_allclose(values, np.exp(k * x))
    del held, values
    tracemalloc.start()
    exp_array(x), exp_array(x[:-100])
    assert tracemalloc.get_traced_memory()[1] < x.nbytes / 10
    tracemalloc.stop()

    def is_right(k):
        return all(np.allclose(exp_array(k * x)[::999], np.exp(k * x[::999])) for _ in range(200))

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(is_right, range(4)))
    del user


def test_the_pool_lets_go_with_its_last_user(monkeypatch):
    monkeypatch.setattr(pool, "_users", type(pool._users)())
    pool.serve(user := User())
    survivor = exp_array(np.zeros(50_000))
    assert memory.table[memory.SIZES :].any()
    del user
    gc.collect()
    assert not memory.table[memory.SIZES :].any() and np.all(survivor == 1)
