import json
import zipfile
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def stored(tmp_path):
    """What release 0.1.0 wrote, unpacked somewhere other than where it was made."""
    with zipfile.ZipFile(Path(__file__).with_name("format1.zip")) as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.fixture
def expected(stored):
    return dict(np.load(stored / "expected.npz")) | json.loads(
        (stored / "expected.json").read_text()
    )
