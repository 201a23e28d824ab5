"""The export of a run: one verdict, padded batches, and a student that outlives a failure."""

import json

import numpy as np
import onnxruntime
import pytest
import torch
import transformers

from hf_speech_compress import UserError
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.deploy import export, rounding
from hf_speech_compress.deploy.runtimes import open_runtime
from hf_speech_compress.transcription.exports import openvino_core
from tests.support.models import QUICK_TO_TRACE, assert_close, ctc_processor, stock_model, tones, write_clips

pytestmark = pytest.mark.usefixtures("shared_traces")
WAVES = [tones(2.0), tones(0.7, seed=1) + 0.2]


@pytest.fixture(scope="module")
def recogniser(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ctc")
    stock_model("Wav2Vec2", task="ForCTC", hidden_size=64, vocab_size=8, **QUICK_TO_TRACE).save_pretrained(folder)
    ctc_processor(folder)
    return folder


def test_a_model_that_int8_harms_stays_in_float_and_has_one_verdict(cli, recogniser, clips, tmp_path, monkeypatch):
    rounded = rounding.Operator.rounded_weights.func
    monkeypatch.setattr(
        rounding.Operator, "rounded_weights", property(lambda own: (rounded(own)[0], 3 * rounded(own)[1]))
    )
    other, out = write_clips(tmp_path / "other", 40, 4, seed=100), tmp_path / "out"
    flags = ["--data", clips, "--eval_data", other, "--sparsity", 0, "--max_steps", 0, "--int8", "--output_dir", out]
    code, output, error = cli("compress", "--teacher", recogniser, *flags)
    report = json.loads((out / "compression_report.json").read_text())
    assert code == 0 and (report["export"]["runtime"], report["export"]["precision"]) == ("ONNX Runtime", "fp32")
    assert report["quality"]["disagreement"]["percent"] == 0 and "the export is in float" in output
    assert (output + error).count("Verdict") == 1 and "verdict" not in (out / "export/export_report.json").read_text()


def test_int8_without_speech_is_refused(cli, recogniser, tmp_path):
    code, _, error = cli("export", recogniser, "--int8", "--output_dir", tmp_path / "out")
    assert code == 2 and "a few minutes" in error and not (tmp_path / "out").exists()


@torch.no_grad()
def test_a_padded_batch_from_a_students_own_extractor_equals_its_clips(student):
    model, extractor = (
        own.from_pretrained(student) for own in (transformers.AutoModel, transformers.AutoFeatureExtractor)
    )
    batch, alone = (
        extractor(own, sampling_rate=16_000, padding=True, return_tensors="pt") for own in (WAVES, WAVES[1])
    )
    wanted = model(**alone)[0][0]
    assert_close(model(**batch)[0][1, : len(wanted)], wanted)


@pytest.mark.parametrize("runtime", ["onnx", "openvino"])
def test_so_does_that_from_an_exports_in_each_runtime(recogniser, tmp_path, runtime):
    try:
        export.export_model(load_model(recogniser), tmp_path, [], runtime=open_runtime(runtime))
    except UserError as error:
        pytest.skip(str(error)) if "extra" in str(error) else pytest.fail(str(error))
    extractor = transformers.AutoFeatureExtractor.from_pretrained(tmp_path)
    batch, alone = (
        extractor(own, sampling_rate=16_000, padding=True, return_tensors="np") for own in (WAVES, WAVES[1])
    )
    if runtime == "onnx":
        feeds = {"input_values": batch.input_values, "attention_mask": batch.attention_mask.astype(np.int64)}
        (found,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, feeds)
    else:
        exact = {"INFERENCE_PRECISION_HINT": "f32"}
        found = openvino_core().compile_model(tmp_path / "openvino_model.xml", "CPU", exact)(batch.input_values)[0]
    wanted = transformers.AutoModelForCTC.from_pretrained(recogniser)(torch.from_numpy(alone.input_values)).logits[0]
    assert_close(torch.from_numpy(found[1, : len(wanted)]), wanted.detach(), 2e-3)


def test_a_failed_export_leaves_the_student_and_a_rerun_without_it_finishes(run, tmp_path, monkeypatch):
    def failing(*_):
        raise RuntimeError("No such operator.")

    monkeypatch.setattr(export, "export_model", failing)
    with pytest.raises(UserError, match=r"No such operator\. The student is saved"):
        run(runtime="onnx")
    saved = transformers.AutoModel.from_pretrained(tmp_path / "out").state_dict()
    monkeypatch.setattr(
        "hf_speech_compress.training.trainer.DistillationTrainer.train", lambda *_: pytest.fail("It trained again.")
    )
    assert_close(run().model.state_dict(), saved, 0)
