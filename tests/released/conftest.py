import json
import zipfile
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(params=[1, 2, 3, 4], ids="format{}".format)
def release(request):
    return request.param


@pytest.fixture
def stored(release, tmp_path):
    """What a release wrote, unpacked somewhere other than where it was made."""
    with zipfile.ZipFile(Path(__file__).with_name(f"format{release}.zip")) as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.fixture
def expected(stored):
    return dict(np.load(stored / "expected.npz")) | json.loads(
        (stored / "expected.json").read_text()
    )
