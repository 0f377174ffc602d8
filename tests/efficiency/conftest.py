import pytest

from mmimo_torch.base.random import RandomStream


@pytest.fixture
def no_draws(monkeypatch):
    monkeypatch.setattr(RandomStream, "__init__", lambda *_: pytest.fail("A closed form drew blocks."))
