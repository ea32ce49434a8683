import numpy as np

CALL = {"tune": 100, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def assert_same_draws(one, other, groups=("posterior", "sample_stats")):
    for group in groups:
        assert set(one[group].data_vars) == set(other[group].data_vars)
        for name in one[group].data_vars:
            assert one[group][name].dims == other[group][name].dims
            np.testing.assert_array_equal(one[group][name], other[group][name], strict=True)
