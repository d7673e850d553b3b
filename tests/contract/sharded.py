"""What each rank of `test_ranks.py` runs under `fully_shard`, and without it to compare."""

import copy
from functools import partial

import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torchsa as sa
from torchsa.core.shards import is_sharded, local_part

ADAMW = partial(sa.AveragedAdamW, lr=0.05, average_power=1)
STEPPING = {
    "AveragedAdamW": ADAMW,
    "AveragedAdamW-ball": partial(ADAMW, constraint=sa.Ball(0.5)),
    "AveragedAdamW-unfused": partial(ADAMW, amsgrad=True, fused=False),
    "RobbinsMonro": partial(sa.RobbinsMonro, lr=0.1, momentum=0.5),
    "RobbinsMonro-rms": partial(sa.RobbinsMonro, lr=0.1, scaling="rms"),
}
REFUSING = {
    "SPSA": sa.SPSA,
    "FiniteDifference": sa.FiniteDifference,
    "ZerothOrder": partial(sa.ZerothOrder, lr=0.1),
    "Newton": sa.Newton,
    "Quantile": lambda params: sa.Quantile(sa.Pathwise(), params, 0.9),
}
INPUTS = torch.linspace(-1, 1, 24).view(8, 3)


def network():
    """Five rows shard unevenly, and one row leaves rank 1 nothing."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))


def shard(model):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    fully_shard(model, mesh=mesh)
    return model


def outputs(name, model, rank):
    """Before, inside and after `averaged()`, in a run that refuses one step and resumes once."""
    whole = torch.zeros(2, requires_grad=True)  # A group may hold both kinds of tensor.
    build = partial(STEPPING[name], [*model.parameters(), whole], check_finite=True)
    optimizer, seen = build(), []
    for step in range(5):
        optimizer.zero_grad()
        (model(INPUTS) + whole - 1).square().mean().backward()
        gradient = local_part(model[0].weight.grad)
        if step == 1 and (rank == 1 or len(gradient) == 5):
            gradient[-1] = torch.nan
        try:
            optimizer.step()
        except ValueError:
            seen.append(torch.zeros(8, 2))
        if step == 2:
            saved, optimizer = copy.deepcopy(optimizer.state_dict()), build()
            optimizer.load_state_dict(saved)
        if step > 2:
            with torch.no_grad():
                seen.append(model(INPUTS) + whole)
                with optimizer.averaged():
                    with optimizer.averaged():
                        pass
                    seen.append(model(INPUTS) + whole)
                seen.append(model(INPUTS) + whole)
    return torch.stack(seen)


def replaced_state(steps):
    """As Accelerate does it: the optimizer is built first, and then given the sharded tensors."""
    model = network()
    optimizer = ADAMW(model.parameters())
    optimizer.param_groups[0]["params"] = list(shard(model).parameters())
    for _ in range(steps):
        model(INPUTS).sum().backward()
        optimizer.step()
    held = len(optimizer.state)
    return held, [
        is_sharded(state["average"]) for state in optimizer.state_dict()["state"].values()
    ]


def refusal(action):
    try:
        action()
    except ValueError as error:
        return str(error)
    return ""


def late_refusal(name):
    """The module is sharded after the estimator is built, and then shows its whole weights."""
    model = network()
    estimator = REFUSING[name](model)
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    with torch.no_grad():
        model(INPUTS)
    return refusal(lambda: estimator(lambda: model(INPUTS).sum())), estimator.evaluations


def prompt_tuned(model):
    """A whole tensor that is trained in front of a frozen model."""
    prompt = torch.zeros(3, requires_grad=True)
    optimizer = sa.ZerothOrder([prompt, *model.parameters()], lr=0.1, perturbation=0.1, seed=0)
    for _ in range(3):
        optimizer.step(lambda: model(INPUTS + prompt).square().mean())
    return prompt.detach()


def averages_gradients():
    """Whether Gloo does as `fully_shard` asks. In torch 2.6 it sums them."""
    model = shard(network())
    model(INPUTS).mean().backward()
    return model[2].bias.grad.full_tensor().item() == 1


def sharded_report(rank):
    # FSDP2 calls these, which do nothing on a CPU, and torch 2.6 leaves them out.
    for method in ("record_event", "wait_event"):
        if not hasattr(torch.cpu.Stream, method):
            setattr(torch.cpu.Stream, method, lambda *_: None)
    report = {
        name: [outputs(name, model, rank) for model in (shard(network()), network())]
        for name in STEPPING
    }
    for name, build in REFUSING.items():
        report[name] = refusal(partial(build, shard(network()).parameters()))
    report["replaced"] = [replaced_state(steps) for steps in (0, 1)]
    report["averages_gradients"] = averages_gradients()
    report["late"] = late_refusal("SPSA")
    frozen = [network().requires_grad_(False) for _ in range(2)]
    report["prompts"] = prompt_tuned(shard(frozen[0])), prompt_tuned(frozen[1])
    return report
