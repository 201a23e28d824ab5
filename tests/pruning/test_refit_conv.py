import pytest
import torch

from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.pruning.refit import conv as refit_conv
from tests.support.models import assert_close, noise, stock_model


@pytest.mark.parametrize("style", ["base", "large"])
@pytest.mark.parametrize("cached", [0, 10_000, 1 << 27], ids=["none", "upper layers", "all"])
@torch.no_grad()
def test_each_layer_reads_what_the_stock_one_does(style, cached, monkeypatch):
    monkeypatch.setattr(refit_conv, "MAX_CACHED_VALUES", cached)
    stock, audio = stock_model(style=style), [noise(2, 8000), noise(1, 5000, seed=1)]
    inputs, wanted = refit_conv.ConvInputs(to_compact(stock), audio), [batch[:, None] for batch in audio]
    for position, layer in enumerate(stock.feature_extractor.conv_layers[:-1], 1):
        wanted = [layer(hidden) for hidden in wanted]
        if position != 2:  # a layer with nothing pruned below it is passed over
            for ours, theirs in zip(inputs.at(position), wanted, strict=True):
                assert_close(ours, theirs.transpose(1, 2))
