"""A CTC model's error in its transcripts, and not in their timing.

Where a token starts and ends is the most fragile thing that such a model computes, and nobody reads it. Counted frame
by frame, it makes up most of the predicted error.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

IMPOSSIBLE = -1e4  # a logit whose chance is zero in any precision, and that keeps KL finite


def keeps_transcript(best: Tensor, tokens: int, blank: int) -> Tensor:
    """(batch, frames, tokens): True where that token, in place of the frame's `best`, gives the same transcript."""
    padded = F.pad(best, (1, 1), value=blank).unsqueeze(-1)
    before = padded[:, :-2]
    current = padded[:, 1:-1]
    after = padded[:, 2:]
    others = torch.arange(tokens, device=best.device)

    def is_nothing_new(token: Tensor) -> Tensor:
        return (token == blank) | (token == before) | (token == after)

    def emissions(token: Tensor) -> Tensor:
        return ((token != before) & (token != blank)).long() + ((after != token) & (after != blank)).long()

    return (is_nothing_new(others) & is_nothing_new(current) & (emissions(others) == emissions(current))) | (
        others == current
    )


def merge_timings(logits: Tensor, teachers: Tensor, blank: int) -> Tensor:
    """(batch, frames, tokens) in which the teacher's best token also holds the chance of all that mean the same."""
    best = teachers.argmax(-1)
    same = keeps_transcript(best, logits.shape[-1], blank)
    merged = logits.masked_fill(~same, IMPOSSIBLE).logsumexp(-1, keepdim=True)
    is_best = torch.arange(logits.shape[-1], device=best.device) == best.unsqueeze(-1)
    return torch.where(is_best, merged, logits.masked_fill(same, IMPOSSIBLE))
