"""Which split is taken, and how much evaluation audio is also training audio."""

import shutil

import datasets
import pytest
import soundfile

from hf_speech_compress import UserError
from hf_speech_compress.data.corpus import Corpus, open_corpora
from hf_speech_compress.data.overlap import shared_share
from hf_speech_compress.data.sources import DataOptions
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


def test_overlap_is_measured(here):
    early, late = (corpus_of(here, f"path,start,end\na.wav,{times}\n") for times in ("0,11", "10,14"))
    copy = Corpus([shutil.copy(here / "a.wav", here / "copy.wav"), write_clips(here / "other", 1, 20.5)])
    assert shared_share(early, late) == pytest.approx(0.25) and shared_share(early, Corpus(here / "other")) == 0
    assert shared_share(Corpus(here / "a.wav"), copy) == pytest.approx(20 / 40.5)


def test_the_report_calls_training_audio_what_it_is(run, clips):
    result = run(eval_data=clips, recipe="truncate")
    assert (
        result.report["data"]["held_out"] == "training audio"
        and "training audio" in (result.output_dir / "README.md").read_text()
    )
