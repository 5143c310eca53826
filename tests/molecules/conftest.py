import warnings

import pytest

import lsfjax as lsf


@pytest.fixture
def quietly():
    with warnings.catch_warnings(action="ignore", category=lsf.ConvergenceWarning):
        yield
