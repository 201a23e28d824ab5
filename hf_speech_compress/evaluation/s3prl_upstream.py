"""Our checkpoints as an s3prl upstream, for the official SUPERB scores.

    python -m hf_speech_compress.evaluation.s3prl_upstream -m train -u hf_speech_compress -k out -d ctc ...

runs s3prl's `run_downstream.py` with the upstream `hf_speech_compress` added.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..checkpoints.speech_model import load_model
from ..data.batches import normalize

NAME = "hf_speech_compress"


class UpstreamExpert(nn.Module):
    """Args:
    ckpt: A folder or a Hub id, stock or compact.
    """

    def __init__(self, ckpt: str, **kwargs: Any) -> None:
        super().__init__()
        loaded = load_model(ckpt)
        self.model, self.normalize = loaded.encoder, loaded.normalize

    def get_downsample_rates(self, key: str = "hidden_states") -> int:
        return int(self.model.hop)

    def forward(self, wavs: Sequence[Tensor]) -> dict[str, Any]:
        """16 kHz clips (samples,) -> `hidden_states`, one (batch, frames, hidden) a layer."""
        audio = nn.utils.rnn.pad_sequence([normalize(wav) if self.normalize else wav for wav in wavs], batch_first=True)
        lengths = torch.tensor([len(wav) for wav in wavs], device=audio.device)
        states = self.model.encode(audio, torch.arange(audio.shape[1], device=audio.device) < lengths[:, None])
        return {"hidden_states": list(states.hidden_states), "last_hidden_state": states.last}


def register() -> None:
    """Make `hf_speech_compress` a name that `s3prl.hub`, `S3PRLUpstream` and `run_downstream.py` know."""
    from s3prl import hub

    setattr(hub, NAME, UpstreamExpert)


if __name__ == "__main__":
    from s3prl.run_downstream import main

    register()
    main()
