"""A step with momentum, a decaying gain and averaging, beside torch's own parts."""

import torch
from torch import nn
from torch.optim import SGD
from torch.optim.lr_scheduler import LambdaLR
from torch.optim.swa_utils import AveragedModel, get_swa_multi_avg_fn

import torchsa as sa
from benchmarks.measure import median_seconds, print_table


def contenders(count, size):
    def model():
        params = nn.ParameterList(torch.randn(size) for _ in range(count))
        for param in params:
            param.grad = torch.randn(size)
        return params

    def stack(fused=None, **averaging):
        params = model()
        optimizer = SGD(params, lr=1e-3, momentum=0.9, fused=fused)
        scheduler = LambdaLR(optimizer, lambda k: (101 / (k + 101)) ** 0.6)
        average = AveragedModel(params, **averaging)
        return lambda: (optimizer.step(), scheduler.step(), average.update_parameters(params))

    return {
        "RobbinsMonro": sa.RobbinsMonro(model(), lr=1e-3, momentum=0.9).step,
        "SGD alone": SGD(model(), lr=1e-3, momentum=0.9).step,
        "SGD alone, `fused=True`": SGD(model(), lr=1e-3, momentum=0.9, fused=True).step,
        "SGD + `LambdaLR` + `AveragedModel`": stack(),
        "The same, fused and multi-tensor": stack(True, multi_avg_fn=get_swa_multi_avg_fn()),
    }


def main():
    shapes = {(40, 500_000): 4, (100, 4096): 20, (1, 10): 200}
    results = [median_seconds(contenders(*shape), 30, calls) for shape, calls in shapes.items()]
    print_table(
        "Milliseconds a step, and our time as a multiple of the peer's",
        ["", *(f"{count} × {size:,}" for count, size in shapes)],
        (
            [name, *(f"{1e3 * r[name]:.3g} ({r['RobbinsMonro'] / r[name]:.2f}×)" for r in results)]
            for name in results[0]
        ),
    )


if __name__ == "__main__":
    main()
