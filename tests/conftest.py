"""Every Hub request of the tests, and of the processes they start, goes to one loopback server."""

import gc
import os
import tempfile

import pytest

from tests.support.hub import Hub

HUB, HOME = Hub(), tempfile.TemporaryDirectory()
for name in ("HF_TOKEN", "HF_HUB_OFFLINE", "HF_DATASETS_OFFLINE", "TRANSFORMERS_OFFLINE", "HF_SPEECH_COMPRESS_CACHE"):
    os.environ.pop(name, None)
os.environ.update(HF_ENDPOINT=HUB.url, HF_HOME=HOME.name, HF_HUB_DISABLE_XET="1", HF_HUB_DISABLE_TELEMETRY="1")
os.environ.update(ORT_DISABLE_TELEMETRY="1")
os.environ.update(HF_UPDATE_DOWNLOAD_COUNTS="0", NO_PROXY="127.0.0.1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")


# Each worker takes whole files, so that a file's fixtures are made once. These long ones must not come last.
LONGEST = ("test_onnx.py", "test_two_processes.py", "test_accelerator.py", "test_quality_budget.py", "test_matrix.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST)


@pytest.fixture(scope="module")
def shared_traces():
    from tests.support.traces import shared_export

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch.onnx.export", shared_export)
        yield


@pytest.fixture(autouse=True, scope="module")
def cheap_collections():
    """Trainer collects garbage before each stage, and would walk all of torch and Transformers every time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    from tests.support.quick import shorten_runs

    shorten_runs(monkeypatch.setattr)


@pytest.fixture
def time_follows_macs(monkeypatch):
    """A speed budget sees a device where time is proportional to MACs. A tiny model's real time is all overhead."""
    from hf_speech_compress import Budget
    from hf_speech_compress.pruning.budget.cost import Cost, mac_cost
    from hf_speech_compress.pruning.budget.latency import LatencyMeter
    from hf_speech_compress.pruning.groups import widths

    def table(meter, config):
        macs, whole = mac_cost(config), Budget.from_macs(meter.teacher.config, 1).reference
        parts = (macs.constant, macs.per_unit, macs.per_pair, macs.per_group, macs.per_weight)
        return Cost(*(part / whole for part in parts), per_head_channel=macs.per_head_channel / whole)

    def timed(context, subject):
        ours, whole = subject.config, context.original.encoder.config
        return 1.0, mac_cost(ours)(widths(ours)) / mac_cost(whole)(widths(whole))

    monkeypatch.setattr("hf_speech_compress.pipeline.measuring.speed_of", timed)
    monkeypatch.setattr(LatencyMeter, "fit_table", table)
    monkeypatch.setattr(LatencyMeter, "time_shape", lambda meter, config, counts: table(meter, config)(counts))


@pytest.fixture
def hub(monkeypatch):
    monkeypatch.setattr("datasets.config.USE_PARQUET_EXPORT", False)  # it would ask another host
    monkeypatch.setattr("hf_speech_compress.hub_access.RETRY_SECONDS", (0, 0))
    HUB.refuse_commits, HUB.faults, HUB.downloads = False, {}, []
    return HUB


@pytest.fixture(scope="session")
def clips(tmp_path_factory):
    from tests.support.models import write_clips

    return write_clips(tmp_path_factory.mktemp("clips"))


def saved_teacher(tmp_path_factory, **changes):
    from transformers import Wav2Vec2FeatureExtractor

    from tests.support.models import stock_model

    folder = tmp_path_factory.mktemp("models") / "teacher"
    stock_model(**changes).save_pretrained(folder)
    Wav2Vec2FeatureExtractor(do_normalize=False).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def teacher(tmp_path_factory):
    folder = saved_teacher(tmp_path_factory)
    (folder / "README.md").write_text("---\nlicense: cc-by-4.0\nlanguage: en\n---\nA teacher for tests.\n")
    return folder


@pytest.fixture(scope="session")
def quick_teacher(tmp_path_factory):
    """For tests that make many runs, and are not about the conv layers."""
    from tests.support.models import THREE_CONVS

    return saved_teacher(tmp_path_factory, **THREE_CONVS)


@pytest.fixture(scope="session")
def student(teacher, clips, tmp_path_factory):
    """A finished run. Tests must not change it."""
    from hf_speech_compress import compress

    folder = tmp_path_factory.mktemp("runs") / "student"
    return compress(teacher, clips, output_dir=folder, sparsity=0.5, max_steps=6, seconds_per_batch=4).output_dir


@pytest.fixture
def run(teacher, clips, tmp_path):
    """`compress` with small defaults. Its few clips prove nothing, so `fast` gets a budget in size."""
    from hf_speech_compress import compress

    defaults = {
        "teacher": teacher,
        "data": clips,
        "output_dir": tmp_path / "out",
        "max_steps": 4,
        "seconds_per_batch": 4,
    }

    def call(**options):
        has_size = {"sparsity", "params", "macs", "speedup", "max_loss", "student"} & set(options)
        size = {} if has_size or options.get("recipe", "fast") != "fast" else {"sparsity": 0.75}
        return compress(**{**defaults, **size, **options})

    return call


@pytest.fixture
def cli(capsys):
    """Runs a command in this process. Returns its exit code, standard output and standard error."""
    from hf_speech_compress.cli.main import main

    def call(*arguments):
        capsys.readouterr()
        try:
            main(list(map(str, arguments)))
        except SystemExit as stop:
            return (stop.code, *capsys.readouterr())
        return (0, *capsys.readouterr())

    return call
