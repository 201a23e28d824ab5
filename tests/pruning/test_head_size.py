"""Narrower heads: checkpoint format 5."""

import pytest
import torch
import transformers
from torch.utils.flop_counter import FlopCounterMode

from hf_speech_compress import Budget, add_gates, finalize
from hf_speech_compress.checkpoints.families import compact_class, to_stock
from hf_speech_compress.pruning.budget.cost import mac_cost, parameter_cost
from hf_speech_compress.pruning.groups import widths
from hf_speech_compress.pruning.methods.gates.hard_concrete import GATE_KINDS
from hf_speech_compress.pruning.reshape.shape import Shape
from hf_speech_compress.pruning.reshape.whole_heads import with_whole_heads
from tests.pruning.test_reshaping import built, error, prepared
from tests.support.models import FAMILIES, SHORTCUTS, SPECTRAL, STYLES, TINY, assert_close, noise, size


def narrow(family="Hubert", style="base", **changes):
    torch.manual_seed(0)
    model_class = compact_class(family)
    model = model_class(model_class.config_class(**{**TINY, **STYLES[style], "head_sizes": [4, 8, 6], **changes}))
    for parameter in model.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return model.eval().requires_grad_(False)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_equals_the_stock_model_whose_other_channels_are_zero(family):
    model, audio = narrow(family), noise(2, 8000)
    stock = to_stock(with_whole_heads(model))
    assert type(stock) is getattr(transformers, f"{family}Model") and model.config.compact_format_version == 5
    assert_close(model(audio)[0], stock(audio)[0], 1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_padded_batch_equals_each_clip_alone(family):
    model, audio = narrow(family, "large", **SHORTCUTS), noise(2, 9000)
    batch = model(audio, torch.arange(9000) < torch.tensor([[9000], [5200]]))[0]
    assert_close(batch[1, :16], model(audio[1:, :5200])[0][0], 1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_costs_equal_what_torch_counts(family):
    model, whole = (narrow(family, **SHORTCUTS, head_sizes=sizes) for sizes in ([4, 8, 6], None))
    counted = []
    for each in (model, whole):
        with FlopCounterMode(display=False) as counter:
            each(noise(1, 160_000), output_attentions=True)
        counted.append(counter.get_total_flops() / 20 - mac_cost(each.config)(widths(each.config)))
    assert counted[0] == pytest.approx(counted[1], abs=1)
    emptier = narrow(family, **SHORTCUTS, kept_heads=[[1], [], [0, 2]])
    assert parameter_cost(model.config)(widths(emptier.config)) == size(emptier)


def test_gates_slice_it_exactly():
    gated, audio = add_gates(narrow("WavLM", **SPECTRAL), GATE_KINDS), noise(2, 6000)
    with torch.no_grad():
        gated.gates.log_alpha.normal_(0.5, 3.0)
        assert_close(finalize(gated)(audio)[0], gated(audio)[0], 1e-3)


def test_some_of_its_layers_are_saved_with_their_own_sizes(tmp_path):
    model, audio = narrow(), noise(1, 4000)
    del model.encoder.layers[0]
    model.config.num_hidden_layers = 2
    model.save_pretrained(tmp_path)
    again = transformers.AutoModel.from_pretrained(tmp_path)
    assert again.config.head_sizes == [8, 6]
    assert_close(again(audio)[0], model(audio)[0])


@pytest.mark.parametrize("sizes", [[4, 0, 8], [4, 9, 8]])
def test_bad_sizes_are_named(sizes):
    with pytest.raises(ValueError, match="head_sizes: expected whole numbers from 1 to 8"):
        narrow(head_sizes=sizes)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_can_be_pruned_again(family):
    model, heard = narrow(family), noise(20, 32_000).split(4)
    budget = Budget.from_params(model.config, size(model) - 200)
    again = built(prepared(model, heard, ("heads", "ffn")), Shape(), budget)
    assert size(again) <= budget.limit and error(again, model, noise(2, 32_000, seed=1)) < 0.2


def test_commands_and_recipes_that_name_it_still_run(run):
    recipe = {"stages": [{"prune": {"reshape": ["positions", "rank", "head_size"]}}]}
    config = run(recipe=recipe, keep=["head_size", "positions"], sparsity=0.5).model.config
    assert config.head_sizes is None and config.num_conv_pos_embeddings == TINY["num_conv_pos_embeddings"]
