import pytest
import torch
import transformers

from hf_speech_compress import add_gates, finalize
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.recipes.catalog import packaged
from tests.support.models import FAMILIES, STYLES, assert_close, noise, stock_model

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_the_gpu_agrees_with_the_cpu(family, style):
    gated, audio = add_gates(stock_model(family, style)), noise(2, 9000)
    gated.gates.log_alpha.normal_(1, 3)
    mask = torch.arange(9000) < torch.tensor([[9000], [5000]])
    wanted = gated(audio, mask)[0]
    assert_close(finalize(gated.cuda())(audio.cuda(), mask.cuda())[0].cpu(), wanted, 1e-2)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_pass_never_waits_for_the_device(family):
    model, audio = to_compact(stock_model(family)).cuda(), noise(2, 9000).cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        model.encode(audio).last.sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert model.feature_projection.projection.weight.grad.isfinite().all()


@pytest.mark.parametrize("recipe", packaged())
def test_every_recipe_on_the_gpu(run, recipe):
    result = run(recipe=recipe, max_steps=12)
    assert result.report["training"]["precision"] in ("bf16", "fp16")
    assert transformers.AutoModel.from_pretrained(result.output_dir)(noise(1, 4000))[0].isfinite().all()


@pytest.mark.parametrize("recipe", ["fast", "dphubert"])
def test_the_default_batch_fits_16_gb_with_base(run, recipe, tmp_path):
    from hf_speech_compress import compress

    torch.cuda.reset_peak_memory_stats()
    teacher, data = transformers.HubertModel(transformers.HubertConfig()), list(noise(60, 249_600))
    compress(teacher, data, output_dir=tmp_path / "base", recipe=recipe, max_steps=3)
    assert torch.cuda.max_memory_allocated() < 14.5e9
