"""The GPU path on a stand-in device, which counts, rounds to TF32 and has no float64."""

import pytest

from tests.helpers import python


@pytest.mark.parametrize("group", ["counts", "give_the_cpus", "not counts and not give_the_cpus"])
@pytest.mark.slow
def test_on_a_second_device(group):
    file = "tests/kernels/on_second_device.py"
    assert " passed" in python("-m", "pytest", "-q", "--tb=short", file, "-k", group)
