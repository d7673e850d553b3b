"""A tiny GPT-2 and its tokenizer, which stand in for a pretrained model and need no download."""

END = "<end>"


def save_tiny_gpt2(folder, texts, head="GPT2LMHeadModel", **options):
    """Save a tokenizer of the commonest words in `texts`, and a random model for it."""
    # Imported here, so that a run that leaves these tests out does not wait for them.
    import transformers
    from tokenizers import Tokenizer, models, pre_tokenizers, trainers

    words = Tokenizer(models.WordLevel(unk_token="?"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    trainer = trainers.WordLevelTrainer(vocab_size=256, special_tokens=["?", END])
    words.train_from_iterator(texts, trainer)
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, eos_token=END, pad_token=END
    )
    tokenizer.save_pretrained(folder)
    config = transformers.GPT2Config(
        vocab_size=len(tokenizer),
        n_positions=48,
        n_embd=8,
        n_layer=1,
        n_head=1,
        # Like a pretrained model, and unlike a fresh one, it starts with opinions to correct.
        initializer_range=0.5,
        **{f"{name}_token_id": tokenizer.eos_token_id for name in ("bos", "eos", "pad")},
        **options,
    )
    getattr(transformers, head)(config).save_pretrained(folder)
