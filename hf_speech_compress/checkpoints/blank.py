"""CTC's blank. A recogniser from fairseq uses `<s>`, whatever its config and its tokenizer call the padding."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from transformers import PreTrainedConfig

from ..modeling.compact_backbone import CompactBackbone
from ..modeling.configuration_compact import SAMPLING_RATE
from .processor import load_tokenizer, with_pad_token
from .task_head import Head

USUAL_BLANKS = ("<s>", "<blank>", "<blk>", "<ctc_blank>", "[PAD]", "<pad>")
LEAST_SHARE = 0.25  # of the frames without speech, for a token that nothing declares to be the blank


@torch.no_grad()
def settle_blank(encoder: CompactBackbone, head: Head, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Write the token that the model gives where nobody speaks into its configs, and return files that agree."""
    tokenizer = load_tokenizer(files)
    if tokenizer is None:
        return dict(files)
    noise = torch.randn(SAMPLING_RATE // 2, generator=torch.Generator().manual_seed(0))
    silences = torch.stack([0 * noise, 1e-3 * noise, 0.1 * noise]).to(encoder.device)
    best = head(encoder.encode(silences)).argmax(-1).flatten().cpu()
    shares = torch.bincount(best, minlength=head.size) / len(best)
    vocabulary = tokenizer.get_vocab()
    usual = [vocabulary[name] for name in USUAL_BLANKS if name in vocabulary]
    declared = [token for token in (tokenizer.pad_token_id, head.config.pad_token_id) if token in range(head.size)]
    heard = [token for token in (*declared, *usual) if token in range(head.size) and shares[token] >= LEAST_SHARE]
    if not heard and not declared:
        return dict(files)
    blank = max(heard, key=lambda token: float(shares[token])) if heard else declared[0]
    configs: list[PreTrainedConfig] = [encoder.config, head.config]
    for config in configs:
        config.update({"pad_token_id": blank})
    if blank == tokenizer.pad_token_id:
        return dict(files)
    return with_pad_token(files, tokenizer.convert_ids_to_tokens(blank))
