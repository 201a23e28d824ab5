import numpy as np
import pytest
import torch
import transformers

from benchmarks.common import S80
from hf_speech_compress import Budget, UserError, add_gates, finalize
from hf_speech_compress.checkpoints.families import compact_config, to_compact
from hf_speech_compress.devices import Timing
from hf_speech_compress.pruning.budget.allocate import allocate_by_error
from hf_speech_compress.pruning.budget.budget import parse_amount
from hf_speech_compress.pruning.budget.cost import Cost, mac_cost
from hf_speech_compress.pruning.budget.latency import LatencyMeter
from hf_speech_compress.pruning.groups import KINDS, kinds, smallest_widths, widths
from hf_speech_compress.pruning.methods.gates.hard_concrete import GATE_KINDS
from tests.support.models import FAMILIES, size, stock_model


@pytest.mark.parametrize("seed", range(12))
def test_any_gates_land_just_under_any_budget(seed):
    random = np.random.default_rng(seed)
    teacher = stock_model(FAMILIES[seed % 3], ["base", "large"][seed % 2], seed=seed)
    gated, sparsity = add_gates(teacher, GATE_KINDS if seed > 7 else KINDS), random.uniform(0.05, 0.8)
    gated.gates.log_alpha.data.normal_(random.uniform(-8, 8), random.choice([0.01, 1, 5]))
    student = finalize(gated, gated.gates.plan_for(Budget.from_sparsity(teacher.config, sparsity)))
    assert 0 <= (1 - sparsity) - size(student) / size(teacher) <= 0.005


def test_an_unreachable_budget_names_the_smallest_size():
    teacher = to_compact(stock_model())
    gated = add_gates(teacher)
    gated.gates.log_alpha.data.fill_(-20)
    with pytest.raises(UserError, match=f"smallest reachable model has {size(finalize(gated)):,} parameters"):
        Budget.from_sparsity(teacher.config, 0.99).require_reachable(teacher.config, KINDS)


def test_macs_match_the_published_figures():
    for changes, published in (({}, 7.41e9), (S80, 1.22e9)):
        config = compact_config(transformers.HubertConfig(), **changes)
        assert mac_cost(config)(widths(config)) == pytest.approx(published, rel=0.005)


def test_the_expected_cost_is_the_mean_over_sampled_gates():
    gated = add_gates(stock_model("WavLM"), GATE_KINDS)
    gated.gates.log_alpha.data.normal_(0.5, 1.5)
    cost = Budget.from_sparsity(gated.config, 0.5).cost(gated.config)
    plans = [gated.gates.sampled_plan() for _ in range(600)]
    mean = np.mean([cost(np.array([len(units.index) for part in plan for units in part])) for plan in plans])
    assert cost.expected(*gated.gates.expected_widths()).item() == pytest.approx(mean, rel=0.03)


@pytest.mark.parametrize(("text", "value"), [("24M", 24e6), ("1.5G", 1.5e9), ("300k", 3e5), ("23,585,946", 23585946)])
def test_amounts(text, value):
    assert parse_amount(text, "--params") == value


@pytest.mark.parametrize("text", ["", "many", "-3M", "0", "1,5G", "nan"])
def test_bad_amounts(text):
    with pytest.raises(UserError, match="--params"):
        parse_amount(text, "--params")


def test_a_fixed_cost_makes_whole_sublayers_go():
    config = to_compact(stock_model()).config
    ffn = kinds(config) == "ffn"
    errors = [np.linspace(1, 2, 96) * (1 + 0.01 * group) if is_ffn else None for group, is_ffn in enumerate(ffn)]
    plain, fixed = Cost.zero(config), Cost.zero(config)
    plain.per_unit[ffn], fixed.per_unit[ffn], fixed.per_group[ffn] = 1, 1, 200
    assert allocate_by_error(config, errors, plain, 144, 1)[ffn].min() > 0
    assert allocate_by_error(config, errors, fixed, 444, 1)[ffn].min() == 0


def test_a_speed_budget_corrects_a_wrong_table_by_timing(monkeypatch):
    teacher = to_compact(stock_model())
    config, macs = teacher.config, mac_cost(teacher.config)

    def true_latency(self, config, counts):
        return 0.2 + 0.8 * macs(counts) / macs(widths(config))

    scale = macs(widths(config))
    table = Cost(macs.constant / scale, macs.per_unit / scale, macs.per_pair / scale, macs.per_group)
    monkeypatch.setattr(LatencyMeter, "time_shape", true_latency)
    monkeypatch.setattr(LatencyMeter, "fit_table", lambda self, config: table)
    gated = add_gates(teacher)
    student = finalize(gated, gated.gates.plan_for(Budget.from_speedup(teacher, 2.0)))
    assert true_latency(None, config, widths(student.config)) == pytest.approx(0.5, rel=0.1)
    assert true_latency(None, config, smallest_widths(config, KINDS)) > 0.2
    with pytest.raises(UserError, match="teacher's speed cannot be reached"):
        Budget.from_speedup(teacher, 5.0).require_reachable(config, KINDS)


def test_the_latency_table_recovers_a_known_law():
    teacher = to_compact(stock_model())
    table = {(part, n): 0.01 + 0.05 * (n > 0) + 0.002 * n for part in ("heads", "ffn") for n in (0, 1, 2, 4)}
    stems = {(n,) * 7: 0.1 + 0.01 * n for n in (1, 4, 8, 12)}
    cost = LatencyMeter(teacher, Timing(torch.device("cpu")))._fit(teacher.config, [table] * 3, stems)
    assert torch.allclose(torch.tensor(cost.per_group[7:]), torch.tensor(0.05).double())
