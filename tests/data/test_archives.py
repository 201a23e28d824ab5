import io
import tarfile
import zipfile

import pytest

from hf_speech_compress import UserError
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.data.sources import archives
from tests.support.corpora import PART, WAVE, corpus_of, same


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
