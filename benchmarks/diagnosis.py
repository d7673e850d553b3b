"""What `Monitor` says of runs whose rate is right or 30 times off, and what it adds to a step."""

import collections
import functools
import math
import statistics
import tempfile
import time
from contextlib import nullcontext

import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR

import torchsa as sa
from benchmarks import fresh_networks, network_tasks, tiny_networks
from benchmarks.measure import print_table

TASKS = tiny_networks.TASKS | network_tasks.TASKS | fresh_networks.TASKS
STEPS, WARM_UP = 400, 30
RUNG = 30 ** (1 / 3)  # The ratio of neighbouring rates on the grid.
# Each optimizer, and the rate at which its grid starts.
OPTIMIZERS = {
    "AdamW": (torch.optim.AdamW, 0.01),
    "`AveragedAdamW`": (sa.AveragedAdamW, 0.01),
    "SGD with momentum": (functools.partial(torch.optim.SGD, momentum=0.9), 0.05),
    "SGD": (torch.optim.SGD, 0.3),
}
CASES = {"30 times too low": -3, "Right": 0, "30 times too high": 3}


@functools.cache
def run(name, kind, rung, *batch):
    """The held-out loss, and the diagnosis after each hundred steps. Every other task warms up."""
    torch.manual_seed(0)
    task, (make, lr) = TASKS[name](*batch), OPTIMIZERS[kind]
    optimizer, cases = make(task.model.parameters(), lr * RUNG**rung), []
    warm_up = WARM_UP if list(TASKS).index(name) % 2 else 1
    scheduler = LambdaLR(optimizer, lambda step: min(1, (step + 1) / warm_up))
    with tempfile.TemporaryDirectory() as folder, sa.Monitor(folder, optimizer) as monitor:
        for step in range(1, STEPS + 1):
            optimizer.zero_grad()
            loss = task.training_loss()
            loss.backward()
            monitor.log_loss(loss)
            optimizer.step()
            scheduler.step()
            if step % 100 == 0:
                cases.append(monitor.diagnosis.case)
    if not loss.isfinite():
        return math.inf, cases
    with torch.no_grad(), getattr(optimizer, "averaged", nullcontext)():
        return task.held_out_loss().nan_to_num(math.inf).item(), cases


def best_rung(name, kind, rung=0):
    """The rate whose held-out loss is below those of both its neighbours."""
    best = min((rung, rung - 1, rung + 1), key=lambda each: run(name, kind, each)[0])
    if math.isinf(run(name, kind, best)[0]):
        best = rung - 1
    return rung if best == rung else best_rung(name, kind, best)


def tally(runs):
    counts = collections.Counter(cases[-1] for _, cases in runs)
    return ", ".join(f"{count} {case}" for case, count in counts.most_common())


def tiny_row(kind):
    best = {name: best_rung(name, kind) for name in tiny_networks.TASKS}
    cells = [[run(name, kind, best[name] + off) for name in best] for off in CASES.values()]
    return [kind, *map(tally, cells), tally(run(name, kind, best[name], 2) for name in best)]


def held_out_row(name, kind):
    best = best_rung(name, kind)
    runs = [run(name, kind, best + off) for off in CASES.values()]
    rate = OPTIMIZERS[kind][1] * RUNG**best
    return [name, kind, f"{rate:.2g}", *(f"{cases[-1]} ({loss:.3g})" for loss, cases in runs)]


def cost_row(label, widths, batch, kind):
    """The monitor's hooks are timed within the run, which drift in the machine cannot bias."""
    torch.manual_seed(0)
    layers = (part for width in widths for part in (nn.Linear(width, width), nn.Tanh()))
    model, inputs = nn.Sequential(*layers), torch.randn(batch, widths[0])
    optimizer, spent = OPTIMIZERS[kind][0](model.parameters(), 1e-4), [0.0]

    def clock(sign):
        def hook(*_):
            spent[0] += sign * time.process_time()

        return hook

    for register in optimizer.register_step_pre_hook, optimizer.register_step_post_hook:
        register(clock(-1))
    with tempfile.TemporaryDirectory() as folder, sa.Monitor(folder, optimizer) as monitor:
        for register in optimizer.register_step_pre_hook, optimizer.register_step_post_hook:
            register(clock(1))
        rounds = []
        for _ in range(25):
            start, spent[0] = time.process_time(), 0.0
            for _ in range(10):
                optimizer.zero_grad()
                loss = model(inputs).square().mean()
                loss.backward()
                clock(-1)()
                monitor.log_loss(loss)
                clock(1)()
                optimizer.step()
            rounds.append((time.process_time() - start - spent[0], spent[0]))
    step, added = (100 * statistics.median(times) for times in zip(*rounds))
    return [label, kind, f"{step:.1f}", f"{added:.2f}", f"{added / step:.1%}"]


def tiny():
    print_table(
        f"The diagnosis after {STEPS} steps, on the 14 networks on which its rule was fixed",
        ["", *CASES, "Right, with a batch of 2"],
        map(tiny_row, OPTIMIZERS),
    )


def held_out(tasks, title, kinds):
    print_table(
        f"The diagnosis and the held-out loss, on three {title}",
        ["", "", "Best rate", *CASES],
        (held_out_row(name, kind) for kind in list(OPTIMIZERS)[:kinds] for name in tasks),
    )


def fresh():
    held_out(fresh_networks.TASKS, "networks that were written after the rule was fixed", 3)


def larger():
    held_out(network_tasks.TASKS, "larger networks, which may have had a part in the rule", 1)


def cost():
    shapes = {"8 tensors, 1M weights": ([512] * 4, 192), "100 tensors, 0.8M": ([128] * 50, 128)}
    print_table(
        "Milliseconds of CPU time a step",
        ["", "", "Without a monitor", "The monitor adds", "Share"],
        (
            cost_row(label, *shapes[label], kind)
            for label in shapes
            for kind in list(OPTIMIZERS)[:2]
        ),
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    tiny()
    fresh()
    larger()
    cost()
