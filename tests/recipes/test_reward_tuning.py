import pytest
import torch

from tests.language_models import save_tiny_gpt2
from tests.scripts import load, run_recipe

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture
def recipe():
    return load("recipes/reward_tuning.py")


def test_reward_tuning_raises_the_held_out_reward(recipe, tmp_path):
    prompts = recipe["TRAIN"] + recipe["HELD_OUT"]
    assert len(set(prompts)) == len(prompts)
    save_tiny_gpt2(tmp_path / "model", prompts)
    save_tiny_gpt2(tmp_path / "judge", prompts, "GPT2ForSequenceClassification")
    before, after = run_recipe(
        "reward_tuning",
        *("--model", tmp_path / "model", "--judge", tmp_path / "judge", "--label", "LABEL_1"),
        *("--steps", 100, "--lr", 0.02, "--replications", 16, "--length", 4, "--held-out", 64),
        *("--penalty", 0.01, "--log-dir", tmp_path, "--save", tmp_path / "tuned"),
    )
    assert after > before + 0.1
    assert list(tmp_path.glob("events.*"))
    assert (tmp_path / "tuned/model.safetensors").exists()


def test_the_scored_law_is_the_one_that_generate_samples(recipe, tmp_path, monkeypatch):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    prompts = recipe["HELD_OUT"] * 16
    save_tiny_gpt2(tmp_path, [*prompts, *map(str, range(60))])  # More words than top-k's 50.
    tokenizer = AutoTokenizer.from_pretrained(tmp_path, padding_side="left")
    model = AutoModelForCausalLM.from_pretrained(tmp_path)
    model.generation_config.repetition_penalty = 2.0
    generate, outputs = model.generate, []

    def recorded(**inputs):
        outputs.append(generate(**inputs, output_scores=True, return_dict_in_generate=True))
        return outputs[0].sequences

    monkeypatch.setattr(model, "generate", recorded)
    _, log_probs, divergences = recipe["generate"](model, model, tokenizer, prompts, 12, 1.5)
    ids, scores = outputs[0].sequences, outputs[0].scores
    by_token = model.compute_transition_scores(ids, scores, normalize_logits=True)
    end = tokenizer.eos_token_id
    lengths = [[*row, end].index(end) + 1 for row in ids[:, -len(scores) :].tolist()]
    assert min(lengths) < len(scores), "Some text must end early."
    torch.testing.assert_close(
        log_probs, torch.stack([row[:length].sum() for row, length in zip(by_token, lengths)])
    )
    assert not divergences.any()
