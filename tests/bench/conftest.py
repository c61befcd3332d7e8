import sys

import pytest


@pytest.fixture(autouse=True)
def own_path(monkeypatch):
    """Loading a user's module may add its folder to the path."""
    monkeypatch.setattr(sys, "path", list(sys.path))
