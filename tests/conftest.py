import os
from pathlib import Path

import pytest

os.environ["SKBATTERY_OFFLINE"] = "1"  # No test downloads anything.


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public measurements."""
    folder = os.environ.get("SKBATTERY_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public measurements: set SKBATTERY_DATA to their folder")
    return Path(folder)
