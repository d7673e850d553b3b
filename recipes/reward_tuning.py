"""Tune a language model towards a reward on the text that it generates: here, positive sentiment.

It shows `sim.score`, for draws that are made outside `sim.sample`.

The model continues short prompts with its own `generate`, and a classifier rewards each text.
Neither step has a gradient, so `sim.score` declares how likely each text was, and the estimator
makes a text likelier if it beat the others from its prompt. A penalty on the Kullback-Leibler (KL)
divergence from the starting model keeps the text readable. Training never sees the scored prompts.
"""

import argparse
import copy
from pathlib import Path

import torch
from tqdm import trange
from transformers import (
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    AutoTokenizer,
    GenerationConfig,
)

import torchsa as sa

try:
    from recipes import training
except ImportError:  # Run as a script, with this folder on the path.
    import training

SENTIMENT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
TRAIN = [
    f"{subject} {verb}"
    for subject in ("The movie", "This book", "My phone", "Our hotel", "The food", "His new album")
    for verb in ("was", "is", "has", "seemed")
]
HELD_OUT = [
    f"{subject} {verb}"
    for subject in ("Her speech", "That game", "Their customer service", "Monday")
    for verb in ("felt", "had been", "turned out", "will be")
]


def parse(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a hub name or a folder")
    parser.add_argument("--judge", default=SENTIMENT, help="a text classifier, named likewise")
    parser.add_argument("--label", default="POSITIVE", help="the reward is this label's chance")
    parser.add_argument("--steps", type=int, default=25, help="updates of the model")
    parser.add_argument("--lr", type=float, default=5e-5, help="Adam's learning rate")
    parser.add_argument("--batch", type=int, default=4, help="prompts in a step")
    parser.add_argument("--replications", type=int, default=4, help="texts from each prompt")
    parser.add_argument("--length", type=int, default=8, help="the most tokens added to a prompt")
    parser.add_argument("--temperature", type=float, default=0.7, help="divides the logits")
    parser.add_argument("--penalty", type=float, default=0.05, help="the cost of a nat of KL")
    parser.add_argument("--held-out", type=int, default=8, help="texts from each held-out prompt")
    parser.add_argument("--seed", type=int, default=0, help="of the prompts' order and the texts")
    parser.add_argument("--log-dir", type=Path, default=Path("runs/reward"), help="for TensorBoard")
    parser.add_argument("--save", type=Path, help="a folder for the tuned model")
    return parser.parse_args(argv)


def generate(model, start, tokenizer, prompts, length, temperature):
    """A text for each prompt, its log-probability, and its KL divergence from `start`."""
    end = tokenizer.eos_token_id
    # The law must be the plain softmax that is scored below. So drop the model's own settings, and
    # the default of keeping the top 50 tokens, whose support would move with the parameters.
    model.generation_config = GenerationConfig(
        do_sample=True, temperature=temperature, top_k=0, eos_token_id=end, pad_token_id=end
    )
    inputs = tokenizer(prompts, padding=True, return_token_type_ids=False, return_tensors="pt")
    ids = model.generate(**inputs, max_new_tokens=length)
    new = ids[:, inputs.input_ids.shape[1] :]
    is_end = (new == end).long()
    is_drawn = is_end.cumsum(1) == is_end  # The end of text is a draw. What follows is padding.
    mask = torch.cat([inputs.attention_mask, is_drawn], 1)[:, :-1]
    positions = (mask.cumsum(1) - 1).clamp(min=0)  # As in `generate`, padding takes no position.

    def law(network):
        output = network(
            ids[:, :-1], attention_mask=mask, position_ids=positions, logits_to_keep=new.shape[1]
        )
        return (output.logits / temperature).log_softmax(-1)

    log_p, log_q = law(model), law(start)
    log_prob = log_p.gather(-1, new[..., None]).squeeze(-1)
    divergence = (log_p.exp() * (log_p - log_q)).sum(-1)  # Over all tokens: less noise than one.
    texts = tokenizer.batch_decode(ids, skip_special_tokens=True)
    return texts, (log_prob * is_drawn).sum(1), (divergence * is_drawn).sum(1)


def main(argv=None):
    args = parse(argv)
    torch.manual_seed(args.seed)
    tokenizer = AutoTokenizer.from_pretrained(args.model, padding_side="left")
    tokenizer.pad_token = tokenizer.eos_token
    # With dropout, the pass that scores a text would use another law than the one that drew it.
    model = AutoModelForCausalLM.from_pretrained(args.model).eval()
    model.get_input_embeddings().requires_grad_(False)  # Frozen, to make a step cheaper.
    start = copy.deepcopy(model).requires_grad_(False)
    judge_tokenizer = AutoTokenizer.from_pretrained(args.judge)
    judge = AutoModelForSequenceClassification.from_pretrained(args.judge).requires_grad_(False)
    label = judge.config.label2id[args.label]

    def write(prompts, count):
        """The texts, and their log-probabilities, rewards and KL as `(count, len(prompts))`."""
        texts, log_prob, divergence = generate(
            model, start, tokenizer, prompts * count, args.length, args.temperature
        )
        logits = judge(**judge_tokenizer(texts, padding=True, return_tensors="pt")).logits
        reward = logits.softmax(-1)[:, label]
        return texts, *(values.view(count, -1) for values in (log_prob, reward, divergence))

    def cost(sim):
        prompts = [TRAIN[index] for index in sim.rng.integers(len(TRAIN), size=args.batch)]
        _, log_prob, reward, divergence = write(prompts, sim.n)
        sim.score(log_prob)
        return args.penalty * divergence - reward

    @torch.no_grad()
    def score(when):
        texts, _, rewards, divergences = write(HELD_OUT, args.held_out)
        means = rewards.mean(0)  # By prompt, since one prompt's texts are alike.
        reward, error = means.mean().item(), means.std().item() / len(means) ** 0.5
        divergence = divergences.mean().item()
        print(f"Held out, {when}: reward {reward:.3f} ± {error:.3f}, KL {divergence:.2f} nats")
        for text in texts[: len(HELD_OUT) : 3]:
            print(f"  {text!r}")
        return reward

    before = score("before")
    estimator = sa.ScoreFunction("leave_one_out", replications=args.replications)
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], lr=args.lr)
    with sa.Monitor(args.log_dir, optimizer, estimator, every=1):
        for _ in trange(args.steps, desc="Tuning"):
            optimizer.zero_grad()
            estimator(cost, batch=args.batch).backward()
            optimizer.step()
    after = score("after")
    training.save_pretrained(args.save, model, tokenizer)
    return before, after


if __name__ == "__main__":
    main()
