"""The real commands on random-weight HuBERT Base and WavLM Large: from Hub ids to a pushed model, on a loopback Hub."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support.hub import WRITE_TOKEN, Hub

HUB = Hub()
HOME = tempfile.TemporaryDirectory()
os.environ.update(HF_ENDPOINT=HUB.url, HF_HOME=HOME.name, HF_TOKEN=WRITE_TOKEN, HF_HUB_DISABLE_XET="1")
os.environ.update(HF_UPDATE_DOWNLOAD_COUNTS="0", HF_HUB_DISABLE_TELEMETRY="1", NO_PROXY="127.0.0.1")

# The Hub's clients read those variables when they are imported.
import datasets
import torch
import transformers

from hf_speech_compress import Budget, DistillPruneArguments, DistillPruneTrainer, add_gates, demo
from hf_speech_compress.evaluation.profile import LiveBytes
from hf_speech_compress.pipeline.memory import activation_bytes, default_batch
from hf_speech_compress.pipeline.recipe import load_recipe

from .common import LARGE, noise, print_table

TEACHERS = {"hubert-base": transformers.HubertConfig(), "wavlm-large": transformers.WavLMConfig(**LARGE)}
RUNS = (("hubert-base", "fast", 16), ("hubert-base", "dphubert", 16), ("wavlm-large", "dphubert", 4))
STEPS = 3
CLIP_SECONDS = 15.6
# Without this line, datasets would ask another host for a Parquet export. The last line prints the peak in kB.
PROGRAM = """
import datasets; datasets.config.USE_PARQUET_EXPORT = False
from hf_speech_compress.cli.main import main; main()
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def publish(scratch: Path) -> None:
    rows = [{"audio": {"bytes": file.read_bytes(), "path": file.name}} for file in sorted(demo.SPEECH.iterdir())]
    # Twice over, so that there is as much audio as one-shot pruning asks for.
    datasets.Dataset.from_list(2 * rows).to_parquet(scratch / "speech" / "train.parquet")
    HUB.add("tester/speech", scratch / "speech", "datasets")
    for name, config in TEACHERS.items():
        transformers.AutoModel.from_config(config).save_pretrained(scratch / name)
        transformers.Wav2Vec2FeatureExtractor(do_normalize="large" in name).save_pretrained(scratch / name)
        HUB.add(f"tester/{name}", scratch / name)


def rehearse(teacher: str, recipe: str, seconds: float, scratch: Path) -> list[object]:
    name = f"{teacher}-{recipe}"
    start = time.monotonic()
    flags = f"--teacher tester/{teacher} --data tester/speech --recipe {recipe} --max_steps {STEPS} --push_to_hub"
    flags += f" --eval_data {min(demo.SPEECH.iterdir())}"
    flags += f" --seconds_per_batch {seconds} --hub_model_id tester/{name} --output_dir {scratch / name}"
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM, "compress", *flags.split()], text=True)
    minutes = (time.monotonic() - start) / 60
    report = json.loads((scratch / name / "compression_report.json").read_text())
    model = transformers.AutoModel.from_pretrained(f"tester/{name}")
    assert model(noise(1, 1)).last_hidden_state.isfinite().all()
    stages = ", ".join(f"{stage['stage'].split()[0]} {stage['seconds']:.0f}" for stage in report["stages"])
    peak = int(printed.split()[-1]) * 1024 / 1e9
    return [teacher, recipe, seconds, f"{model.num_parameters():,}", f"{minutes:.1f}", stages, f"{peak:.1f}"]


def step_memory(name: str, scratch: Path) -> list[object]:
    """What a forward pass holds for the backward pass, for each added second of audio, with every gate open."""
    teacher = transformers.AutoModel.from_config(TEACHERS[name]).eval()
    student = add_gates(teacher)
    budget = Budget.from_sparsity(teacher.config, 0.75)
    student.gates.log_alpha.data.fill_(20.0)
    args = DistillPruneArguments(str(scratch), max_steps=1, use_cpu=True)
    learner = DistillPruneTrainer(student, teacher, args, budget=budget).learner.train()
    peaks = []
    for seconds in (0.1, CLIP_SECONDS):
        with LiveBytes() as live:
            learner(noise(1, seconds), None, 1.0)
        peaks.append(max(live.peaks.values()))
    config = learner.student.config
    measured = (peaks[1] - peaks[0]) / (CLIP_SECONDS - 0.1)
    recipe = load_recipe("dphubert")
    seconds, passes = default_batch(config, recipe.seconds_per_step, recipe.max_clip_seconds, torch.device("cuda"), 1)
    total = 5 * 4 * teacher.num_parameters() + peaks[0] + seconds * measured
    assumed = activation_bytes(config, CLIP_SECONDS)
    return [name, f"{measured / 1e6:.0f}", f"{assumed / 1e6:.0f}", f"{seconds:.1f} s x {passes}", f"{total / 1e9:.1f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        header = ["Teacher", "Measured, MB a second", "Assumed", "Default dphubert step on one GPU", "In all, GB"]
        print_table(header, [step_memory(name, Path(folder)) for name in TEACHERS])
        publish(Path(folder))
        header = ["Teacher", "Recipe", "Batch, s", "Student", "Minutes", "Stages, s", "Peak RSS, GB"]
        print_table(header, [rehearse(*run, Path(folder)) for run in RUNS])
