"""Other lengths, batches and families: time, and the peak of live activations."""

from functools import partial

import torch

from hf_speech_compress.checkpoints.families import compact_class, stock_class, to_compact
from hf_speech_compress.devices import pick_device, time_in_turn
from hf_speech_compress.evaluation.profile import peak_bytes

from .common import S80, noise, print_table

CASES = ((1, 1), (1, 10), (1, 60), (8, 10))


@torch.no_grad()
def main() -> None:
    device, rows = pick_device(), []
    for family in ("Hubert", "WavLM"):
        stock = stock_class(family)(stock_class(family, "Config")()).eval().to(device)
        small = compact_class(family)(compact_class(family).config_class(**S80)).eval().to(device)
        for batch, seconds in CASES:
            audio, short = noise(batch, seconds).to(device), batch * seconds <= 10
            models = {"stock": stock, "S80": small, **({"unpruned": to_compact(stock, copy=False)} if short else {})}
            calls = {name: partial(model, audio) for name, model in models.items()}
            times = time_in_turn(calls, device, rounds=5 if short else 2)
            ratios = [f"{times['stock'] / times[name]:.2f}x" if name in times else "" for name in ("unpruned", "S80")]
            peaks = [f"{max(peak_bytes(model, audio).values()) / 1e6:,.0f}" for model in (stock, small)]
            rows.append([family, f"{batch} x {seconds} s", f"{1e3 * times['stock']:,.0f}", *ratios, *peaks])
    print_table(["Family", "Batch", "Stock, ms", "Base, our class", "S80", "Stock, MB", "S80, MB"], rows)


if __name__ == "__main__":
    main()
