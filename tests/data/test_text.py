"""Encodings, scripts and quotes."""

import pytest
from xopen import xopen

from hf_speech_compress import UserError
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.evaluation.labels import plain_text
from hf_speech_compress.evaluation.metrics import ErrorRates
from tests.support.corpora import corpus_of


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("привет мир", "cp1251"), ("こんにちは", "shift_jis"), ("你好世界", "gbk"), ("café", "cp1252")],
)
def test_a_code_page_is_not_guessed(here, text, encoding):
    with pytest.raises(UserError, match=r"at line 3, is not a text file in UTF-8.*Save it as UTF-8"):
        corpus_of(here, f"path,text\na.wav,plain\na.wav,{text}\n".encode(encoding))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("suffix", ["", ".gz", ".bz2", ".xz", ".zst"])
def test_unicode_in_any_form_and_compression(here, encoding, suffix):
    with xopen(here / f"m.csv{suffix}", "wb") as file:
        file.write("path,text\na.wav,café 你好\n".encode(encoding))
    assert Corpus(here / f"m.csv{suffix}").entry(0).labels["text"] == "café 你好"


def test_error_rates_in_other_scripts():
    assert (plain_text("किताब।"), plain_text("कातिब")) == ("किताब", "कातिब") and plain_text("cafe\u0301!") == "CAFÉ"
    rates = ErrorRates().compute(predictions=[plain_text("你好 世介")], references=[plain_text("你好\uff0c世界。")])
    assert rates == {"word_error_rate": 25, "character_error_rate": 25}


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
