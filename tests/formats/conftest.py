import logging

import pytest


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes, exactly as given, and returns the path."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def summary(caplog):
    """Returns the line that the last load logged."""
    caplog.set_level(logging.INFO, "dumpydb")
    return lambda: caplog.records[-1].getMessage()
