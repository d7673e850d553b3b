"""A mock of NCCL, which refuses a tensor on the CPU. The other rank holds the same values."""

import pytest
import torch
import torch.distributed as dist
from torch.distributed.distributed_c10d import BackendConfig
from torch.overrides import TorchFunctionMode

from tests.jobs import Job
from torchsa.core.ranks import mean_over_ranks, shared_seed


class PretendCuda(TorchFunctionMode):
    """Keeps on the CPU what is sent to a GPU, and remembers that it was."""

    def __init__(self):
        super().__init__()
        self.sent = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        def placed(value):
            is_cuda = isinstance(value, torch.device) and value.type == "cuda"
            return torch.device("cpu") if is_cuda else value

        given = (*args, *(kwargs or {}).values())
        result = func(*map(placed, args), **{k: placed(v) for k, v in (kwargs or {}).items()})
        if any(placed(value) is not value for value in given):
            self.sent.append(result)
        return result

    def device_of(self, tensor):
        return "cuda" if any(tensor is other for other in self.sent) else "cpu"


@pytest.fixture
def two_ranks(monkeypatch):
    """Start a backend, and get the list of the devices that its collectives see."""

    def start(backend):
        config, devices = BackendConfig(backend), []

        def collective(tensor, factor):
            devices.append(cuda.device_of(tensor))
            assert devices[-1] in config.get_device_backend_map()
            tensor.mul_(factor)

        for name, mock in {
            "is_initialized": lambda: True,
            "get_world_size": lambda: 2,
            "get_rank": lambda: 0,
            "get_backend_config": lambda: str(config),
            "all_reduce": lambda tensor: collective(tensor, 2),
            "broadcast": lambda tensor, src: collective(tensor, 1),
            "all_gather_object": lambda parts, values: None,
        }.items():
            monkeypatch.setattr(dist, name, mock)
        return devices

    with PretendCuda() as cuda:
        yield start


@pytest.mark.parametrize(
    ("backend", "device"), [("nccl", "cuda"), ("gloo", "cpu"), ("cuda:nccl,cpu:gloo", "cpu")]
)
def test_values_go_to_a_device_that_the_backend_serves_and_come_back(two_ranks, backend, device):
    devices, values = two_ranks(backend), torch.tensor([1.0, 3.0])
    assert mean_over_ranks(values).tolist() == values.tolist() == [1.0, 3.0]
    assert shared_seed(2**62 + 1, values.device) == 2**62 + 1
    assert devices == [device, device]


@pytest.mark.parametrize(
    "name",
    ["SPSA", "FiniteDifference", "Quantile", "NaturalPolicyGradient", "Newton", "ZerothOrder"],
)
def test_a_job_on_the_cpu_sends_nccl_no_cpu_tensor(two_ranks, name):
    devices = two_ranks("nccl")
    Job(name).train(2)
    assert set(devices) == {"cuda"}
