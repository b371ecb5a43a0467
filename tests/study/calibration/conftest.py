import functools
import os

import pytest

from hpcfield.calibration.smoother import Smoother
from hpcfield.study.calibration import problem


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def no_corrections(monkeypatch):
    """Each costs a solve of every member, and treats all kinds of data alike."""
    monkeypatch.setattr(problem, "Smoother", functools.partial(Smoother, corrections=0))


@pytest.fixture
def one_correction(monkeypatch):
    monkeypatch.setattr(problem, "Smoother", functools.partial(Smoother, corrections=1))
