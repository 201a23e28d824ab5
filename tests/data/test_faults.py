"""Corpora as people keep them: nothing is silently misread, and nothing ordinary is refused."""

import bz2
import gzip
import io
import json
import logging
import lzma
import os
import shutil
import tarfile
import zipfile

import av
import datasets
import numpy as np
import pytest
import soundfile

from hf_speech_compress import UserError
from hf_speech_compress.data import audio, mp3
from hf_speech_compress.data.corpus import Corpus, open_corpora
from hf_speech_compress.data.overlap import shared_share
from hf_speech_compress.data.sources import DataOptions, archives
from hf_speech_compress.evaluation.labels import plain_text
from hf_speech_compress.evaluation.metrics import ErrorRates
from hf_speech_compress.log import logger
from tests.support.models import tones, write_clips

WAVE = tones(20)
PART = WAVE[160_000:192_000]  # 10 to 12 s


@pytest.fixture
def here(tmp_path):
    soundfile.write(tmp_path / "a.wav", WAVE, 16_000)
    return tmp_path


@pytest.fixture
def said():
    lines, handler = [], logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    logger.addHandler(handler)
    yield lines
    logger.removeHandler(handler)


def corpus_of(folder, text, name="m.csv", **options):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return Corpus(folder / name, DataOptions(**options))


def same(found, wanted, tolerance=1e-4):
    return len(found) == len(wanted) and np.abs(found - wanted).mean() < tolerance


SEGMENTS = {
    "start,stop": "10,12",
    "begin_time,end_time": "10,12",
    "startTime,endTime": "10.0,12",
    "START (s),END (s)": "10,12",
    "start_ms,end_ms": "10000,12000",
    "StartMs,DurationMs": "10000,2000",
    "onset,offset": "10,12",
    "offset,duration": "10,2",
    "start_offset,end_offset": "10,12",
    "segment_start,length": "0:10,2",
    "from,to": "00:00:10.000,00:00:12.000",
    "begin,end": '"00:00:10,000",12000ms',
    "start_sample,end_sample": "160000,192000",
    "frame_offset,num_frames": "160000,32000",
    "duration,start,stop": "2.0,160000,192000",
}


@pytest.mark.parametrize("names", SEGMENTS)
def test_segment_columns(here, names, said):
    assert same(corpus_of(here, f"path,{names}\na.wav,{SEGMENTS[names]}\n").read(0), PART)
    assert len(said) == 1 and "start = " in said[0]


def test_one_rule_for_every_source(here):
    row = {"audio": str(here / "a.wav"), "Begin": 10.0, "end_ms": 12_000}
    held = {**row, "audio": {"bytes": (here / "a.wav").read_bytes(), "path": None}}
    datasets.Dataset.from_list([row]).to_parquet(here / "m.parquet")
    (here / "m.jsonl").write_text(json.dumps(row))
    for source in (
        here / "m.parquet",
        here / "m.jsonl",
        [row],
        [{**row, "audio": WAVE}],
        datasets.Dataset.from_list([held]),
    ):
        assert same(Corpus(source).read(0), PART)


def test_a_clip_that_is_already_cut_is_not_cut_again():
    assert same(Corpus([{"audio": PART, "begin_time": 1.0, "end_time": 3.0}]).read(0), PART)


def test_columns_and_values_that_are_not_understood_are_named(here, said):
    assert corpus_of(here, "path,start_frame,segment_id,from\na.wav,1000,7,en\n").seconds == 20
    assert sum("'start_frame'" in line for line in said) == 1 and not any("'segment_id'" in line for line in said)
    with pytest.raises(UserError, match="not in seconds"):
        corpus_of(here, "path,start,stop\na.wav,0,48000\n")


@pytest.mark.parametrize("mark", ["#", "# "])
def test_a_header_that_is_a_comment(here, mark):
    assert same(corpus_of(here, f"{mark}path,start,end\na.wav,10,12\n").read(0), PART)


@pytest.mark.parametrize("names", [("0", "1"), ("1", "2"), ("A", "B"), ("left", "right")])
def test_each_row_gives_its_own_channel(here, names):
    soundfile.write(here / "x.wav", np.stack([WAVE, WAVE[::-1]], 1), 16_000)
    corpus = corpus_of(here, f"path,channel\nx.wav,{names[0]}\nx.wav,{names[1]}\n")
    assert same(corpus.read(0), WAVE) and same(corpus.read(1), WAVE[::-1])


def test_a_mix_never_cancels():
    assert same(Corpus([np.stack([WAVE, -WAVE], 1)]).read(0), WAVE)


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


def pack(path, files):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, "w" if path.suffix == ".tar" else f"w:{path.suffix[1:]}") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


@pytest.mark.parametrize("name", ["shard-000000.tar", "x.tar.gz", "x.tar.xz", "x.zip"])
def test_archives_with_their_transcripts(here, name):
    archive = pack(here / "d" / name, {"u1.wav": (here / "a.wav").read_bytes(), "u1.txt": b"hello\n"})
    for corpus in (Corpus(archive), Corpus(archive.parent)):
        assert same(corpus.read(0, 160_000, 32_000), PART) and corpus.entry(0).labels["text"] == "hello"


def test_fairseqs_stretch_of_a_zip(here):
    content = (here / "a.wav").read_bytes()
    with zipfile.ZipFile(here / "all.zip", "w") as archive:
        archive.writestr("a.wav", content)
    offset = (here / "all.zip").read_bytes().index(b"RIFF")
    assert same(corpus_of(here, f".\nall.zip:{offset}:{len(content)}\t320000\n", "m.tsv").read(0), WAVE)


def test_members_stay_inside_the_cache_and_expansion_has_a_limit(here, monkeypatch):
    monkeypatch.setenv("HF_SPEECH_COMPRESS_CACHE", str(here / "cache"))
    content = (here / "a.wav").read_bytes()
    corpus = Corpus(pack(here / "x.tar.gz", {"../../../out.wav": content, str(here / "absolute.wav"): content}))
    assert len(corpus) == 2 and {file.name for file in here.glob("*.wav")} == {"a.wav"}
    monkeypatch.setattr(archives, "ALWAYS_ALLOWED_BYTES", 0)
    with pytest.raises(UserError, match="100 times its size"):
        Corpus(pack(here / "zeros.zip", {"a.wav": bytes(1 << 22)}))


class Pipe(io.RawIOBase):
    content = b""

    def writable(self):
        return True

    def write(self, data):
        self.content += bytes(data)
        return len(data)


def encoded(wave, kind, codec, rate=16_000, piped=False, **options):
    target = Pipe() if piped else io.BytesIO()
    with av.open(target, "w", format=kind) as container:
        stream = container.add_stream(codec, rate, layout="mono", options=options)
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(wave[None]), "flt", "mono")
        frame.sample_rate, frame.pts = 16_000, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return target.content if piped else target.getvalue()


def written(wave, **options):
    soundfile.write(file := io.BytesIO(), wave, 16_000, **options)
    return file.getvalue()


def with_data_size(size):
    content = written(WAVE, format="WAV")
    return content[:40] + size.to_bytes(4, "little") + content[44:]


NOISY_START = np.concatenate([np.random.default_rng(0).uniform(-0.5, 0.5, 16_000).astype("float32"), WAVE[16_000:]])
IRREGULAR = {
    "vbr.mp3": lambda: encoded(NOISY_START, "mp3", "libmp3lame", 44_100, True, flags="+qscale", global_quality="236"),
    "joined.mp3": lambda: encoded(WAVE[:80_000], "mp3", "libmp3lame") + encoded(WAVE[80_000:], "mp3", "libmp3lame"),
    "joined.opus": lambda: b"".join(encoded(part, "ogg", "libopus", 48_000) for part in np.split(WAVE, [80_000])),
    "joined.flac": lambda: b"".join(written(part, format="FLAC") for part in np.split(WAVE, [80_000])),
    "joined.wav": lambda: b"".join(written(part, format="WAV") for part in np.split(WAVE, [80_000])),
    "piped.flac": lambda: encoded(WAVE, "flac", "flac", piped=True),
    "piped.wav": lambda: encoded(WAVE, "wav", "pcm_s16le", piped=True),
    "piped.webm": lambda: encoded(WAVE, "webm", "libopus", 48_000, piped=True),
    "no-size.wav": lambda: with_data_size(0),
    "stale-size.wav": lambda: with_data_size(64_000),
    "gsm.wav": lambda: written(WAVE, format="WAV", subtype="GSM610"),
}


@pytest.mark.parametrize("name", IRREGULAR)
def test_the_length_is_that_of_a_full_decode(tmp_path, name):
    (tmp_path / name).write_bytes(IRREGULAR[name]())
    corpus = Corpus(tmp_path)
    assert corpus.seconds == pytest.approx(20, abs=0.2)
    late, around = corpus.read(0, 280_000, 16_000), WAVE[276_000:300_000]  # codecs delay the sound a little
    assert np.correlate(around, late).max() > 0.8 * np.square(late).sum() > 100


def test_a_crop_of_a_long_mp3_reads_only_its_own_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(mp3, "LONG_SECONDS", 1)
    (tmp_path / "a.mp3").write_bytes(encoded(WAVE, "mp3", "libmp3lame"))
    whole = soundfile.read(tmp_path / "a.mp3", dtype="float32")[0]
    assert audio.duration(str(tmp_path / "a.mp3")) == len(whole) / 16_000
    sizes, read = [], mp3.Stored.bytes_at
    monkeypatch.setattr(mp3.Stored, "bytes_at", lambda self, start, size: sizes.append(size) or read(self, start, size))
    assert same(audio.read(str(tmp_path / "a.mp3"), 300_000, 16_000), whole[300_000:316_000])
    assert 0 < sum(sizes) < os.path.getsize(tmp_path / "a.mp3") / 5


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("привет мир", "cp1251"), ("こんにちは", "shift_jis"), ("你好世界", "gbk"), ("café", "cp1252")],
)
def test_a_guessed_encoding_is_said(here, said, text, encoding):
    corpus = corpus_of(here, f"path,text\na.wav,{text}\n".encode(encoding))
    assert sum("was guessed" in line for line in said) == 1
    assert corpus.entry(0).labels["text"] == text or encoding == "gbk"  # eight bytes are valid in several


def test_one_bad_line_leaves_the_others_in_utf_8(here, said):
    corpus = corpus_of(here, "path,text\na.wav,café\n".encode() + b"a.wav,it\x92s\n")
    assert [corpus.entry(row).labels["text"] for row in (0, 1)] == ["café", "it\u2019s"]
    assert sum("line 3" in line for line in said) == 1


def test_error_rates_in_other_scripts():
    assert (plain_text("किताब।"), plain_text("कातिब")) == ("किताब", "कातिब") and plain_text("cafe\u0301!") == "CAFÉ"
    rates = ErrorRates().compute(predictions=[plain_text("你好 世介")], references=[plain_text("你好\uff0c世界。")])
    assert rates == {"word_error_rate": 25, "character_error_rate": 25}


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


SAVED_OTHERWISE = {
    "wide.csv": "audio,start,end,text\na.wav,\uff11\uff10,12,hello there\0\n",
    "fenced.csv": "```csv\naudio,start,end,text\na.wav,10,12,hello there\n```\n",
    "remark.jsonl": '// exported today\n{"audio": "a.wav", "start": 10, "end": 12, "text": "hello there"}\n',
    "remark.json": '// exported today\n[\n{"audio": "a.wav", "start": 10, "end": 12, "text": "hello there"}\n]\n',
}


@pytest.mark.parametrize("name", SAVED_OTHERWISE)
def test_remarks_fences_and_wide_digits(here, name):
    (here / name).write_text(SAVED_OTHERWISE[name])
    corpus = Corpus(here / name)
    entry = corpus.entry(0)
    assert (len(corpus), entry.start, entry.end, entry.labels["text"]) == (1, 10, 12, "hello there")


@pytest.mark.parametrize(("line", "text"), [('"a"|"He said ""no"""', 'He said "no"'), ('a|"No," "no"', '"No," "no"')])
def test_ljspeechs_quotes_are_text_unless_a_spreadsheet_added_them(here, line, text):
    (here / "list.csv").write_text(line)
    assert Corpus(here / "list.csv").entry(0).labels["text"] == text
