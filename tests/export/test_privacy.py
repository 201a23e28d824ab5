"""What a push uploads, and what a command may write over."""

import json
import shutil

import datasets
import pytest

from hf_speech_compress import UserError, push
from tests.support.hub import WRITE_TOKEN
from tests.support.models import write_lines


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("HF_TOKEN", WRITE_TOKEN)


def test_nothing_of_the_users_data_is_uploaded(run, hub, cli, clips, tmp_path, capsys):
    lost = ["https://user:pa55word@example.invalid/a.wav?Signature=S3CRET", r"C:\Users\a\merger\call.wav"]
    rows = [{"audio": str(file), "speaker": f"whistleblower{n % 6}"} for n, file in enumerate(sorted(clips.iterdir()))]
    rows += [{"audio": name} for name in lost] + [{**rows[0], "start": "layoffs", "end": 1}]
    data = write_lines(tmp_path / "boardroom.jsonl", rows)
    folder = run(data=data, output_dir=tmp_path / "takeover", max_steps=0).output_dir
    on_disk = (
        b"".join(file.read_bytes() for file in folder.rglob("*") if file.is_file()) + capsys.readouterr().err.encode()
    )
    assert b"pa55word" not in on_disk and b"S3CRET" not in on_disk
    assert cli("evaluate", folder, "--data", data, "--update_card", "--probes", "speaker_id")[0] == 0
    push(folder, "tester/discreet")
    files = hub.repos["models", "tester/discreet"]
    words = ["example.invalid", "merger", "layoffs", "whistleblower", "boardroom", "takeover", str(tmp_path.parent)]
    assert not [word for word in words if word.encode() in b"".join(files.values())]
    assert json.loads(files["compression_report.json"])["data"]["skipped"] == 3 and b"model-index" in files["README.md"]


def test_a_private_datasets_name_is_not_uploaded(run, hub, clips, tmp_path):
    rows = [{"audio": {"bytes": file.read_bytes(), "path": file.name}} for file in sorted(clips.iterdir())]
    datasets.Dataset.from_list(rows).to_parquet(tmp_path / "data" / "train.parquet")
    hub.add("tester/patients", tmp_path / "data", "datasets")
    hub.private.add("tester/patients")
    run(data="tester/patients", max_steps=0, push_to_hub=True, hub_model_id="tester/clinic")
    assert b"patients" not in b"".join(hub.repos["models", "tester/clinic"].values())


def test_a_public_repository_gets_nothing_that_was_to_be_private(run, hub, student, teacher, tmp_path):
    hub.add("tester/open", teacher)
    before = dict(hub.repos["models", "tester/open"])
    with pytest.raises(UserError, match="is public"):
        push(student, "tester/open", private=True)
    with pytest.raises(UserError, match="is public"):
        run(push_to_hub=True, hub_model_id="tester/open", hub_private_repo=True)
    assert hub.repos["models", "tester/open"] == before and not (tmp_path / "out").exists()
    push(student, "tester/closed", private=True)
    assert "tester/closed" in hub.private and "model.safetensors" in hub.repos["models", "tester/closed"]


@pytest.mark.parametrize("lists_its_files", [True, False])
def test_only_the_checkpoints_files_are_uploaded(hub, student, tmp_path, lists_its_files):
    folder = shutil.copytree(student, tmp_path / "copy", ignore=shutil.ignore_patterns("run"))
    own = {file.name for file in folder.iterdir()}
    others = ["export/.env", "export/calls.csv", "language_model/.history", "model_old.safetensors", "compact_notes.py"]
    if lists_its_files:
        others += ["vocab.txt", "export/tokens.txt"]
    else:
        report = json.loads((folder / "compression_report.json").read_text())
        (folder / "compression_report.json").write_text(json.dumps({**report, "files": None}))
    for name in others:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("mine")
    push(folder, name := f"tester/only-{lists_its_files}")
    assert set(hub.repos["models", name]) == own


def test_a_second_push_leaves_one_model_and_the_owners_files(hub, student):
    earlier = ["export/model.onnx", "export/export_report.json", "vocab.json", "sizes_tried.png"]
    hub.repos["models", "tester/twice"] = dict.fromkeys([*earlier, "notes.md", ".gitattributes"], b"old")
    push(student, "tester/twice")
    own = {file.name for file in student.iterdir()} - {"run"}
    assert set(hub.repos["models", "tester/twice"]) == {*own, "notes.md", ".gitattributes"}


@pytest.mark.parametrize("name", ["README.md", "kept_units.png"])
def test_a_users_file_in_an_unfinished_run_is_not_replaced(run, tmp_path, monkeypatch, name):
    def stopped(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("hf_speech_compress.pipeline.report.write_report", stopped)
        run(max_steps=0)
    (mine := tmp_path / "out" / name).write_text("mine")
    with pytest.raises(UserError, match=f"{name} is not this run's"):
        run(max_steps=0)
    assert mine.read_text() == "mine"
    mine.rename(tmp_path / "out" / "notes")
    assert "notes" not in run(max_steps=0).report["files"]


def test_a_page_replaces_only_a_page(cli, student, teacher, clips, tmp_path):
    manifest = write_lines(tmp_path / "m.jsonl", [{"audio": str(file)} for file in clips.iterdir()])
    before, command = manifest.read_text(), ["evaluate", student, "--teacher", teacher, "--data", manifest, "--report"]
    assert "nothing is overwritten" in cli(*command, manifest)[2] and manifest.read_text() == before
    assert [cli(*command, tmp_path / "page.html")[0] for _ in range(2)] == [0, 0]
