"""Every kind of study, on random systems with exact answers."""

import pytest

from examples.benchmarks import study_sweep

pytestmark = [pytest.mark.long, pytest.mark.exhaustive]


def test_no_result_is_beyond_its_error_and_nearly_all_are_reached():
    rows = study_sweep.sweep(range(100, 110))
    print(study_sweep.honesty(rows))
    assert rows["score"][rows["reached"]].max() < 5 and rows["reached"].mean() >= 0.9
