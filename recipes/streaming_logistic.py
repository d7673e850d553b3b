"""Logistic regression in one pass over a stream, with its intervals beside statsmodels'.

It shows `Confidence` on data that arrive once, where `optimize` needs a model that it can rerun.

Who sees a doctor within a year? The data are 20,190 rows of the RAND Health Insurance Experiment,
in the public-domain subset of Cameron and Trivedi's "Microeconometrics: methods and applications"
that statsmodels ships.

Each row is used once, so both intervals are for the coefficients of the population behind the rows.
More passes would narrow the streaming interval around statsmodels' estimate: it would then measure
the distance to that fit, and say nothing of the population. Both methods take the rows as
independent, though a person can appear in several years, so both are somewhat too narrow.
"""

import argparse

import torch
from statsmodels.datasets import randhie
from statsmodels.discrete.discrete_model import Logit
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import tqdm

import torchsa as sa


def load(rows):
    """Names, inputs and labels. The file is sorted, and a stream must come in random order."""
    data = randhie.load_pandas()
    order = torch.randperm(len(data.exog))[:rows]
    inputs = torch.tensor(data.exog.to_numpy(float))[order]
    labels = torch.tensor(data.endog.to_numpy() > 0)[order].double()
    # One gain suits every coefficient only if the inputs share a scale.
    inputs = (inputs - inputs.mean(0)) / inputs.std(0)
    inputs = torch.column_stack([torch.ones_like(labels), inputs])
    return ["intercept", *data.exog.columns], inputs, labels


def stream(inputs, labels, args):
    """Each coefficient's (low, estimate, high) after one pass, and whether they are valid."""
    theta = inputs.new_zeros(inputs.shape[1], requires_grad=True)
    optimizer = sa.RobbinsMonro([theta], lr=args.lr)
    confidence = sa.Confidence(optimizer)
    # Correlated inputs leave some directions too slow to settle in one pass. This evens them out.
    decorrelate = (inputs.T @ inputs / len(inputs)).inverse()
    batches = list(zip(inputs.split(args.batch), labels.split(args.batch)))
    with sa.Monitor(args.log_dir, optimizer, confidence=confidence):
        for x, y in tqdm(batches, desc="Streaming", leave=False):
            optimizer.zero_grad()
            binary_cross_entropy_with_logits(x @ theta, y).backward()
            theta.grad = decorrelate @ theta.grad
            optimizer.step()
    [estimate], [(low, high)] = confidence.estimate(), confidence.interval()
    return torch.column_stack([low, estimate, high]), confidence.status


def fit(inputs, labels):
    """The same by maximum likelihood. Sandwich errors, like the stream's, allow a wrong model."""
    result = Logit(labels.numpy(), inputs.numpy()).fit(disp=False, cov_type="HC0")
    low, high = torch.tensor(result.conf_int()).T
    return torch.column_stack([low, torch.tensor(result.params), high])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, help="use only this many; all by default")
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--lr", type=float, default=0.3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log-dir", default="runs/streaming_logistic")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    names, inputs, labels = load(args.rows)
    streamed, status = stream(inputs, labels, args)
    fitted = fit(inputs, labels)
    print(f"Log odds per standard deviation, with 95% intervals, from {len(labels):,} rows")
    print(f"{'':10}  {'one pass':^25}  {'statsmodels':^25}")
    for name, *pair in zip(names, streamed.tolist(), fitted.tolist()):
        cells = (f"{middle:6.3f}  [{low:6.3f}, {high:6.3f}]" for low, middle, high in pair)
        print(f"{name:10}", *cells, sep="  ")
    print(f"Status: {status}")
    return {"streamed": streamed, "fitted": fitted, "status": status}


if __name__ == "__main__":
    main()
