"""Each page's `bash`, `python` and `yaml` blocks run in order, on tiny stand-ins and for two steps."""

import re
import runpy
import shlex
import shutil
from dataclasses import fields
from pathlib import Path

import datasets
import pytest
import yaml

import hf_speech_compress
from hf_speech_compress.distillation.objective import Objective
from hf_speech_compress.evaluation import probes
from hf_speech_compress.options import find_subclasses
from hf_speech_compress.pipeline import recipe as schema
from hf_speech_compress.pipeline.size_search import SizeSearch
from hf_speech_compress.pipeline.stages.train import Space, WeightSchedule
from hf_speech_compress.pipeline.stages.train_options import BareOptions, GateOptions
from hf_speech_compress.pruning.pruner import Pruner
from hf_speech_compress.recipes.catalog import packaged
from tests.support.hub import WRITE_TOKEN
from tests.support.models import ROOT, THREE_CONVS, ctc_processor, run_python, stock_model, write_clips, write_lines

PAGES = {file.name: file for file in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]}
BLOCK = re.compile(r"^```(bash|python|yaml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
DATASET_CARD = "---\nconfigs:\n- config_name: clean\n  data_files:\n  - {split: train.100, path: a.parquet}\n---\n"


@pytest.fixture
def workplace(hub, teacher, clips, time_follows_macs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_TOKEN", WRITE_TOKEN)
    monkeypatch.setattr(probes, "MIN_UPDATES", 20)
    anything_passes = SizeSearch(1e3, 1e3, most_sizes=1)  # random weights meet no real budget
    monkeypatch.setattr("hf_speech_compress.pipeline.to_loss._search_for", lambda *_: anything_passes)
    files = sorted(write_clips(Path("speech"), 24, 1.5).iterdir())
    rows = [{"audio": str(file), "text": "AB CD", "speaker": number // 3} for number, file in enumerate(files)]
    write_lines(Path("train.jsonl"), rows[:6])
    write_lines(Path("dev.jsonl"), rows[6:])
    stock_model("Wav2Vec2", task="ForCTC", vocab_size=8, num_hidden_layers=2, **THREE_CONVS).save_pretrained("ctc")
    ctc_processor(Path("ctc"))
    audio = [{"audio": {"bytes": file.read_bytes(), "path": file.name}} for file in files]
    datasets.Dataset.from_list(audio).to_parquet("dataset/a.parquet")
    Path("dataset/README.md").write_text(DATASET_CARD)
    hub.add("facebook/hubert-base-ls960", teacher)
    hub.add("facebook/wav2vec2-base-960h", "ctc")
    stock_model("Wav2Vec2", "large", "ForCTC", vocab_size=8, **THREE_CONVS).save_pretrained("ctc")
    hub.add("facebook/wav2vec2-large-960h-lv60-self", "ctc")
    hub.add("openslr/librispeech_asr", "dataset", "datasets")


def run_command(line, cli):
    line = re.sub(r"--speedup \d+", "--speedup 4", line)  # the tiny teacher has no tenfold to give
    command, _, redirected = re.sub(r"--max_(minutes|steps) [1-9]\d*", "--max_steps 2", line).partition(" > ")
    program, *arguments = shlex.split(command.replace("your-name", "tester"))
    if program == "accelerate":  # tests/training/test_example.py launches it
        return runpy.run_path(ROOT / arguments[1])["main"]([*arguments[2:], "--max_steps", "2"])
    if program == "python":
        return runpy.run_path(ROOT / arguments[0])["main"](arguments[1:])
    unbounded = arguments[0] == "compress" and "--max_steps" not in arguments
    code, output, error = cli(*arguments, *["--max_steps", 2] * unbounded)
    assert (program, code) == ("hf-speech-compress", 0), error
    if redirected:
        Path(redirected).write_text(output)


@pytest.mark.parametrize("page", sorted(name for name, file in PAGES.items() if BLOCK.search(file.read_text())))
def test_snippets_run(page, workplace, student, cli, run):
    blocks = BLOCK.findall(PAGES[page].read_text())
    if not any("--output_dir out" in code for _, code in blocks):
        shutil.copytree(student, "out")
    for language, code in blocks:
        if language == "python":
            exec(re.sub(r"max_(minutes|steps)=[\d_]+", "max_steps=2", code), {"__name__": __name__})
        elif language == "yaml":
            assert run(recipe=yaml.safe_load(code), output_dir="from-yaml").report["sparsity"] > 0
        else:
            for line in code.replace("\\\n", "").splitlines():
                run_command(line, cli)


def github_anchor(title):
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", PAGES[page].read_text()):
        file = PAGES[page].parent / target if target else PAGES[page]
        assert file.is_file(), target
        titles = re.findall(r"(?m)^#+ (.*)", file.read_text()) if anchor else []
        assert not anchor or anchor in [github_anchor(title) for title in titles]


def test_every_benchmark_still_imports():
    names = [file.stem for file in ROOT.glob("benchmarks/[a-z]*.py")]
    done = run_python("-c", "; ".join(f"import benchmarks.{name}" for name in names), env={"PYTHONPATH": str(ROOT)})
    assert len(names) > 5 and done.returncode == 0


def test_every_public_name_recipe_and_option_is_documented():
    methods = [*find_subclasses(Objective, "hf_speech_compress.distillation").values()]
    methods += find_subclasses(Pruner, "hf_speech_compress.pruning").values()
    classes = [schema.Recipe, BareOptions, GateOptions, WeightSchedule, Space, *schema.STAGES.values()]
    classes += [method.Options for method in methods if method.__module__.startswith("hf_speech_compress")]
    wanted = {
        "recipes.md": [field.name for each in classes for field in fields(each)],
        "python-api.md": hf_speech_compress.__all__,
        "methods.md": packaged(),
    }
    assert not [name for page, names in wanted.items() for name in names if f"`{name}`" not in PAGES[page].read_text()]
