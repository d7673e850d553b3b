import gc
import signal

import pytest
import torch
from hypothesis import settings

import torchsa as sa

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# The tests run side by side, and their tensors are too small to gain from threads.
torch.set_num_threads(1)


def pytest_addoption(parser):
    group = parser.getgroup("devices", "the tests in tests/devices/on_device")
    group.addoption("--accelerator", action="store_true", help="run them on this machine's GPU")
    group.addoption("--stand-in", action="store_true", help="run them on a simulated GPU")


def pytest_configure():
    # Walking all that torch and SciPy import costs the garbage collector seconds in each run.
    gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded(doctest_namespace):
    # `torch.manual_seed` formats the whole stack for each kind of GPU that is not in use.
    torch.default_generator.manual_seed(0)
    torch.distributions.Distribution.set_default_validate_args(True)  # Dynamo turns it off.
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    doctest_namespace.update(torch=torch, sa=sa)
