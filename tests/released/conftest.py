import json
import shutil
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(params=[1, 2, 3, 4, 5], ids="format{}".format)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    @cache
    def folder_of(release):
        folder = tmp_path_factory.mktemp("released")
        with zipfile.ZipFile(Path(__file__).with_name(f"format{release}.zip")) as archive:
            archive.extractall(folder)
        return folder

    return folder_of


@pytest.fixture
def stored(release, unpacked, tmp_path):
    """A copy of what a release wrote, somewhere other than where it was made."""
    return shutil.copytree(unpacked(release), tmp_path, dirs_exist_ok=True)


@pytest.fixture
def expected(stored):
    return dict(np.load(stored / "expected.npz")) | json.loads(
        (stored / "expected.json").read_text()
    )
