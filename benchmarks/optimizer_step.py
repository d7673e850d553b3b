"""The optimizers' steps, with their averages, beside torch's own parts."""

import torch
from torch import nn
from torch.optim import SGD, AdamW
from torch.optim.lr_scheduler import LambdaLR
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn, get_swa_multi_avg_fn

import torchsa as sa
from benchmarks.measure import median_seconds, print_table

SHAPES = {(40, 500_000): 4, (100, 4096): 20, (1, 10): 200}  # Tensors and entries: calls a timing.


def model(count, size):
    params = nn.ParameterList(torch.randn(size) for _ in range(count))
    for param in params:
        param.grad = torch.randn(size)
    return params


def sgd_steps(*shape):
    def stack(fused=None, **averaging):
        params = model(*shape)
        optimizer = SGD(params, lr=1e-3, momentum=0.9, fused=fused)
        scheduler = LambdaLR(optimizer, lambda k: (101 / (k + 101)) ** 0.6)
        average = AveragedModel(params, **averaging)
        return lambda: (optimizer.step(), scheduler.step(), average.update_parameters(params))

    return {
        "RobbinsMonro": sa.RobbinsMonro(model(*shape), lr=1e-3, momentum=0.9).step,
        "SGD alone": SGD(model(*shape), lr=1e-3, momentum=0.9).step,
        "SGD alone, `fused=True`": SGD(model(*shape), lr=1e-3, momentum=0.9, fused=True).step,
        "SGD + `LambdaLR` + `AveragedModel`": stack(),
        "The same, fused and multi-tensor": stack(True, multi_avg_fn=get_swa_multi_avg_fn()),
    }


def adamw_steps(*shape):
    params = model(*shape)
    optimizer = AdamW(params, fused=True)
    average = AveragedModel(params, multi_avg_fn=get_ema_multi_avg_fn())
    return {
        "AveragedAdamW": sa.AveragedAdamW(model(*shape)).step,
        "AdamW alone": AdamW(model(*shape)).step,
        "AdamW alone, `fused=True`": AdamW(model(*shape), fused=True).step,
        "Fused AdamW + multi-tensor `AveragedModel`": lambda: (
            optimizer.step(),
            average.update_parameters(params),
        ),
    }


def main():
    for steps in sgd_steps, adamw_steps:
        results = [median_seconds(steps(*shape), 30, calls) for shape, calls in SHAPES.items()]
        ours = next(iter(results[0]))
        print_table(
            "Milliseconds a step, and our time as a multiple of the peer's",
            ["", *(f"{count} × {size:,}" for count, size in SHAPES)],
            (
                [name, *(f"{1e3 * r[name]:.3g} ({r[ours] / r[name]:.2f}×)" for r in results)]
                for name in results[0]
            ),
        )


if __name__ == "__main__":
    main()
