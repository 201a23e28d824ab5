"""Reading teachers and datasets from the Hub, against the loopback server."""

import itertools
import shutil
import tarfile

import datasets
import pytest
import torch
from safetensors.torch import load_file

from hf_speech_compress import UserError
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.data.sources import DataOptions
from tests.support.hub import READ_TOKEN
from tests.support.models import assert_close, noise, stock_model

# As openslr/librispeech_asr lays itself out.
CARD = """---
configs:
- config_name: clean
  data_files:
  - {split: train.100, path: clean/train.100/*.parquet}
  - {split: test, path: clean/test/*.parquet}
---
"""


@pytest.fixture
def parquet(hub, clips, tmp_path, request):
    rows = [{"audio": {"bytes": file.read_bytes(), "path": file.name}, "text": "A"} for file in sorted(clips.iterdir())]
    for split, some in (("train.100", rows[:9]), ("test", rows[9:])):
        own = [{**row, "id": request.node.name} for row in some]  # so that no other test's cache serves this one
        datasets.Dataset.from_list(own).to_parquet(tmp_path / "repo" / "clean" / split / "0000.parquet")
    (tmp_path / "repo" / "README.md").write_text(CARD)
    hub.add(name := f"tester/{request.node.name[5:20]}x", tmp_path / "repo", "datasets")
    return name


def test_only_the_wanted_split_is_downloaded(hub, parquet):
    assert len(Corpus(parquet, DataOptions("clean", "test"))) == 3
    assert [path for path in hub.downloads if "train" in path] == []
    with pytest.raises(UserError, match=r"no split 'dev'; it has \['test', 'train.100'\]"):
        Corpus(parquet, DataOptions("clean", "dev"))


def test_a_stream_is_fetched_once_with_progress(hub, parquet, capsys):
    options = DataOptions("clean", "train.100", streaming=True)
    first = Corpus(parquet, options)
    assert "Streaming" in capsys.readouterr().err and any("train" in path for path in hub.downloads)
    hub.downloads.clear()
    assert Corpus(parquet, options).fingerprint == first.fingerprint
    assert [path for path in hub.downloads if path.endswith(".parquet")] == []


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("layout", ["audiofolder", "webdataset"])
def test_repositories_of_files_need_no_torchcodec(hub, clips, tmp_path, layout, streaming):
    folder = shutil.copytree(clips, tmp_path / "repo" / "train")
    if layout == "audiofolder":
        (folder / "metadata.csv").write_text("file_name,text\n" + "".join(f"{n:02}.wav,hi\n" for n in range(12)))
    else:
        for shard in range(3):
            with tarfile.open(folder / f"{shard}.tar", "w") as archive:
                for number in range(4 * shard, 4 * shard + 4):
                    (folder / f"{number:02}.txt").write_text("hi")
                    for file in sorted(folder.glob(f"{number:02}.*")):
                        archive.add(file, file.name)
                        file.unlink()
    hub.add(name := f"tester/{layout}-{streaming}", tmp_path / "repo", "datasets")
    corpus = Corpus(name, DataOptions(streaming=streaming, streaming_hours=7 / 3600))
    assert len(corpus) == (4 if streaming else 12) and corpus.entry(0).labels["text"] == "hi"


@pytest.fixture
def quick_client(monkeypatch):
    monkeypatch.setattr("huggingface_hub.utils._http.time.sleep", lambda seconds: None)


@pytest.mark.parametrize("status", [429, 503])
def test_a_network_fault_is_retried_and_named_and_is_no_missing_file(hub, teacher, quick_client, status):
    hub.add(name := f"tester/flaky-{status}", teacher)
    hub.faults["preprocessor_config.json"] = itertools.repeat(status)
    with pytest.raises(UserError, match=rf"preprocessor_config.json.*HTTP {status}"):
        load_model(name)
    hub.faults["preprocessor_config.json"] = iter([status] * 2)
    assert "preprocessor_config.json" in load_model(name).processor_files


def test_a_plain_404_from_a_mirror_is_a_missing_file(hub, teacher, monkeypatch):
    hub.add("tester/mirrored", teacher)
    for absent in ("adapter_config.json", "README.md", "vocab.json"):
        monkeypatch.setitem(hub.faults, absent, itertools.repeat(404))
    assert list(load_model("tester/mirrored").processor_files) == ["preprocessor_config.json"]


def test_a_gated_repository_says_that_access_is_needed(hub, teacher, parquet):
    hub.add("tester/gated", teacher)
    hub.gated |= {"tester/gated", parquet}
    for read in (lambda: load_model("tester/gated"), lambda: Corpus(parquet)):
        with pytest.raises(UserError, match="needs access"):
            read()


def test_private_repositories_are_read_with_the_token(run, hub, teacher, parquet):
    hub.add("tester/private", teacher)
    hub.private |= {"tester/private", parquet}
    options = {"teacher": "tester/private", "data": parquet, "dataset_split": "test", "recipe": "truncate"}
    with pytest.raises(UserError, match="not a Hub repository you can read"):
        run(**options)
    result = run(**options, hub_token=READ_TOKEN)
    assert result.report["data"]["entries"] == 3 and "cc-by-4.0" in (result.output_dir / "README.md").read_text()


def test_a_repository_with_only_a_bin_file_asks_nobody_to_convert_it(hub, teacher, tmp_path, monkeypatch):
    """The oldest repositories hold no safetensors, and have the old names for the weight norm."""
    folder, asked = shutil.copytree(teacher, tmp_path / "old"), []
    weights = load_file(folder / "model.safetensors")
    for new, old in (("original0", "weight_g"), ("original1", "weight_v")):
        weights = {name.replace(f"parametrizations.weight.{new}", old): value for name, value in weights.items()}
    torch.save(weights, folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()
    hub.add("tester/only-bin", folder)
    monkeypatch.delenv("DISABLE_SAFETENSORS_CONVERSION", raising=False)
    monkeypatch.setattr("transformers.modeling_utils.auto_conversion", lambda name, **_: asked.append(name))
    assert_close(load_model("tester/only-bin").encoder(noise(1, 4000))[0], stock_model()(noise(1, 4000))[0])
    assert asked == []
