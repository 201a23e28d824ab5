import pytest
import torch

from hf_speech_compress import PruningPlan, Units, add_gates, finalize
from hf_speech_compress.pruning.budget.cost import parameter_cost
from hf_speech_compress.pruning.groups import widths
from hf_speech_compress.pruning.methods.gates.hard_concrete import GATE_KINDS, open_probability, sample_gates
from tests.support.masked_baseline import masked_forward
from tests.support.models import FAMILIES, STYLES, assert_close, noise, size, stock_model


def with_random_gates(model, seed):
    """Open, soft and closed gates, and whole groups shut."""
    torch.manual_seed(seed)
    gated = add_gates(model, GATE_KINDS)
    gated.gates.log_alpha.data.normal_(0.5, 3.0)
    for where in gated.gates.unit_slices:
        if where is not None and torch.rand(()) < 0.2:
            gated.gates.log_alpha.data[where] -= 20
    return gated


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_the_sliced_model_equals_the_gated_one_twice_over(family, style, seed):
    model, audio = stock_model(family, style, seed=seed), noise(2, 6000)
    mask = torch.arange(6000) < torch.tensor([[6000], [3500]])
    for again in range(2):
        gated = with_random_gates(model, 2 * seed + again)
        sliced = finalize(gated)
        assert size(sliced) < size(model) and size(sliced) == parameter_cost(sliced.config)(widths(sliced.config))
        assert_close(*(dict(each(audio, mask, output_hidden_states=True)) for each in (sliced, gated)))
        model = sliced


@torch.no_grad()
def test_wavlm_keeps_its_position_bias_without_layer_zeros_heads():
    stock, audio = stock_model("WavLM"), noise(1, 8000)
    kept = [Units(torch.tensor(index, dtype=torch.long), torch.ones(len(index))) for index in ([], [1, 3], [2])]
    sliced = finalize(stock, PruningPlan([None] * 7, kept, [None] * 3))
    for layer, units in zip(stock.encoder.layers, kept):
        dropped = [head for head in range(4) if head not in units.index]
        layer.attention.out_proj.weight.view(32, 4, 8)[:, dropped] = 0
    assert sliced.config.kept_heads == [[], [1, 3], [2]]
    assert_close(sliced(audio)[0], stock(audio)[0])


def test_computing_only_open_units_gives_the_gradients_of_masks_multiplied_in():
    stock, audio = stock_model(), noise(2, 6000)
    gated = add_gates(stock)
    gates, uniform = gated.gates, torch.rand(len(gated.gates.log_alpha))
    gates.log_alpha.data.normal_(0.0, 2.0)
    log_alpha = gates.log_alpha.detach().clone().requires_grad_()
    values = sample_gates(log_alpha, uniform)
    assert (values == 0).sum() > 50
    theirs = masked_forward(stock, audio, [values[where] for where in gates.unit_slices])[-1]
    ours = gated.encode(audio, plan=gates.plan_from_values(sample_gates(gates.log_alpha, uniform))).last
    for output in (ours, theirs):
        (output * noise(*output.shape, seed=2)).sum().backward()
    assert_close(ours, theirs)
    assert_close(gates.log_alpha.grad, log_alpha.grad, 1e-3)
    for name, parameter in stock.named_parameters():
        if parameter.grad is not None:
            found = gated.get_parameter(name).grad
            assert_close(torch.zeros_like(parameter) if found is None else found, parameter.grad, 2e-3)


def test_the_chance_of_an_open_gate_matches_sampling():
    log_alpha = torch.tensor([-3.0, 0.0, 2.0])
    drawn = sample_gates(log_alpha, torch.rand(200_000, 3, generator=torch.Generator().manual_seed(0)))
    assert_close(open_probability(log_alpha), (drawn > 0).float().mean(0), 4e-3)


def test_a_plan_may_not_empty_a_conv_layer():
    nothing = Units(torch.zeros(0, dtype=torch.long), torch.zeros(0))
    with pytest.raises(ValueError, match="at least one channel"):
        finalize(stock_model(), PruningPlan([nothing] + [None] * 6, [None] * 3, [None] * 3))


def test_the_gates_constants_are_those_of_hard_concrete():
    """Temperature 2/3 and the stretch to [-0.1, 1.1]: at log alpha 0, P(open) = 11^(2/3) / (1 + 11^(2/3))."""
    assert open_probability(torch.zeros(1)).item() == pytest.approx(0.83182, abs=1e-5)
    assert sample_gates(torch.zeros(3), torch.tensor([0.5, 0.8, 0.1])).tolist() == pytest.approx(
        [0.5, 1.2 * 8 / 9 - 0.1, 0]
    )
    gates = add_gates(stock_model()).gates
    starts = [gates.log_alpha[where].mean().item() for where in gates.unit_slices]
    assert starts == pytest.approx([4.595] * 10 + [0] * 3, abs=0.03)


@pytest.mark.parametrize("style", STYLES)
@torch.no_grad()
def test_widths_filled_up_for_an_accelerator_change_nothing(style):
    gated, audio = with_random_gates(stock_model(style=style), 0), noise(1, 6000)
    values = sample_gates(gated.gates.log_alpha, torch.rand(len(gated.gates.log_alpha)))
    plain, filled = (gated.gates.plan_from_values(values, multiple) for multiple in (1, 8))
    assert all(len(units.index) % 8 == 0 for units in filled.ffn) and any(len(units.index) % 8 for units in plain.ffn)
    assert_close(gated.encode(audio, plan=filled).last, gated.encode(audio, plan=plain).last)
