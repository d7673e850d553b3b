"""Variance × time of the encoder's gradient in the discrete autoencoder, beside the peers'."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import TraceGraph_ELBO

import torchsa as sa
from benchmarks.measure import median_seconds, print_table
from recipes.discrete_vae import BATCH, ESTIMATORS, LATENTS, Autoencoder, binary_digits, train

CALLS = 500


def pyro_backward(network, images, baseline, particles):
    def model():
        pyro.module("decoder", network.decoder)
        with pyro.plate("images", BATCH), pyro.poutine.scale(scale=1 / BATCH):
            latents = pyro.sample("latents", dist.Bernoulli(0.5).expand([LATENTS]).to_event(1))
            pixels = dist.Bernoulli(logits=network.decoder(latents)).to_event(1)
            pyro.sample("pixels", pixels, obs=images)

    def guide():
        pyro.module("encoder", network.encoder)
        options = {"baseline": {"use_decaying_avg_baseline": baseline}}
        with pyro.plate("images", BATCH), pyro.poutine.scale(scale=1 / BATCH):
            posterior = dist.Bernoulli(logits=network.encoder(images)).to_event(1)
            pyro.sample("latents", posterior, infer=options)

    elbo = TraceGraph_ELBO(particles, max_plate_nesting=1, vectorize_particles=particles > 1)
    return lambda: elbo.loss_and_grads(model, guide)


def storchastic_backward(network, images, samples):
    import storch  # It patches torch, so it is imported after the others are measured.

    method = storch.method.ScoreFunction("z", n_samples=samples, baseline_factory="batch_average")

    def backward():
        pixels = storch.denote_independent(images, 0, "images")
        logits = network.encoder(pixels)
        latents = method(torch.distributions.Bernoulli(logits=logits))
        softplus, output, fixed = (
            torch.nn.functional.softplus,
            network.decoder(latents),
            logits.detach(),
        )
        surprise = (latents * fixed - softplus(fixed)).sum(-1)
        storch.add_cost((softplus(output) - pixels * output).sum(-1) + surprise, "loss")
        storch.backward()

    return backward


def measure(network, backward):
    def gradient():
        network.zero_grad()
        backward()
        return torch.cat([param.grad.flatten() for param in network.encoder.parameters()])

    pyro.clear_param_store()
    samples = torch.stack([gradient() for _ in range(CALLS + 100)][100:])
    seconds = median_seconds({"call": gradient}, 200)["call"]
    return samples.mean(0), samples.var(0).sum().item(), seconds


def main():
    torch.manual_seed(0)
    torch.set_num_threads(1)
    pyro.enable_validation(False)
    torch.distributions.Distribution.set_default_validate_args(False)
    network, (images, _) = Autoencoder(), binary_digits()
    train(network, sa.MeasureValued(), images, 300)
    batch = images[:BATCH]

    def ours(estimator):
        return lambda: network(batch, estimator).backward()

    methods = {name: ours(build()) for name, build in ESTIMATORS.items()} | {
        "ScoreFunction, leave-one-out of 128": ours(sa.ScoreFunction(replications=128)),
        "MeasureValued, 32, `max_stacked=2`": ours(
            sa.MeasureValued(replications=32, max_stacked=2)
        ),
        "Auto": ours(sa.Auto()),
        "Auto, 32": ours(sa.Auto(replications=32)),
        "Pyro, no baseline": pyro_backward(network, batch, False, 1),
        "Pyro, decaying baseline": pyro_backward(network, batch, True, 1),
        "Pyro, decaying baseline, 128 particles": pyro_backward(network, batch, True, 128),
    }
    results = {name: measure(network, backward) for name, backward in methods.items()}
    for samples in (4, 128):
        backward = storchastic_backward(network, batch, samples)
        results[f"Storchastic, leave-one-out of {samples}"] = measure(network, backward)
    truth, truth_variance, _ = results["MeasureValued, 32, `max_stacked=2`"]
    peer = min(v * s for name, (_, v, s) in results.items() if name.startswith("Pyro"))
    rows = []
    for name, (mean, variance, seconds) in results.items():
        # All must estimate the same gradient, or their variances say nothing.
        assert (mean - truth).square().sum() < 4 * (variance + truth_variance) / CALLS, name
        rows.append(
            [name, f"{variance:.3g}", f"{1e3 * seconds:.2f}", f"{peer / (variance * seconds):.2g}×"]
        )
    print_table(
        "The encoder's gradient", ["", "Variance", "ms", "Efficiency beside Pyro's best"], rows
    )


if __name__ == "__main__":
    main()
