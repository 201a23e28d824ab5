"""Shapes and helpers that the benchmarks share."""

import platform
from pathlib import Path

import torch
import transformers

# DiariZen's WavLM Base+ at 80% sparsity.
S80 = {
    "conv_dim": [90, 161, 173, 181, 351, 155, 137],
    "kept_heads": [
        [1, 6], [5, 7, 8], [0, 3, 9], [0, 1, 4, 8, 11], [6, 8], [0], [7, 8, 10, 11], [0, 1, 4, 8], [], [], [4, 7], [5],
    ],
    "intermediate_sizes": [666, 660, 649, 1080, 237, 299, 437, 573, 53, 80, 211, 334],
}  # fmt: skip
LARGE = {"hidden_size": 1024, "num_hidden_layers": 24, "num_attention_heads": 16, "intermediate_size": 4096}
LARGE |= {"feat_extract_norm": "layer", "do_stable_layer_norm": True}
LIGHT_AND_HALF = {"front_end": "light", "mel_bins": 80, "conv_dim": [256], "conv_kernel": [400], "conv_stride": [320]}
LIGHT_AND_HALF |= {"feat_proj_layer_norm": False, "half_rate_after": 1}


def noise(batch: int, seconds: float) -> torch.Tensor:
    return 0.1 * torch.randn(batch, round(16_000 * seconds), generator=torch.Generator().manual_seed(0))


def print_hardware() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.processor())
    flags = next((line.split() for line in lines if line.startswith("flags")), [])
    sets = [name for name in ("avx2", "avx512f", "avx512_vnni", "avx_vnni", "avx512_bf16", "amx_int8") if name in flags]
    named = ", ".join(sets) or torch.backends.cpu.get_cpu_capability()
    gpu = f", {torch.cuda.get_device_name()}" if torch.cuda.is_available() else ""
    print(
        f"{name} ({named}), {torch.get_num_threads()} threads{gpu}; "
        f"torch {torch.__version__}, transformers {transformers.__version__}\n",
        flush=True,
    )


def print_table(header: list[str], rows: list[list[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(str(cell) for cell in row) + " |")
    print(flush=True)
