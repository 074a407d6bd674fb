import pytest


@pytest.fixture
def kernel_tests():
    """Python's arguments that run each test of a kernel, with a third of its variants."""
    return "-m", "pytest", "-q", "-m", "kernels", "--every=3", "--ignore", "tests/programs"
