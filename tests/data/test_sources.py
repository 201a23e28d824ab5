import json
import shutil

import datasets
import numpy as np
import pytest
import soundfile
import torch

from hf_speech_compress import UserError
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.data.sources import DataOptions
from tests.support.models import tones

NAMES, LENGTHS = ["clips/é one.wav", "clips/two [b].wav"], [16_000, 24_000]
A, B = NAMES


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "clips").mkdir()
    for name, length in zip(NAMES, LENGTHS):
        soundfile.write(tmp_path / name, tones(length / 16_000), 16_000)
    return tmp_path


MANIFESTS = {
    "comma.csv": f"audio,text\n{A},a\n{B},b\n",
    "excel.csv": f'My corpus\r\n\r\n"Audio Path";Text\r\n{A};"a; b"\r\n;\r\n{B};b\r\n',
    "tabs.tsv": f"id\tWAV\n1\t{A}\n\n2\t{B}",
    "voice.tsv": 'client_id\tpath\tsentence\nx\té one.wav\t"Never closed\ny\ttwo [b].wav\tFine\n',
    "fairseq.tsv": "clips\né one.wav\t16000\ntwo [b].wav\t24000\n",
    "resaved.tsv": '"clips"\t\n"é one.wav"\t"16,000"\n"two [b].wav"\t2.4E+04\n',
    "lines.jsonl": f'{{"audio_filepath": "{A}"}}\n\n{{"audio_filepath": "{B}"}}\n',
    "array.json": json.dumps([{"path": A}, {"path": B}], indent=1),
    "plain.txt": f"# two clips\n{A}\n  {B.replace('/', chr(92))}  \n",
    "wav.scp": f"a {A}\nb {B}\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", MANIFESTS)
def test_manifests_as_people_save_them(folder, name, encoding):
    (folder / name).write_bytes(MANIFESTS[name].encode(encoding))
    assert Corpus(folder / name).lengths.tolist() == LENGTHS


def test_a_row_with_a_bad_time_is_skipped(folder):
    (folder / "m.csv").write_text(f"audio;start;end\n{B};0,25;1\n{B};0;0.5\n{A};n/a;1\n", "utf-8")
    corpus = Corpus(folder / "m.csv")
    assert corpus.lengths.tolist() == [12_000, 8000, 0]
    assert list(corpus.skipped()) == [(str(folder / A), "start is not in seconds, such as 12.5")]


def test_an_empty_offset_does_not_hide_a_start(folder):
    (folder / "m.csv").write_text(f"audio,offset,start,end\n{B},,0.25,1\n", "utf-8")
    assert Corpus(folder / "m.csv").lengths.tolist() == [12_000]


def test_kaldi_segments_and_labels(folder):
    files = {"wav.scp": f"r {B}\n", "segments": "u1 r 0.25 1.0\nu2 r 1.0 -1\n", "text": "u1 HI\n", "utt2spk": "u1 s\n"}
    for name, text in files.items():
        (folder / name).write_text(text)
    corpus = Corpus(folder)
    assert corpus.lengths.tolist() == [12_000, 8000] and corpus.entry(0).labels == {"text": "HI", "speaker": "s"}
    assert np.array_equal(corpus.read(0), soundfile.read(folder / B, dtype="float32")[0][4000:16_000])


@pytest.mark.parametrize("below", ["train", "data/train"])
def test_kaldi_paths_may_start_above_their_folder(folder, below):
    (folder / below).mkdir(parents=True)
    (folder / below / "wav.scp").write_text(MANIFESTS["wav.scp"], "utf-8")
    assert Corpus(folder / below).lengths.tolist() == LENGTHS


def test_a_piped_command_is_refused_and_not_run(folder):
    (folder / "wav.scp").write_text(f"a touch {folder}/ran |\n")
    with pytest.raises(UserError, match="never run"):
        Corpus(folder / "wav.scp")
    assert not (folder / "ran").exists()


def test_librispeech_layout_gives_text_and_speaker(folder):
    chapter = folder / "libri" / "19" / "198"
    chapter.mkdir(parents=True)
    shutil.copy(folder / A, chapter / "19-198-0000.wav")
    (chapter / "19-198.trans.txt").write_text("19-198-0000 CHAPTER ONE\n")
    assert Corpus(folder / "libri").entry(0).labels == {"speaker": "19", "text": "CHAPTER ONE"}


def table(folder):
    rows = {"audio": [{"bytes": (folder / name).read_bytes(), "path": None} for name in NAMES], "label": [3, 4]}
    return datasets.Dataset.from_dict(rows).cast_column("audio", datasets.Audio())


def test_datasets_in_memory_on_disk_and_in_parquet(folder):
    dataset = table(folder)
    datasets.DatasetDict(train=dataset).save_to_disk(folder / "saved")
    dataset.to_parquet(folder / "rows.parquet")
    for source in (dataset, dataset.to_iterable_dataset(), folder / "saved", folder / "rows.parquet"):
        corpus = Corpus(source)
        assert corpus.lengths.tolist() == LENGTHS and corpus.entry(1).labels["label"] == 4
        assert np.allclose(corpus.read(0), tones(1), atol=1e-4)


@pytest.mark.parametrize("streaming", [False, True])
def test_a_hub_dataset_with_config_split_and_column(folder, hub, streaming):
    table(folder).rename_column("audio", "sound").to_parquet(folder / "repo" / "en" / "dev.parquet")
    configs = "configs:\n- config_name: en\n  data_files:\n  - split: dev\n    path: en/dev.parquet\n"
    (folder / "repo" / "README.md").write_text(f"---\n{configs}---\n")
    hub.add("tester/sounds", folder / "repo", "datasets")
    assert Corpus("tester/sounds", DataOptions("en", "dev", "sound", streaming)).lengths.tolist() == LENGTHS


def test_arrays_and_several_sources(folder):
    items = [tones(1), torch.zeros(2, 8000), {"array": tones(1, rate=8000), "sampling_rate": 8000}]
    assert Corpus(items).lengths.tolist() == [16_000, 8000, 16_000]
    assert Corpus([folder / "clips", table(folder)]).seconds == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("id,words\n1,hello\n", "--audio_column"),
        (f'audio,text\n{A},"open\n{B},b\n', "never closed"),
        ('{"audio": ' + "[" * 5000 + "]" * 5000 + "}", "nested deeper"),
        ("x" * (5 << 20), "longer than the limit"),
        (f"audio,offset\n{A},soon\n", "offset is not in seconds"),
    ],
    ids=lambda value: value[:16],
)
def test_bad_manifests_name_the_cause(folder, text, message):
    (folder / "bad.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        Corpus(folder / "bad.csv")
