"""`predict`: a classifier's, a regression's or an x-vector model's answers, as the stock classes give them."""

import json

import pytest
import soundfile
import torch
import transformers

from hf_speech_compress import Predictor, UserError
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.deploy.export import export_model
from tests.support.models import QUICK_TO_TRACE, ROOT, run_python, stock_model, tones

NAMES = {0: "yes", 1: "no", 2: "<maybe>"}


def saved(folder, task="ForSequenceClassification", **changes):
    model = stock_model("Wav2Vec2", task=task, **QUICK_TO_TRACE, **changes)
    model.save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    return model.requires_grad_(False)


def inputs(wave):
    return transformers.Wav2Vec2FeatureExtractor()(wave, sampling_rate=16_000, return_tensors="pt").input_values


def test_a_checkpoint_and_its_export_without_torch_answer_as_the_stock_pipeline(cli, clips, tmp_path):
    saved(tmp_path, id2label=NAMES)
    files = [clips / "00.wav", clips / "01.wav"]
    in_pytorch = cli("predict", tmp_path, *files)[1]
    export_model(load_model(tmp_path), tmp_path / "export", [])
    program = "import sys; sys.modules.update(torch=None, transformers=None, rich=None, scipy=None, yaml=None);"
    program += "from hf_speech_compress.cli.main import main; main(sys.argv[1:])"
    exported = run_python("-c", program, "predict", tmp_path, *files, env={"PYTHONPATH": str(ROOT)}).stdout
    stock = transformers.pipeline("audio-classification", str(tmp_path))
    for output in (in_pytorch, exported):
        for file, found in zip(files, map(json.loads, output.splitlines()), strict=True):
            wanted = stock(soundfile.read(file, dtype="float32")[0])
            assert (found["audio"], found["label"]) == (str(file), wanted[0]["label"])
            assert found["scores"] == pytest.approx({row["label"]: row["score"] for row in wanted}, abs=1e-4)


def test_a_regression_gives_its_values_and_several_labels_their_own_chances(tmp_path):
    wave = tones(2)
    model = saved(tmp_path / "mos", id2label={0: "mos"})
    assert Predictor(tmp_path / "mos")(wave)["scores"] == pytest.approx(
        {"mos": model(inputs(wave)).logits.item()}, abs=1e-4
    )
    model = saved(tmp_path / "tags", id2label=NAMES, problem_type="multi_label_classification")
    found, chances = Predictor(tmp_path / "tags")(wave), model(inputs(wave)).logits[0].sigmoid()
    assert list(found["scores"].values()) == pytest.approx(chances.tolist(), abs=1e-4)
    assert found["labels"] == [NAMES[number] for number in range(3) if chances[number] > 0.5]


def test_an_x_vector_model_gives_its_embedding_and_a_frame_classifier_its_frames(tmp_path):
    wave = tones(2)
    wanted = saved(tmp_path / "xvector", "ForXVector")(inputs(wave)).embeddings[0]
    torch.testing.assert_close(
        torch.tensor(Predictor(tmp_path / "xvector")(wave)["embedding"]), wanted, atol=1e-4, rtol=1e-3
    )
    best = saved(tmp_path / "frames", "ForAudioFrameClassification", id2label=NAMES)(inputs(wave)).logits[0].argmax(-1)
    assert Predictor(tmp_path / "frames")(wave)["label"] == [NAMES[number] for number in best.tolist()]


def test_a_run_names_the_command_and_other_models_are_refused(run, teacher, tmp_path):
    saved(tmp_path / "classifier")
    assert "hf-speech-compress predict" in str(run(teacher=tmp_path / "classifier", sparsity=0.2, max_steps=0))
    with pytest.raises(UserError, match="no task head"):
        Predictor(teacher)
    with pytest.raises(UserError, match="longer than the limit of 10 minutes"):
        Predictor(tmp_path / "classifier")(torch.zeros(16_000 * 601))
