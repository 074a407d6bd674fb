import pytest


@pytest.fixture
def kernel_tests(pytestconfig):
    """Python's arguments that run each test of a kernel, with a third of this run's variants."""
    share = f"--every={3 * pytestconfig.getoption('every')}"
    return "-m", "pytest", "-q", "-m", "kernels", share, "--ignore", "tests/programs"
