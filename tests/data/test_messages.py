"""What the user is told about their data."""

import json

import pytest

from hf_speech_compress import UserError
from hf_speech_compress.data import audio
from hf_speech_compress.data.corpus import Corpus
from tests.support.models import write_clips


def test_empty_data_and_odd_cache_sizes(run, monkeypatch):
    with pytest.raises(UserError, match="--data is empty"):
        Corpus("")
    monkeypatch.setenv("HF_SPEECH_COMPRESS_AUDIO_CACHE_GB", "4GB")
    with pytest.raises(UserError, match="AUDIO_CACHE_GB: expected a number"):
        run(recipe="truncate")
    monkeypatch.setenv("HF_SPEECH_COMPRESS_AUDIO_CACHE_GB", "")
    assert run(recipe="truncate").report["data"]["entries"] == 12


def test_slow_indexing_shows_a_count(clips, said, monkeypatch):
    monkeypatch.setattr("hf_speech_compress.log.Counter.FIRST_SECONDS", 0)
    Corpus(clips)
    assert "Indexing: 1 entries listed." in said


def test_evaluate_names_skipped_files_and_crops_long_clips(cli, here, student, monkeypatch):
    write_clips(here, 3)
    (here / "fit.csv").write_text("path,label\na.wav,x\n00.wav,y\ngone.wav,y\n")
    (here / "test.csv").write_text("path,label\n01.wav,x\n")
    lengths, read = [], audio.read
    monkeypatch.setattr(audio, "read", lambda *call: lengths.append(call[2]) or read(*call))
    flags = ["--data", here / "fit.csv", "--eval_data", here / "test.csv", "--max_hours", 0.002]
    (result,) = json.loads(cli("evaluate", student, *flags, "--json")[1])
    assert result["data"]["skipped_by_reason"] == {"missing": 1} and max(lengths) <= 0.002 * 3600 * 16_000
    assert "cropped to 7.2 s" in result["notes"][0] and "gone.wav" in result["notes"][1]
