import numpy as np
import pytest

from pimc_sampler.diagnostics.control_variates.regression import residuals


def test_errors_are_honest_even_with_many_useless_controls():
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(300):
        controls = rng.standard_normal((1, 160, 40))
        series = (
            2 + controls[..., :20].sum(axis=-1, keepdims=True) + rng.standard_normal((1, 160, 1))
        )
        rest, inflation, _ = residuals(series, controls)
        scores.append((rest.mean() - 2) / np.sqrt(inflation * rest.var() / 160))
    assert abs(np.mean(scores)) < 4 / np.sqrt(300)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * 300)


def test_each_chain_and_entry_has_its_own_fit_and_degenerate_columns_do_no_harm():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((2, 500, 1))
    rounding = 1 + 1e-16 * rng.integers(3, size=noise.shape)
    controls = np.concatenate([noise, 1e-12 * noise, 0 * noise, rounding], axis=-1)
    rest, *_ = residuals([1.0, 5.0] + noise * np.array([[[2.0, 0.5]], [[-3.0, 7.0]]]), controls)
    np.testing.assert_allclose(rest, np.broadcast_to([1.0, 5.0], rest.shape), atol=1e-6)


def test_blocks_find_a_control_that_acts_with_a_delay():
    noise = np.random.default_rng(0).standard_normal((1, 4001, 1))
    series = noise[:, :-1]
    controls = noise[:, 1:]
    by_draw, by_block = (residuals(series, controls, block)[0] for block in (1, 20))
    assert by_draw.reshape(40, 100).mean(axis=1).std() == pytest.approx(0.1, rel=0.4)
    assert by_block.reshape(40, 100).mean(axis=1).std() < 0.025


def test_the_fit_can_be_asked_about_other_points():
    x, far = np.random.default_rng(0).standard_normal((2, 2, 1000, 1))
    np.testing.assert_allclose(residuals(3 + 2 * x, x).predict(10 * far), 20 * far, rtol=1e-6)
