"""Comparing what a device gives with what the CPU does, or with a known value."""

import torch


def assert_close(found, expected, tolerance=1e-3):
    """Wherever either lives. A GPU's kernels round otherwise than the CPU's."""
    found, expected = (
        torch.as_tensor(values).detach().cpu().double() for values in (found, expected)
    )
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance / 10)


def assert_as_on_the_cpu(run, device, tolerance=1e-3):
    """`run(device)` gives a list of tensors or numbers, which do not all vanish."""
    expected = run(torch.device("cpu"))
    assert any(torch.as_tensor(values).count_nonzero() for values in expected)
    for pair in zip(run(device), expected, strict=True):
        assert_close(*pair, tolerance)


def leaf(value, device):
    return torch.tensor(value, device=device, requires_grad=True)
