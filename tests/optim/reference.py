"""RobbinsMonro for one float64 vector, written straight from its documentation."""

import torch


def reference_run(
    start,
    gradient,
    steps,
    *,
    lr,
    power=0.6,
    offset=100,
    momentum=0.0,
    nesterov=False,
    weight_decay=0.0,
    maximize=False,
    scaling=None,
    average="weighted",
    average_start=0,
    average_power=1,
    average_decay=0.999,
    constraint=None,
):
    """The last iterate and the average, for `gradient(point, step)` and a box or no constraint."""
    point, velocity, direction_sum = start.clone(), 0.0, 0.0
    seen, gradients, kept = [], [], []
    scale = torch.ones_like(start)

    def gain_at(k):
        return lr * ((1 + offset) / (k + offset)) ** power

    for k in range(1, steps + 1):
        grad = (-1 if maximize else 1) * gradient(point, k) + weight_decay * point
        seen.append(point)
        gradients.append(grad)
        history = torch.stack(gradients)
        gain = gain_at(k)
        if scaling == "kesten":
            gain = gain_at(1 + (history[1:] * history[:-1] < 0).sum(0).double())
        elif scaling == "rms":
            gain = gain / (_mean(history**2, 0.999 ** -torch.arange(k).double()).sqrt() + 1e-8)
        elif scaling == "distance":
            farthest = max(1e-4 * (1 + start.norm()), *((x - start).norm() for x in seen))
            gain = lr * (1 - momentum) * farthest / history.norm()
        elif scaling == "scale_shift":
            for i in range(len(point)):
                room = point[i] - constraint.low if grad[i] > 0 else constraint.high - point[i]
                fit = room / abs(scale[i] * gain * grad[i])
                if k <= 2:
                    scale[i] *= min(max(fit, 1), 10)
                if room >= 0.99 * (constraint.high - constraint.low):
                    scale[i] *= min(fit, 1)
            gain = gain * scale
        velocity = momentum * velocity + grad
        direction = grad + momentum * velocity if nesterov else velocity
        if average == "bather" and k > average_start:
            kept.append(point)
            direction_sum = direction_sum + direction
            point = torch.stack(kept).mean(0) - gain * direction_sum
        else:
            point = point - gain * direction
        if constraint is not None:
            point = point.clamp(constraint.low, constraint.high)
        if average != "bather" and k > average_start:
            kept.append(point)
    order = torch.arange(1, len(kept) + 1).double()
    weights = {"weighted": order**average_power, "ema": average_decay**-order}
    return point, _mean(torch.stack(kept), weights.get(average, order**0))


def _mean(rows, weights):
    return weights @ rows / weights.sum()
