"""The tests in `on_device` are collected only with `--accelerator` or `--stand-in`."""

from pathlib import Path

import pytest
import torch

from tests.devices import stand_in

KIND = pytest.StashKey[str]()


def pytest_configure(config):
    if config.getoption("--accelerator"):
        config.stash[KIND] = real_accelerator()
    elif config.getoption("--stand-in"):
        if not stand_in.IS_POSSIBLE:
            raise pytest.UsageError(stand_in.WHY_NOT)
        stand_in.register()
        config.stash[KIND] = stand_in.NAME


def real_accelerator():
    for kind in ("cuda", "mps"):
        if torch.get_device_module(kind).is_available():
            return kind
    raise pytest.UsageError(
        f"No GPU was found: torch {torch.__version__} sees neither CUDA nor MPS, so no test was "
        "run. Use --stand-in for a simulated one."
    )


def pytest_terminal_summary(terminalreporter, config):
    if kind := config.stash.get(KIND, None):
        count = torch.get_device_module(kind).device_count()
        terminalreporter.write_line(f"Device: {count} of {kind}, with torch {torch.__version__}")


def pytest_ignore_collect(collection_path, config):
    here = Path(__file__).parent
    if collection_path.parent == here:
        return (collection_path.name == "on_device") != (KIND in config.stash) or None


@pytest.fixture
def device(pytestconfig):
    if KIND not in pytestconfig.stash:
        pytest.skip("needs --accelerator or --stand-in")
    torch.manual_seed(0)  # Other tests seed the CPU alone.
    return torch.device(pytestconfig.stash[KIND], 0)


@pytest.fixture
def other_device(device):
    if torch.get_device_module(device).device_count() < 2:
        pytest.skip("needs two devices")
    return torch.device(device.type, 1)
