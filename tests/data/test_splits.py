"""Which split is taken, and that held-out audio is never trained on."""

import shutil
from pathlib import Path

import datasets
import pytest
import soundfile

from hf_speech_compress import UserError
from hf_speech_compress.data.batches import cut_windows
from hf_speech_compress.data.corpus import Corpus, open_corpora
from hf_speech_compress.data.held_out import set_aside, whole_clips
from hf_speech_compress.data.overlap import shared_windows
from hf_speech_compress.data.sources import DataOptions
from hf_speech_compress.data.speakers import Speakers
from hf_speech_compress.data.speech import Speech
from tests.support.corpora import PART, corpus_of
from tests.support.models import write_clips


def split_sources(folder):
    write_clips(folder / "d" / "train", 3)
    (folder / "d" / "test").mkdir()
    soundfile.write(folder / "d" / "test" / "y.wav", PART, 16_000)
    files = {split: sorted(map(str, (folder / "d" / split).iterdir())) for split in ("train", "test")}
    (folder / "m.csv").write_text("path,Split\n" + "".join(f"{f},{s}\n" for s in files for f in files[s]))
    sets = datasets.DatasetDict({split: datasets.Dataset.from_dict({"audio": files[split]}) for split in files})
    sets.save_to_disk(folder / "saved")
    for split, rows in sets.items():
        rows.to_parquet(folder / "shards" / f"{split}-00000.parquet")
    return [folder / "d", folder / "m.csv", folder / "saved", folder / "shards", sets]


def test_a_split_is_honoured_or_refused(here):
    for source in split_sources(here):
        for split in ("train", None):
            assert list(map(len, open_corpora(source, None, DataOptions(dataset_split=split), "test"))) == [3, 1]
        with pytest.raises(UserError, match=r"no split 'validation'; it has \['test', 'train'\]"):
            Corpus(source, DataOptions(dataset_split="validation"))
    assert list(map(len, open_corpora(here / "saved", here / "saved", DataOptions(), None))) == [3, 1]
    (here / "shards" / "test-00000.parquet").unlink()
    for source in (here / "shards", here / "a.wav"):
        with pytest.raises(UserError, match=r"no split 'test'.*--eval_split"):
            open_corpora(source, None, DataOptions(), "test")


def test_train_is_learnt_from_dev_judged_on_and_test_left_alone(here):
    counts = {"train": 3, "dev": 2, "test": 1}
    files = {name: sorted(write_clips(here / "d" / name, count).iterdir()) for name, count in counts.items()}
    rows = "".join(f"{file},{name.upper()}\n" for name in reversed(files) for file in files[name])
    (here / "m.csv").write_text(f"path,subset\n{rows}")
    sets = datasets.DatasetDict(
        {name: datasets.Dataset.from_dict({"audio": list(map(str, files[name]))}) for name in files}
    )
    sets.save_to_disk(here / "saved")
    for name, own in sets.items():
        own.to_parquet(here / "shards" / f"{name}-00000.parquet")
    archive = Path(shutil.make_archive(str(here / "zipped"), "zip", here / "d"))
    for source in (here / "d", here / "m.csv", here / "saved", here / "shards", sets, archive):
        for eval_data in (None, source):
            assert list(map(len, open_corpora(source, eval_data, DataOptions(), None))) == [3, 2], source
    shutil.rmtree(here / "d" / "dev")
    corpus, other = open_corpora(here / "d", None, DataOptions(), None)
    assert len(corpus) == 3 and other is None


def test_without_a_train_split_such_names_mean_nothing(here):
    for name in ("ann", "val"):
        write_clips(here / "people" / name, 2)
    corpus, other = open_corpora(here / "people", None, DataOptions(), None)
    assert len(corpus) == 4 and other is None


def shared(corpus, judged, seconds=5):
    return shared_windows(corpus, cut_windows(corpus.lengths, seconds), judged, whole_clips(judged.lengths)).tolist()


def test_stretches_links_and_copies_are_found(here):
    (here / "link.wav").symlink_to(here / "a.wav")
    whole, middle = Corpus(here / "a.wav"), corpus_of(here, "path,start,end\nlink.wav,10,14\na.wav,4,5\n")
    assert shared(whole, middle) == [True, False, True, False]
    soundfile.write(here / "copy.flac", *soundfile.read(here / "a.wav", dtype="int16"))
    assert shared(Corpus([here / "copy.flac", write_clips(here / "other", 1, 20, seed=9)]), whole, 20) == [True, False]


def test_names_that_repeat_cost_no_more_than_others(here, monkeypatch):
    for number in range(60):
        write_clips(here / "vox" / f"id{number}", 1, 0.3 + number / 1000, seed=number)
    training, judged = (Corpus([str(own) for own in sorted((here / "vox").iterdir())[half::2]]) for half in (0, 1))
    entry, calls = Corpus.entry, []
    monkeypatch.setattr(Corpus, "entry", lambda corpus, index: calls.append(index) or entry(corpus, index))
    assert not any(shared(training, judged)) and len(calls) == 60


def test_a_copy_of_a_held_out_clip_is_not_learnt_from(here):
    corpus = Corpus([write_clips(here / name, 20) for name in ("one", "again")])
    left, held = set_aside(corpus, Speakers.of(corpus), cut_windows(corpus.lengths, 5), 1000, 0.2, 0)
    assert len(left) >= 24 and not set(left[:, 0] % 20) & set(held.windows[:, 0] % 20)


def test_evaluation_audio_is_taken_out_of_training_and_a_run_without_any_other_is_refused(
    run, clips, tmp_path, monkeypatch
):
    with pytest.raises(UserError, match="never trained on"):
        run(eval_data=clips)
    heard, sample = set(), Speech.sample
    monkeypatch.setattr(
        Speech, "sample", lambda own, *a, **k: heard.update(own.windows[:, 0].tolist()) or sample(own, *a, **k)
    )
    report = run(eval_data=write_clips(tmp_path / "copies", 5), max_steps=0).report
    assert report["quality"]["clips"] == 5 and heard and min(heard) >= 5
