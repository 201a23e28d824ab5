"""Labels reach the measure as their source means them."""

import datasets
import pytest

from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.evaluation.labels import class_index, class_set
from hf_speech_compress.evaluation.quality import Evaluator
from tests.support.corpora import corpus_of
from tests.support.scripted import classifier, clips_with

THEIRS, HEADS = ["angry", "happy", "sad"], ["sad", "angry", "happy"]


def labels_of(corpus):
    return [corpus.entry(index).labels for index in range(len(corpus))]


@pytest.mark.parametrize("form", ["in memory", "streamed", "parquet"])
def test_a_datasets_class_numbers_index_its_own_names(here, form):
    rows = datasets.Dataset.from_dict({"audio": [str(here / "a.wav")] * 7, "label": [0, 1, 2, 0, 1, 2, -1]})
    rows = rows.cast_column("label", datasets.ClassLabel(names=THEIRS))
    rows.to_parquet(here / "rows.parquet")
    labels = labels_of(
        Corpus({"in memory": rows, "streamed": rows.to_iterable_dataset()}.get(form, here / "rows.parquet"))
    )
    evaluator = Evaluator(classifier(HEADS, [*THEIRS * 2, "sad"]), clips_with(labels))
    found = evaluator.assess(classifier(HEADS, ["sad", *THEIRS[1:], *THEIRS, "sad"])).quality()
    assert (found["measure"], found["teacher"], found["loss"], found["clips"]) == ("errors", 0, 16.67, 6)
    assert [class_index(own, {n: f"LABEL_{n}" for n in range(3)}) for own in labels[:3]] == [0, 1, 2]
    assert class_index(labels[0], dict(enumerate("xyz"))) is None


def test_so_do_those_of_a_list(here):
    rows = datasets.Dataset.from_dict({"audio": [str(here / "a.wav")], "labels": [[0, 1]]})
    (labels,) = labels_of(Corpus(rows.cast_column("labels", datasets.Sequence(datasets.ClassLabel(names=THEIRS)))))
    assert class_set(labels, dict(enumerate(HEADS))) == [False, True, True]


@pytest.mark.parametrize(
    "row",
    [
        '7\ta.wav\t"We go, now."\twe go now\tw e | g o | n o w |\t320000\tFEMALE',
        "a.wav\twe go now\tM",
        "a.wav|ann|we go now",
        "a.wav\twe go now\t20.0",
    ],
)
def test_a_table_without_a_header_gives_its_transcript(here, row):
    assert labels_of(corpus_of(here, f"{row}\n" * 2, "dev.tsv")) == [{"text": "we go now"}] * 2


def test_an_empty_transcript_differs_from_none(here):
    rows = '{"audio": "a.wav", "text": ""}\n{"audio": "a.wav", "text": null}\n{"audio": "a.wav"}\n'
    assert labels_of(corpus_of(here, rows, "m.jsonl")) == [{"text": ""}, {}, {}]
    assert labels_of(corpus_of(here, "path,sentence\na.wav,\n")) == [{"text": ""}]
