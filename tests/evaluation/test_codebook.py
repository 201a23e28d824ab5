"""--codebook: the loss in the user's own units."""

import json

import numpy as np
import pytest
import soundfile
import torch
import transformers

from hf_speech_compress import UserError
from tests.support.models import write_clips


@torch.no_grad()
def states(folder, files):
    model = transformers.AutoModel.from_pretrained(folder)
    waves = (torch.from_numpy(soundfile.read(file, dtype="float32")[0])[None] for file in files)
    return torch.cat([model(wave, output_hidden_states=True).hidden_states[2][0] for wave in waves])


def test_the_measure_and_the_budget_are_in_the_users_units(run, cli, teacher, clips, tmp_path, time_follows_macs):
    other, book = write_clips(tmp_path / "other", 30, seed=100), tmp_path / "units.npy"
    centroids = states(teacher, sorted(clips.iterdir()))[::4]
    np.save(book, centroids.numpy())
    result = run(eval_data=other, layers=2, codebook=book, max_loss=30, max_steps=0)
    theirs, ours = (
        torch.cdist(states(own, other.iterdir()), centroids).argmin(1) for own in (teacher, result.output_dir)
    )
    quality = result.report["quality"]
    assert (
        5 < quality["loss"] == pytest.approx(100 * float((theirs != ours).float().mean()), abs=0.2)
        and quality["interval"][1] <= 30
    )
    assert f"of the {len(centroids)} given" in quality["measure"]
    flags = ["--teacher", teacher, "--data", other, "--layers", 2, "--codebook", book, "--json"]
    assert json.loads(cli("evaluate", result.output_dir, *flags)[1])[0]["quality"]["loss"] == quality["loss"]
    np.save(book, centroids[1:].numpy())
    with pytest.raises(UserError, match=r"other settings \(codebook\)"):
        run(eval_data=other, layers=2, codebook=book, max_loss=30, max_steps=0)


def test_one_of_another_model_or_layer_is_refused_before_any_pruning(run, teacher, clips, tmp_path, capsys):
    frames = states(teacher, sorted(clips.iterdir()))
    np.save(tmp_path / "units.npy", torch.cat([frames[:1], 50 + frames[1:100]]).numpy())
    with pytest.raises(UserError, match="about 1 of its 100 units, so it is of another model"):
        run(codebook=tmp_path / "units.npy", layers=2)
    assert "Measuring" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("values", "layers", "message"),
    [
        (np.zeros((5, 32)), [1, 2], "the one hidden state"),
        (np.zeros((32, 5)), [2], "rows of 32 floats"),
        (np.full((5, 32), np.nan), [2], "not finite"),
        (np.array([{"pickled": 1}]), [2], "not a .npy file of numbers"),
    ],
)
def test_a_wrong_one_is_refused_before_any_work(run, tmp_path, values, layers, message):
    np.save(tmp_path / "units.npy", values)
    with pytest.raises(UserError, match=message):
        run(codebook=tmp_path / "units.npy", layers=layers)
    assert not (tmp_path / "out").exists()
