"""Settings for the whole suite."""

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded_torch():
    # GPyTorch and Pyro draw from the global generator, so a test would otherwise depend on those before it.
    torch.manual_seed(0)


def pytest_configure(config):
    # For tests that import GPyTorch before the package, which silences this one itself.
    config.addinivalue_line("filterwarnings", "ignore:`torch.jit.script` is deprecated:DeprecationWarning")


def pytest_collection_modifyitems(items):
    # The pretend card's process takes minutes. Started last, it would leave the other worker idle.
    items.sort(key=lambda item: item.name != "test_everything_on_the_pretend_device")
