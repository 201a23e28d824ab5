"""Columns that cut a recording, or choose its channel."""

import json

import datasets
import numpy as np
import pytest
import soundfile

from hf_speech_compress import UserError
from hf_speech_compress.data.corpus import Corpus
from tests.support.corpora import PART, WAVE, corpus_of, same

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


@pytest.mark.parametrize("empty", ["", "NaN", "null"])
def test_an_end_without_a_start_is_skipped_among_rows_that_have_starts(here, empty):
    corpus = corpus_of(here, f"path,start,end\na.wav,{empty},12\na.wav,10,12\na.wav,0,1\na.wav,,\n")
    assert corpus.lengths.tolist() == [0, 32_000, 16_000, 320_000] and len(list(corpus.skipped())) == 1


@pytest.mark.parametrize("missing", [{}, {"start": None}, {"start": float("nan")}])
def test_the_same_in_json(here, missing):
    rows = [{"audio": "a.wav", "start": 10, "end": 12}] * 2 + [{"audio": "a.wav", "end": 12, **missing}]
    corpus = corpus_of(here, "\n".join(map(json.dumps, rows)), "m.jsonl")
    assert [reason for _, reason in corpus.skipped()] == ["the segment has an end and no start"]


def test_where_no_row_has_a_start_all_begin_at_zero(here):
    assert corpus_of(here, "path,start,end\na.wav,,12\n").seconds == 12


@pytest.mark.parametrize(
    "text",
    [
        "Selection\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tBegin File\n1\t10.0\t12.0\t80\ta.wav\n",
        "Tier\tBegin Time - ss.msec\tEnd Time - ss.msec\tMedia File\nwords\t10.000\t12.000\ta.wav\n",
        "Begin Time - hh:mm:ss.ms\tDuration - msec\tSound File\n00:00:10.000\t2000\ta.wav\n",
        "Exported on Monday\nLabel;Start time [ms];End time [ms];Source recording\nx;10000;12000;a.wav\n",
    ],
)
def test_an_annotation_tools_table(here, said, text):
    assert same(corpus_of(here, text, "m.txt").read(0), PART) and not any("Warning" in line for line in said)
