"""Put a new CTC head on an encoder, stock or compact, and fine-tune it with the stock Trainer.

    python examples/fine_tune_ctc.py out train.jsonl asr [--lora]

Each line of the manifest has `audio` (a 16 kHz mono file, relative to the manifest) and `text`.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import soundfile
import torch
import transformers


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("encoder")
    parser.add_argument("manifest", type=Path)
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("--max_steps", type=int, default=1000)
    parser.add_argument("--batch_size", type=int, default=8)
    parser.add_argument("--learning_rate", type=float, default=3e-4)
    parser.add_argument("--head_learning_rate", type=float, default=1e-2)
    parser.add_argument("--lora", action="store_true", help="train LoRA adapters and the head only")
    args = parser.parse_args(argv)

    rows = [json.loads(line) for line in args.manifest.read_text(encoding="utf-8").splitlines() if line.strip()]
    letters = sorted({letter for row in rows for letter in row["text"]} - {" ", "|"})
    vocabulary = args.output_dir / "vocab.json"
    args.output_dir.mkdir(parents=True)
    vocabulary.write_text(json.dumps({token: i for i, token in enumerate(["<pad>", "<unk>", "|", *letters])}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer(str(vocabulary), bos_token=None, eos_token=None)
    extractor = transformers.Wav2Vec2FeatureExtractor.from_pretrained(args.encoder)
    model = transformers.AutoModelForCTC.from_pretrained(
        args.encoder, vocab_size=len(tokenizer), pad_token_id=0, ctc_loss_reduction="mean", trust_remote_code=True
    )
    model.freeze_feature_encoder()
    if args.lora:
        import peft

        layers = ["q_proj", "v_proj", "intermediate_dense", "output_dense"]
        model = peft.get_peft_model(model, peft.LoraConfig(target_modules=layers, modules_to_save=["lm_head"]))

    def collate(batch: list[dict[str, Any]]) -> dict[str, Any]:
        waves = [soundfile.read(args.manifest.parent / row["audio"], dtype="float32")[0] for row in batch]
        inputs = extractor(waves, sampling_rate=16_000, padding=True, return_attention_mask=True, return_tensors="pt")
        text = tokenizer([row["text"] for row in batch], padding=True, return_tensors="pt")
        return {**inputs, "labels": text.input_ids.masked_fill(text.attention_mask == 0, -100)}

    training = transformers.TrainingArguments(
        args.output_dir,
        max_steps=args.max_steps,
        per_device_train_batch_size=args.batch_size,
        warmup_steps=0.1,
        save_strategy="no",
        remove_unused_columns=False,
        dataloader_pin_memory=torch.cuda.is_available(),
    )
    # At one rate for both, the encoder learns to say "blank" before the new head has learnt anything.
    head = [weight for name, weight in model.named_parameters() if "lm_head" in name]
    body = [weight for name, weight in model.named_parameters() if "lm_head" not in name]
    optimizer = torch.optim.AdamW(
        [{"params": body}, {"params": head, "lr": args.head_learning_rate}], args.learning_rate
    )
    transformers.Trainer(model, training, collate, train_dataset=rows, optimizers=(optimizer, None)).train()
    (model.merge_and_unload() if args.lora else model).save_pretrained(args.output_dir)
    transformers.Wav2Vec2Processor(extractor, tokenizer).save_pretrained(args.output_dir)


if __name__ == "__main__":
    main()
