import io
import re
import shutil

import datasets
import numpy as np
import pytest
import soundfile
import transformers
from huggingface_hub import ModelCard

from hf_speech_compress import UserError
from hf_speech_compress.publish.card import inherited_metadata
from hf_speech_compress.recipes.catalog import read_recipe
from tests.support import quick
from tests.support.hub import READ_TOKEN, WRITE_TOKEN
from tests.support.models import assert_close, ctc_processor, noise, stock_model, tones


def run_snippet(card):
    names = {}
    code = re.search(r"```python\n(.*?)```", card, re.DOTALL)[1]
    soundfile.write(file := io.BytesIO(), np.stack([tones(1, rate=44_100)] * 2, 1), 44_100, format="FLAC")
    names["file"] = io.BytesIO(file.getvalue())
    exec(code.replace('"speech.wav"', "file"), names)
    return names


def test_from_hub_ids_to_a_pushed_model_that_loads(run, hub, teacher, clips, tmp_path, capsys):
    rows = [{"audio": {"bytes": file.read_bytes(), "path": file.name}} for file in sorted(clips.iterdir())]
    datasets.Dataset.from_list(rows).to_parquet(tmp_path / "data" / "train.parquet")
    hub.add("tester/speech", tmp_path / "data", "datasets")
    hub.add("tester/teacher", teacher)
    pushing = {"push_to_hub": True, "hub_model_id": "small", "hub_token": WRITE_TOKEN, "report_to": "tensorboard"}
    result = run(teacher="tester/teacher", data="tester/speech", save_minutes=0, **pushing)
    files = hub.repos["models", "tester/small"]
    assert result.url == f"{hub.url}/tester/small"
    assert set(files) == {file.name for file in result.output_dir.iterdir()} - {"run"}
    card = ModelCard(files["README.md"].decode())
    assert (card.data.base_model, card.data.license, card.data.datasets) == (
        "tester/teacher",
        "cc-by-4.0",
        ["tester/speech"],
    )
    names = run_snippet(card.text)
    assert names["name"] == "tester/small" and names["outputs"].last_hidden_state.shape == (1, 49, 32)
    assert_close(
        transformers.AutoModel.from_pretrained("tester/small")(noise(1, 4000))[0], result.model(noise(1, 4000))[0], 0
    )
    written = b"".join(file.read_bytes() for file in result.output_dir.rglob("*") if file.is_file())
    assert WRITE_TOKEN.encode() not in written and WRITE_TOKEN not in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("token", "message"), [(None, "hf auth login"), ("hf_wrong", "may not write"), (READ_TOKEN, "may not write")]
)
@pytest.mark.parametrize("name", ["tester/new", "tester/existing"])
def test_access_is_checked_before_training(run, hub, teacher, tmp_path, token, message, name):
    hub.add("tester/existing", teacher)
    with pytest.raises(UserError, match=message):
        run(push_to_hub=True, hub_model_id=name, hub_token=token)
    assert not (tmp_path / "out").exists()


def test_a_failed_upload_keeps_the_result_and_its_retry_works(run, hub, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", WRITE_TOKEN)
    hub.refuse_commits = True
    with pytest.raises(UserError, match="quota") as failure:
        run(push_to_hub=True, hub_model_id="tester/retried", save_minutes=0)
    assert not any(WRITE_TOKEN.encode() in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    hub.refuse_commits = False
    (tmp_path / "out" / "private notes.txt").write_text("not for the Hub")
    assert cli(*str(failure.value).partition("To retry: hf-speech-compress ")[2].split())[0] == 0
    assert "model.safetensors" in (files := hub.repos["models", "tester/retried"]) and "private notes.txt" not in files


def test_a_repository_in_use_ends_with_one_model_and_its_owners_files(student, hub, cli, tmp_path, monkeypatch):
    theirs = ["processing_mine.py", "notes.md", "data/model.txt"]
    earlier = ["pytorch_model.bin", "model.onnx", "onnx/model_fp16.onnx", "tf_model.h5", "vocab.json"]
    hub.repos["models", "tester/used"] = dict.fromkeys([*theirs, *earlier], b"old")
    monkeypatch.chdir(shutil.copytree(student, tmp_path / "student"))
    card = (tmp_path / "student" / "README.md").read_text()
    (tmp_path / "student" / "README.md").write_text(re.sub(r'(?m)^name = ".*"$', 'name = "."', card))  # --output_dir .
    assert cli("push", ".", "--hub_model_id", "tester/used", "--hub_token", WRITE_TOKEN)[0] == 0
    files = hub.repos["models", "tester/used"]
    assert set(theirs) <= set(files) and not set(earlier) & set(files) and b"\n# used\n" in files["README.md"]


@pytest.mark.parametrize(
    ("written", "wanted"), [("zh-CN", ["zh"]), ("[en_US, en-GB, fr]", ["en", "fr"]), ("no", "no"), ("English", None)]
)
def test_a_teachers_language_is_made_valid(teacher, tmp_path, written, wanted):
    (tmp_path / "README.md").write_text(f"---\nlanguage: {written}\n---\n")
    assert inherited_metadata(str(tmp_path))["language"] == wanted


@pytest.mark.parametrize("gone", ["/nowhere/teacher", "models/teacher"])
def test_a_folder_that_is_gone_is_no_base_model(gone):
    assert inherited_metadata(gone) == {}


def test_metadata_that_the_hub_refuses_is_named_before_the_work_and_in_full_after_it(
    run, hub, cli, teacher, student, tmp_path
):
    odd = shutil.copytree(teacher, tmp_path / "teacher")
    (odd / "README.md").write_text("---\nlicense: My Own\n---\n")
    with pytest.raises(UserError, match="license: My Own is not valid"):
        run(teacher=odd, push_to_hub=True, hub_model_id="tester/odd", hub_token=WRITE_TOKEN)
    assert not (tmp_path / "out").exists()
    shutil.copy(odd / "README.md", shutil.copytree(student, tmp_path / "student"))
    error = cli("push", tmp_path / "student", "--hub_model_id", "tester/odd", "--hub_token", WRITE_TOKEN)[2]
    assert "license: My Own is not valid" in error


def test_an_unfinished_run_is_not_pushed(student, cli, tmp_path):
    folder = shutil.copytree(student, tmp_path / "copy")
    (folder / "compression_report.json").unlink()
    assert "not a finished checkpoint" in cli("push", folder, "--hub_model_id", "tester/early")[2]


def test_the_card_holds_the_measured_facts_and_keeps_text_as_text(run, monkeypatch):
    monkeypatch.setattr(quick.pictures, "kept_units_picture", quick.kept_units_picture)
    recipe = {
        **read_recipe("skill")[0],
        "name": "<b>mine</b> [x](y)",
        "description": "```\n<script>",
        "reference": "![a](b)",
    }
    result = run(recipe=recipe)
    card = ModelCard.load(result.output_dir / "README.md")
    outside_code = re.sub(r"(?s)````yaml.*?\n````", "", card.text)
    assert f"{result.report['student']['parameters']:,}" in card.text and card.data.base_model is None
    assert not any(raw in outside_code for raw in ("<b>", "<script>", "[x](y)", "![a](b)"))
    for picture in ("kept_units.png", "layer_similarity.png"):
        assert f"]({picture})" in card.text and (result.output_dir / picture).read_bytes().startswith(b"\x89PNG")
    assert run_snippet(card.text)["outputs"].last_hidden_state.isfinite().all()


@pytest.mark.parametrize(
    ("task", "printed"),
    [("ForCTC", r"[A-E <>unk]+"), ("ForSequenceClassification", r"LABEL_\d"), ("ForXVector", r"(?s)tensor\(.*")],
)
def test_the_cards_snippet_goes_from_a_file_to_the_tasks_result(run, tmp_path, capsys, task, printed):
    stock_model("Wav2Vec2", task=task, vocab_size=8).save_pretrained(tmp_path / "teacher")
    if task == "ForCTC":
        ctc_processor(tmp_path / "teacher")
    card = (run(teacher=tmp_path / "teacher", sparsity=0.2, max_steps=0).output_dir / "README.md").read_text()
    capsys.readouterr()
    run_snippet(card)
    assert re.fullmatch(printed, capsys.readouterr().out.strip()) and ("transcribe" in card) == (task == "ForCTC")
