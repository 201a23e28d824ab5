"""Merged frames in a recogniser's export."""

import json
import shutil

import numpy as np
import onnx
import pytest
import torch

from hf_speech_compress.checkpoints.families import compact_class
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.deploy import merging
from hf_speech_compress.deploy.export import export_model
from hf_speech_compress.deploy.exported import Exported
from tests.support.models import SPECTRAL, THREE_CONVS, TINY, assert_close, noise, stock_model, tones, write_clips


def recogniser(family="Wav2Vec2", task="ForCTC", **changes):
    torch.manual_seed(0)
    model_class = compact_class(family, task)
    model = model_class(model_class.config_class(**{**TINY, **SPECTRAL, "vocab_size": 8, **changes})).eval()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return load_model(model)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A model, a gate that expects no change on about half of the frames, and their export."""
    model, folder = recogniser(), tmp_path_factory.mktemp("merging") / "export"
    stream = model.encoder.encode(noise(1, 32_000)).hidden_states[1].detach()
    gate = merging.ChangeGate(1, stream[0]).eval().requires_grad_(False)
    gate.decide.weight *= 10
    gate.decide.bias += torch.tensor(merging.MOST_CHANCE).logit() - gate(stream, torch.ones(1, 99) > 0).median()
    export_model(model, folder, [noise(1, 9000)], gate=gate)
    return model, gate, folder


def turned_on(folder, most_frames, tmp_path):
    merging.turn_on(shutil.copytree(folder, tmp_path / "on"), most_frames)
    return Exported.open(tmp_path / "on")


@pytest.mark.parametrize("most", [2, 8])
@torch.no_grad()
def test_the_graph_gives_what_a_loop_over_the_frames_gives(exported, tmp_path, most):
    (model, gate, folder), audio = exported, noise(1, 40_000, seed=1)
    stream, groups = model.encoder.encode(audio).hidden_states[1], []
    for frame, chance in enumerate(gate(stream, torch.ones(stream.shape[:2]) > 0)[0].sigmoid()):
        if frame % most == 0 or chance >= merging.MOST_CHANCE:
            groups.append([])
        groups[-1].append(frame)
    assert 0.4 < len(groups) / stream.shape[1] < 0.9 and max(map(len, groups)) > min(most - 1, 2)
    hidden = torch.stack([(stream[:, group[0]] + stream[:, group[-1]]) / 2 for group in groups], 1)
    for layer in model.encoder.encoder.layers[1:]:
        hidden = layer.transform(layer.attend(hidden)[0])
    wanted = model.whole().lm_head(hidden).repeat_interleave(torch.tensor(list(map(len, groups))), 1)
    assert_close(turned_on(folder, most, tmp_path).run(audio)["logits"], wanted)
    assert_close(Exported.open(folder).run(audio)["logits"], model.whole()(audio).logits)


def test_a_padded_batch_equals_its_clips_alone_down_to_one_frame(exported, tmp_path):
    export, audio, lengths = turned_on(exported[2], 4, tmp_path), noise(3, 30_000), [30_000, 17_001, 400]
    together = export.run(audio, (torch.arange(30_000) < torch.tensor(lengths)[:, None]).long())["logits"]
    for row, length in enumerate(lengths):
        (alone,) = export.run(audio[row : row + 1, :length])["logits"]
        assert_close(together[row, : len(alone)], alone)


def test_the_gate_learns_where_the_labels_stay():
    def with_pause(seed):
        return torch.from_numpy(np.concatenate([tones(1, seed), np.zeros(16_000, "f4")]))[None]

    model = recogniser()
    with torch.no_grad():
        model.head.model.lm_head.weight *= 100
    gate = merging.fit_gate(model, map(with_pause, range(30)))
    states = model.encoder.encode(with_pause(99))
    labels, chances = (
        model.head(states)[0].argmax(-1),
        gate(states.hidden_states[1], torch.ones(1, 99) > 0)[0].sigmoid(),
    )
    changes, joins = labels[1:] != labels[:-1], chances[1:] < merging.MOST_CHANCE
    assert changes.sum() > 5 and joins[55:90].all() and not (changes & joins).any()


def test_only_a_compact_recogniser_with_even_frames_merges():
    others = [recogniser("WavLM"), recogniser(task="ForSequenceClassification"), recogniser(half_rate_after=1)]
    assert merging.can_merge(recogniser()) and merging.can_merge(recogniser("Hubert"))
    assert not any(map(merging.can_merge, [*others, load_model(stock_model(task="ForCTC"))]))


def test_export_int8_takes_the_boldest_merging_that_changes_no_words(cli, clips, tmp_path, monkeypatch):
    def spoiling(file, most_frames):
        with monkeypatch.context() as patch:
            patch.setattr(merging, "MOST_CHANCE", 2.0 if most_frames > 2 else 0.0)
            merging.set_most_frames(file, most_frames)

    monkeypatch.setattr("hf_speech_compress.deploy.quantise.set_most_frames", spoiling)
    monkeypatch.setattr("hf_speech_compress.deploy.quantise.is_tolerable", lambda quality, good: quality["loss"] < 10)
    monkeypatch.setattr("hf_speech_compress.deploy.int8.MIN_WEIGHTS", 1)
    monkeypatch.setattr("hf_speech_compress.deploy.quantise.ALLOWED_DIVERGENCES", (1.0,))
    recogniser(num_hidden_layers=2).save(tmp_path / "model")
    code, output, error = cli("export", tmp_path / "model", "--int8", "--data", clips, "--output_dir", tmp_path / "out")
    assert code == 0 and "merges up to 2 frames" in output, error
    constants = {each.name: each for each in onnx.load(tmp_path / "out/model.onnx").graph.initializer}
    assert onnx.numpy_helper.to_array(constants["gate.most_frames"]) == [2]


@pytest.mark.usefixtures("time_follows_macs")
def test_a_search_merges_until_a_step_fails_and_hands_over_the_file_that_it_judged(run, cli, tmp_path, monkeypatch):
    def spoiling(export, most_frames):
        with monkeypatch.context() as patch:
            patch.setattr(merging, "MOST_CHANCE", 2.0 if most_frames == 4 else 0.0)
            turn_on(export, most_frames)

    turn_on, audio = merging.turn_on, write_clips(tmp_path / "audio", 40, seed=100)
    monkeypatch.setattr(merging, "turn_on", spoiling)
    monkeypatch.setattr("hf_speech_compress.deploy.graph.MAX_PARAMETERS_IN_ONE_FILE", 1000)
    speeds = iter([1.5, 1.6, 1.7, 1.2])
    monkeypatch.setattr("hf_speech_compress.pipeline.measuring.speed_of", lambda *_: (next(speeds), 1.0))
    monkeypatch.setattr("hf_speech_compress.pipeline.to_loss.MAX_SIZES", 1)
    stock_model("Wav2Vec2", task="ForCTC", vocab_size=8, num_hidden_layers=2, **THREE_CONVS).save_pretrained(
        teacher := tmp_path / "ctc"
    )
    result = run(teacher=teacher, eval_data=audio, max_loss=30, runtime="onnx", max_steps=0)
    rows = result.report["candidates"]
    assert [(row["merged_frames"], row["chosen"]) for row in rows] == [(1, False), (2, True), (4, False)]
    assert rows[1]["speedup"] == result.report["export"]["speedup"] == 1.6 and rows[2]["bound"] > 30
    assert json.loads((result.output_dir / "export" / "export_report.json").read_text())["merged_frames"] == 2
    assert "merges up to 2 frames" in (result.output_dir / "README.md").read_text()
    (judged,) = json.loads(
        cli("evaluate", result.output_dir / "export", "--teacher", teacher, "--data", audio, "--json")[1]
    )
    assert judged["quality"] == result.report["quality"]
