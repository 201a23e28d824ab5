"""Public corpora in the layouts that they are downloaded in."""

import shutil

import pytest
import soundfile

from hf_speech_compress.data.corpus import Corpus, open_corpora
from hf_speech_compress.data.sources import DataOptions
from tests.support.models import tones

SPLITS = {"train": 3, "dev": 2, "test": 1}


def write(file, seed):
    file.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(file, tones(0.5, seed), 16_000)


def fleurs(root, is_unpacked):
    for split, count in SPLITS.items():
        folder = root / "data" / "en_us"
        for n in range(count):
            write(folder / "audio" / split / f"{split}{n}.wav", n)
        rows = (
            f'{n}\t{split}{n}.wav\t"Some, {split} words."\tsome {split} words\ts o m e |\t8000\tMALE\n'
            for n in range(count)
        )
        (folder / f"{split}.tsv").write_text("".join(rows))
        if not is_unpacked:
            shutil.make_archive(str(folder / "audio" / split), "gztar", folder / "audio", split)
            shutil.rmtree(folder / "audio" / split)
    return folder / "dev.tsv"


def mls(root):
    for split, count in SPLITS.items():
        for n in range(count):
            write(root / split / "audio" / str(n) / "77" / f"{n}_77_000001.flac", n)
        (root / split / "transcripts.txt").write_text(
            "".join(f"{n}_77_000001\tsome {split} words\n" for n in range(count))
        )
    return root / "dev" / "transcripts.txt"


def common_voice(root):
    folder, header = root / "cv-corpus-17.0" / "en", "client_id\tpath\tsentence\tup_votes\tage\tlocale\tsegment\n"
    for split, count in {**SPLITS, "invalidated": 4, "validated": 5}.items():
        for n in range(count):
            write(folder / "clips" / f"{split}{n}.mp3", n)
        rows = (f"{n}\t{split}{n}.mp3\tsome {split} words\t2\t\ten\t\n" for n in range(count))
        (folder / f"{split}.tsv").write_text(header + "".join(rows))
    return folder / "dev.tsv"


@pytest.mark.parametrize(
    ("make", "has_speakers"),
    [
        (lambda root: fleurs(root, True), False),
        (lambda root: fleurs(root, False), False),
        (mls, True),
        (common_voice, True),
    ],
    ids=["fleurs", "fleurs in archives", "mls", "common voice"],
)
def test_transcripts_speakers_and_splits_are_read(tmp_path, make, has_speakers):
    listing = make(tmp_path)
    test = Corpus(tmp_path, DataOptions(dataset_split="test"))
    corpora = [*open_corpora(tmp_path, None, DataOptions(), None), test, Corpus(listing)]
    for split, corpus in zip([*SPLITS, "dev"], corpora):
        labels = [corpus.entry(index).labels for index in range(len(corpus))]
        assert corpus.lengths.all() and [own["text"] for own in labels] == [f"some {split} words"] * SPLITS[split]
        assert not has_speakers or [own["speaker"] for own in labels] == list(map(str, range(SPLITS[split])))
