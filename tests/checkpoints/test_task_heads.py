import pytest
import torch
import transformers

from examples import fine_tune_ctc
from hf_speech_compress.checkpoints.families import TASKS, compact_class, compact_config, to_compact
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.modeling.configuration_compact import AUTO_CLASSES
from tests.support.models import ALL_FAMILIES, assert_close, ctc_processor, noise, size, stock_model, tones, write_lines

LABELS = {"id2label": {0: "no", 1: "yes", 2: "maybe"}, "label2id": {"no": 0, "yes": 1, "maybe": 2}}


def task_teacher(family, task, **changes):
    if hasattr(transformers, family + task):
        return stock_model(family, task=task, **LABELS, **changes)
    model = compact_class(family, task)(compact_config(stock_model(family).config, **LABELS, **changes)).eval()
    model.base_model.load_state_dict(to_compact(stock_model(family)).state_dict())
    return model


@pytest.mark.parametrize(("family", "task"), zip([*ALL_FAMILIES] * 2, [*TASKS] * 3))
def test_the_head_is_kept_distilled_and_loaded_by_its_auto_class(run, family, task):
    teacher, audio = task_teacher(family, task, use_weighted_layer_sum=task != "ForCTC"), noise(2, 12_000)
    before = {name: value.clone() for name, value in teacher.state_dict().items()}
    loaded = load_model(teacher)
    assert_close(
        loaded.head(loaded.encoder.encode(audio)), teacher(audio)["embeddings" if task == "ForXVector" else "logits"]
    )
    result = run(teacher=teacher, sparsity=0.5, learning_rate=1e-4)
    auto = getattr(transformers, AUTO_CLASSES[task])
    model, info = auto.from_pretrained(result.output_dir, output_loading_info=True)
    assert not info["missing_keys"] and not info["unexpected_keys"] and model.config.id2label[2] == "maybe"
    assert model(audio).logits.shape == teacher(audio).logits.shape and size(model) < size(teacher)
    assert "loss_task" in result.report["stages"][-1]["curve"][0] and result.report["quality"]["evaluated"] == ["head"]
    assert_close(teacher.state_dict(), before, 0)
    assert not any("saved student" in note for note in result.report["notes"])


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("family", ALL_FAMILIES)
@torch.no_grad()
def test_unpruned_it_equals_the_stock_teacher_and_a_padded_batch_equals_each_clip(family, task):
    teacher, audio, lengths = task_teacher(family, task), noise(2, 16_000), [16_000, 8000]
    loaded, name = load_model(teacher), "embeddings" if task == "ForXVector" else "logits"
    student = loaded.head.attach(loaded.encoder)
    batch = student(audio, attention_mask=(torch.arange(16_000) < torch.tensor(lengths)[:, None]).long())[name]
    for row, length in enumerate(lengths):
        wanted = teacher(audio[row : row + 1, :length])[name][0]
        assert_close(batch[row, : len(wanted)], wanted)


def test_a_clip_too_short_for_an_x_vector_is_named():
    loaded = load_model(task_teacher("WavLM", "ForXVector"))
    student = loaded.head.attach(loaded.encoder)
    assert student(noise(1, 5200)).embeddings.isfinite().all()
    for inputs in ([noise(1, 4900)], [noise(2, 9000), (torch.arange(9000) < torch.tensor([[9000], [4900]])).long()]):
        with pytest.raises(ValueError, match="needs 5200 samples"):
            student(*inputs)


def test_wer_in_the_report_equals_the_pipelines(run, clips, tmp_path):
    import jiwer
    import soundfile

    ctc_processor(tmp_path / "asr")
    teacher = stock_model(task="ForCTC", vocab_size=8)
    teacher.lm_head.bias.data[1] = -100  # the pipeline spells the unknown token out
    teacher.save_pretrained(tmp_path / "asr")
    files = sorted(clips.iterdir())[:3]
    manifest = write_lines(tmp_path / "dev.jsonl", [{"audio": str(file), "text": "Bad, cab dead."} for file in files])
    result = run(teacher=tmp_path / "asr", eval_data=manifest, sparsity=0.3)
    recognise = transformers.pipeline("automatic-speech-recognition", str(result.output_dir))
    texts = [" ".join(recognise(soundfile.read(f, dtype="float32")[0])["text"].split()) for f in files]
    assert result.report["task_scores"]["character_error_rate"]["scores"][1] == 100 * jiwer.cer(
        ["BAD CAB DEAD"] * 3, texts
    )
    assert recognise(tones(9), chunk_length_s=3)["text"]


def test_accuracy_in_the_report(run, clips, tmp_path):
    teacher = task_teacher("WavLM", "ForSequenceClassification")
    teacher.classifier.bias.data[1] = 100
    rows = [
        {"audio": str(file), "answer": name} for file, name in zip(sorted(clips.iterdir()), ["yes", "Yes", "yes", "no"])
    ]
    report = run(teacher=teacher, eval_data=write_lines(tmp_path / "dev.jsonl", rows), sparsity=0.3).report
    assert report["task_scores"] == {"accuracy": {"scores": [75, 75], "clips": 4}}


@pytest.mark.parametrize(
    ("recipe", "words"), [("dicehubert", "started anew"), ("truncate", "layer_weights"), ("melhubert", "not kept")]
)
def test_a_head_that_cannot_be_kept_is_reported(run, recipe, words):
    result = run(
        teacher=task_teacher("Hubert", "ForSequenceClassification", use_weighted_layer_sum=True), recipe=recipe
    )
    assert words in " ".join(result.report["notes"])


def test_a_pretraining_head_is_reported(tmp_path):
    stock_model("Wav2Vec2", task="ForPreTraining").save_pretrained(tmp_path)
    assert "quantizer" in load_model(tmp_path).notes[0]


@pytest.mark.parametrize("lora", [[], ["--lora"]])
@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_a_compact_encoder_takes_a_new_head_and_fine_tunes(student, clips, tmp_path, lora):
    manifest = write_lines(
        tmp_path / "train.jsonl", [{"audio": str(file), "text": "A CAB"} for file in clips.iterdir()]
    )
    steps = ["--max_steps", "15", "--batch_size", "2", "--learning_rate", "1e-2"]
    fine_tune_ctc.main([str(student), str(manifest), str(tmp_path / "asr"), *steps, *lora])
    tuned = transformers.AutoModelForCTC.from_pretrained(tmp_path / "asr")
    fresh = transformers.AutoModelForCTC.from_pretrained(student, vocab_size=6, ctc_loss_reduction="mean")
    inputs = {"input_values": torch.from_numpy(tones(2))[None], "labels": torch.tensor([[3, 2, 5, 3, 4]])}
    assert tuned(**inputs).loss < 0.5 * fresh(**inputs).loss
    assert not torch.equal(tuned.base_model(inputs["input_values"])[0], fresh.base_model(inputs["input_values"])[0])
