import errno
import json
import multiprocessing
import os
import shutil
import signal

import pytest
import soundfile
import torch
from filelock import FileLock
from safetensors.torch import load_file

from hf_speech_compress import LayerwiseObjective, UserError
from hf_speech_compress.devices import Timing
from hf_speech_compress.training import safety
from hf_speech_compress.training.trainer import DistillationTrainer
from tests.support.models import assert_close

OFTEN = {"recipe": "dphubert", "max_steps": 6, "save_minutes": 0}


def weights(result):
    return load_file(result.output_dir / "model.safetensors")


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.name != "lock"}


def fail_on_call(monkeypatch, owner, name, number, action):
    calls, original = iter(range(1, 10**6)), getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: action() if next(calls) == number else original(*a, **k))


def throw(error):
    def action():
        raise error

    return action


@pytest.mark.skipif(torch.cuda.is_available(), reason="forks, and compares bit for bit")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("recipe", ["dphubert", "fast"])
def test_kill_9_again_and_again_ends_with_the_same_weights(run, quick_teacher, tmp_path, recipe):
    """Each attempt dies at a later rename or sync, so kills land inside saves and between all of their parts."""
    options = {**OFTEN, "recipe": recipe, "teacher": quick_teacher}
    unbroken = run(**options, output_dir=tmp_path / "unbroken")

    def attempt(number):
        with pytest.MonkeyPatch.context() as patch:
            fail_on_call(
                patch, os, "fsync" if number % 2 else "replace", number, lambda: os.kill(os.getpid(), signal.SIGKILL)
            )
            run(**options)

    codes = []
    for number in [4, 5, 6, 13, 4, 19, 8]:
        process = multiprocessing.get_context("fork").Process(target=attempt, args=(number,))
        process.start()
        process.join(120)
        codes.append(process.exitcode)
    assert set(codes) <= {0, -signal.SIGKILL} and codes.count(-signal.SIGKILL) >= 4
    assert_close(weights(run(**options)), weights(unbroken), 0)


def test_ctrl_c_saves_first_and_says_how_to_go_on(cli, teacher, clips, tmp_path, monkeypatch):
    fail_on_call(
        monkeypatch, DistillationTrainer, "floating_point_ops", 2, lambda: os.kill(os.getpid(), signal.SIGINT) or 0
    )
    code, _, error = cli(
        "compress",
        "--teacher",
        teacher,
        "--data",
        clips,
        "--sparsity",
        0.75,
        "--max_steps",
        9,
        "--output_dir",
        tmp_path,
    )
    assert code == 130 and "saved at step 2" in error and "same command" in error
    assert safety.last_complete(tmp_path / "run" / "training-2").name == "checkpoint-2"


@pytest.mark.parametrize("number", [12, 30])
def test_a_full_disk_keeps_the_last_good_state(run, tmp_path, monkeypatch, number):
    unbroken = run(**OFTEN, output_dir=tmp_path / "unbroken")
    fail_on_call(monkeypatch, os, "fsync", number, throw(OSError(errno.ENOSPC, "No space left on device")))
    with pytest.raises(UserError, match=r"No space left.*last good state"):
        run(**OFTEN)
    assert list((tmp_path / "out" / "run").rglob("model.safetensors"))
    assert_close(weights(run(**OFTEN)), weights(unbroken), 0)


def test_a_non_finite_loss_names_its_step_and_is_not_saved(run, tmp_path, monkeypatch):
    fail_on_call(
        monkeypatch,
        LayerwiseObjective,
        "forward",
        3,
        lambda: {"l1": torch.tensor(torch.nan), "cosine": torch.zeros(())},
    )
    with pytest.raises(UserError, match="non-finite at step 3"):
        run(**OFTEN)
    saved = safety.last_complete(tmp_path / "out" / "run" / "training-1")
    assert saved.name == "checkpoint-2" and all(
        t.isfinite().all() for t in load_file(saved / "model.safetensors").values()
    )


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA out of memory"), RuntimeError("DefaultCPUAllocator: not enough memory")]
)
def test_out_of_memory_in_a_later_step_backs_off_too(run, monkeypatch, capsys, error):
    fail_on_call(monkeypatch, DistillationTrainer, "compute_loss", 2, throw(error))
    assert run().report["training"]["steps"] == 4 and "2 s of audio x 2 passes" in capsys.readouterr().err


def test_out_of_memory_at_the_smallest_pass_names_the_flag_and_the_run_goes_on_with_others(run, monkeypatch):
    fail_on_call(monkeypatch, DistillationTrainer, "compute_loss", 2, throw(MemoryError()))
    with pytest.raises(UserError, match="--seconds_per_batch 1"):
        run(seconds_per_batch=1)
    with pytest.raises(UserError, match=r"unfinished run with other settings \(seconds_per_batch was 1; seed was"):
        run(seed=1)
    report = run(seconds_per_batch=0.5, timing_seconds=1).report
    assert report["training"]["seconds_per_step"] == 0.5 and report["timing"]["seconds"] == 1


def test_out_of_memory_in_the_timing_lowers_its_batch(run, monkeypatch):
    noise = Timing.noise
    monkeypatch.setattr(Timing, "noise", lambda own: throw(MemoryError())() if own.batch_size > 2 else noise(own))
    assert run(max_steps=0, timing_batch_size=8).report["timing"]["batch_size"] == 2


def test_a_finished_run_is_never_changed(run, tmp_path):
    first, before = run(), contents(tmp_path / "out")
    assert run().report == first.report
    for other in ({"sparsity": 0.5}, {"seconds_per_batch": 2}, {"recipe": "skill"}, {"sparsity": [0.5, 0.6]}):
        with pytest.raises(UserError, match="another --output_dir"):
            run(**other)
    assert contents(tmp_path / "out") == before


def test_other_files_are_left_alone(run, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(UserError, match=r"notes\.txt"):
        run(output_dir=tmp_path)
    assert os.listdir(tmp_path) == ["notes.txt"]


def test_two_commands_cannot_share_a_folder(run, tmp_path):
    (tmp_path / "out" / "run").mkdir(parents=True)
    with FileLock(tmp_path / "out" / "run" / "lock"), pytest.raises(UserError, match="Another command"):
        run()


def test_a_run_of_a_later_format_is_refused(run, tmp_path):
    (tmp_path / "out" / "run").mkdir(parents=True)
    (tmp_path / "out" / "run" / "state.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(UserError, match="Upgrade"):
        run()


def test_out_of_memory_before_the_first_step_halves_the_pass_and_keeps_the_step(run, monkeypatch):
    sizes, forward = [], LayerwiseObjective.forward

    def tight(objective, student, *rest):
        sizes.append(student.last.shape[0] * student.last.shape[1])
        if sizes[-1] > 60:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return forward(objective, student, *rest)

    monkeypatch.setattr(LayerwiseObjective, "forward", tight)
    report = run(max_steps=2, recipe={"stages": [{"train": {"steps": 2}}]}).report
    assert len(sizes) == 2 + 2 * 4 and report["training"]["seconds_per_step"] == 4


@pytest.mark.parametrize(
    ("bound", "steps"), [({"max_steps": 7}, 7), ({"max_steps": 1}, 2), ({"max_steps": 3, "max_minutes": 9}, 3)]
)
def test_an_unfinished_run_goes_on_under_another_bound_with_moved_audio(
    run, clips, tmp_path, monkeypatch, bound, steps
):
    options = {"recipe": {"stages": [{"train": {"steps": 9}}]}, "data": shutil.copytree(clips, tmp_path / "a")}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_on_call(
            patch, DistillationTrainer, "floating_point_ops", 2, lambda: os.kill(os.getpid(), signal.SIGINT) or 0
        )
        run(**options)
    monkeypatch.setenv("HF_SPEECH_COMPRESS_CACHE", str(tmp_path / "new cache"))
    options["data"] = options["data"].rename(tmp_path / "moved")
    (options["data"] / "00.wav").touch()
    with pytest.raises(UserError, match=r"other settings \(data"):
        run(**{**options, "data": [wave[::-1] for wave in (soundfile.read(f)[0] for f in sorted(clips.iterdir()))]})
    assert run(**options, **bound).report["training"]["steps"] == steps
