import os

import pytest

from tests.calibrations import corrections


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def no_corrections():
    with corrections(0):
        yield


@pytest.fixture
def one_correction():
    with corrections(1):
        yield
