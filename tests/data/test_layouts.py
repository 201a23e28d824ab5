"""The manifests and folders of other toolkits."""

import bz2
import gzip
import json
import lzma
import shutil

import datasets
import pytest
import soundfile

from hf_speech_compress import UserError
from hf_speech_compress.data.corpus import Corpus
from tests.support.corpora import PART, WAVE, corpus_of, same

RECORDING = {"id": "a", "sources": [{"type": "file", "channels": [0], "source": "a.wav"}], "sampling_rate": 16_000}
SUPERVISION = {"id": "s", "recording_id": "a", "start": 10, "duration": 2, "text": "hello", "speaker": "s1"}
CUT = {
    "start": 10,
    "duration": 2,
    "channel": 0,
    "supervisions": [SUPERVISION],
    "recording": RECORDING,
    "type": "MonoCut",
}
KEYED = {"u1": {"wav": "{data_root}/a.wav", "length": 20.0, "words": "hello"}}
LINE = b'{"audio": "a.wav", "text": "hello"}'
LAYOUTS = {
    "recordings.jsonl": (json.dumps(RECORDING), WAVE, None),
    "cuts.jsonl.gz": (gzip.compress(json.dumps(CUT).encode()), PART, "hello"),
    "supervisions.jsonl": (json.dumps(SUPERVISION), PART, "hello"),
    "m.jsonl.bz2": (bz2.compress(LINE), WAVE, "hello"),
    "m.jsonl.xz": (lzma.compress(LINE), WAVE, "hello"),
    "one-line.json": (json.dumps(KEYED), WAVE, "hello"),
    "indented.json": (json.dumps(KEYED, indent=2), WAVE, "hello"),
    "nested.json": (json.dumps({"u": {"wav": {"file": "a.wav", "start": 160_000, "stop": 192_000}}}), PART, None),
    "long.json": (json.dumps([{"audio": "a.wav", "text": "hello", "other": "x" * 1000}] * 5000), WAVE, "hello"),
    "speechbrain.csv": ("ID,duration,wav\nu1,20.0,$data_root/a.wav\n", WAVE, None),
    "metadata.csv": ('LJ001-0001|"Hi, 2.|"Hi, two.\n', WAVE, '"Hi, two.'),
    "windows.csv": ("path\nC:\\corpus\\wavs\\LJ001-0001.wav\n", WAVE, None),
    "commas.csv": ("path,text\na.wav,hello, big,world\n", WAVE, "hello, big,world"),
    "labelled.tsv": ("wavs\nLJ001-0001.wav\t320000\tcls0\n", WAVE, None),
    "sliced.tsv": (".\na.wav:160000:32000\t32000\n", PART, None),
    "list.lst": ("u1 a.wav 20000 hello world\n", WAVE, "hello world"),
    "sox.scp": ("u1 sox a.wav -t wav -r 16000 - |\n", WAVE, None),
    "flac.scp": ("u1 /usr/bin/flac -c -d -s x.flac |\n", WAVE, None),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(here, name):
    content, wave, text = LAYOUTS[name]
    (here / "wavs").mkdir()
    shutil.copy(here / "a.wav", here / "wavs" / "LJ001-0001.wav")
    soundfile.write(here / "x.flac", WAVE, 16_000)
    (here / "recordings.jsonl").write_text(json.dumps(RECORDING))
    corpus = corpus_of(here, content, name)
    assert same(corpus.read(0), wave) and corpus.entry(0).labels.get("text") == text


@pytest.mark.parametrize("command", ["sox a.wav -t wav - trim 1 2", "ffmpeg -ss 3 -i a.wav -f wav -", "cat a.wav; ls"])
def test_a_pipe_that_does_more_is_refused(here, command):
    with pytest.raises(UserError, match="never run"):
        corpus_of(here, f"u1 {command} |\n", "wav.scp")


def test_labels_from_a_folders_layout(here):
    names = ["dates/2024-03-01.wav", "dates/2023-03-02.wav", "classes/no/1.wav", "classes/yes/1.wav"]
    for name in [*names, "hub/a.wav", "lj/wavs/LJ001-0001.wav"]:
        (here / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(here / "a.wav", here / name)
    (here / "hub" / "metadata.csv").write_text("file_name,transcription,label\na.wav,hello,yes\n")
    (here / "lj" / "metadata.csv").write_text("LJ001-0001|Hello, 2.|Hello, two.\n")
    labels = {name: Corpus(here / name).entry(0).labels for name in ("dates", "classes", "hub", "lj")}
    assert labels["dates"] == {} and labels["classes"] == {"label": "no"} and labels["lj"] == {"text": "Hello, two."}
    assert (labels["hub"]["text"], labels["hub"]["label"]) == ("hello", "yes")


def test_shards_win_over_a_sample_and_that_is_said(here, said):
    datasets.Dataset.from_dict({"audio": [str(here / "a.wav")] * 2}).to_parquet(here / "train-00000.parquet")
    assert len(Corpus(here)) == 2 and "1 Parquet shards are taken" in said[0]
