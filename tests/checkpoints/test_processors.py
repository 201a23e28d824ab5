"""Whatever tokenizer the teacher has, the student has, and it decodes the transcripts that are scored."""

import json

import pytest
import soundfile
import tokenizers
import torch
import transformers

from hf_speech_compress import UserError
from tests.support.models import ctc_processor, stock_model, write_lines


def recogniser(folder):
    model = stock_model("Wav2Vec2", task="ForCTC", vocab_size=8)
    model.lm_head.weight.data *= 5
    model.save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor(do_normalize=False).save_pretrained(folder)
    return model


def own_transcripts(model, clips, decode, file):
    rows = []
    for clip in sorted(clips.iterdir())[:4]:
        best = model(torch.from_numpy(soundfile.read(clip, dtype="float32")[0])[None]).logits[0].argmax(-1)
        rows.append({"audio": str(clip), "text": decode(best)})
    return write_lines(file, rows)


def test_a_vocabulary_in_tokenizer_json(run, clips, tmp_path):
    model, pieces = recogniser(tmp_path / "asr"), ["<pad>", "<unk>", "▁a", "▁the", "s", "▁cat", "ing", "▁sit"]
    model.lm_head.bias.data[1] = -100  # its own transcripts would hide an unknown token inside a word
    model.save_pretrained(tmp_path / "asr")
    backend = tokenizers.Tokenizer(tokenizers.models.Unigram([(piece, -1.0) for piece in pieces], 1))
    backend.decoder = tokenizers.decoders.Metaspace()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=backend, pad_token="<pad>", unk_token="<unk>")
    tokenizer.save_pretrained(tmp_path / "asr")

    def decode(best):
        return tokenizer.decode(best.unique_consecutive(), skip_special_tokens=True).capitalize() + "."

    dev = own_transcripts(model, clips, decode, tmp_path / "dev.jsonl")
    result = run(teacher=tmp_path / "asr", eval_data=dev, sparsity=0.5, max_steps=0)
    assert (result.report["quality"]["measure"], result.report["quality"]["teacher"]) == ("word errors", 0)
    assert transformers.AutoTokenizer.from_pretrained(result.output_dir).decode([3, 5, 4]) == "the cats"
    assert transformers.pipeline("automatic-speech-recognition", str(result.output_dir))(torch.randn(8000).numpy())


def test_a_phoneme_recogniser_makes_no_errors_against_its_own_transcripts(run, clips, tmp_path):
    model, phones = recogniser(tmp_path / "asr"), ["<pad>", "<unk>", "aɪ", "tʃ", "t", "ʃ", "E", "e"]  # noqa: RUF001
    (tmp_path / "asr/vocab.json").write_text(json.dumps({phone: n for n, phone in enumerate(phones)}))
    options = {"do_phonemize": False, "bos_token": None, "eos_token": None}
    tokenizer = transformers.Wav2Vec2PhonemeCTCTokenizer(str(tmp_path / "asr/vocab.json"), **options)
    tokenizer.save_pretrained(tmp_path / "asr")
    dev = own_transcripts(model, clips, lambda best: tokenizer.decode(best).replace("<unk>", ""), tmp_path / "d.jsonl")
    quality = run(teacher=tmp_path / "asr", eval_data=dev, sparsity=0.5, max_steps=0).report["quality"]
    assert (quality["measure"], quality["teacher"]) == ("token errors", 0) and quality["student"] > 0


def test_a_missing_tokenizer_is_named_at_the_start_and_can_be_given(run, tmp_path, capsys):
    model, options = recogniser(tmp_path / "asr"), {"sparsity": 0.5, "max_steps": 0}
    run(teacher=tmp_path / "asr", **options)
    assert "--processor" in capsys.readouterr().err.partition("Stage 1")[0]
    ctc_processor(tmp_path / "training")
    model.save_pretrained(tmp_path / "training/checkpoint-500")
    ways = [
        {"teacher": tmp_path / "training/checkpoint-500"},
        {"teacher": tmp_path / "asr", "processor": tmp_path / "training"},
        {"teacher": model, "processor": transformers.AutoProcessor.from_pretrained(tmp_path / "training")},
    ]
    for number, way in enumerate(ways):
        folder = run(**way, **options, output_dir=tmp_path / str(number)).output_dir
        assert transformers.AutoProcessor.from_pretrained(folder).decode([3, 2, 4]) == "A B"
    with pytest.raises(UserError, match="has no tokenizer"):
        run(teacher=model, processor=tmp_path, output_dir=tmp_path / "wrong")


def test_a_language_model_and_a_tokenizers_own_code_travel(run, tmp_path):
    recogniser(folder := tmp_path / "asr")
    ctc_processor(folder)
    (folder / "language_model").mkdir()
    files = {"alphabet.json": "{}", "language_model/5gram.bin": "counts", "tokenization_own.py": "raise SystemExit"}
    for name, text in files.items():
        (folder / name).write_text(text)
    settings = json.loads((folder / "tokenizer_config.json").read_text())
    settings |= {
        "processor_class": "Wav2Vec2ProcessorWithLM",
        "auto_map": {"AutoTokenizer": ["tokenization_own.A", None]},
    }
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    out = run(teacher=folder, sparsity=0.5, max_steps=0).output_dir
    assert {name: (out / name).read_text() for name in files} == files
    assert json.loads((out / "tokenizer_config.json").read_text())["processor_class"] == "Wav2Vec2ProcessorWithLM"
