"""An s3prl upstream for compressed checkpoints, for the official SUPERB scores.

It needs only torch and transformers, so that it runs in s3prl's own, older environment. Copy it beside
`run_downstream.py`, and run it in that script's place:

    python s3prl_upstream.py -m train -n pr -u hf_speech_compress -k out -d ctc -c downstream/ctc/libriphone.yaml
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModel, Wav2Vec2FeatureExtractor


class UpstreamExpert(nn.Module):
    """`ckpt` is a folder or a Hub id. A compact checkpoint's own modelling code is run."""

    def __init__(self, ckpt: str, **unused: Any) -> None:
        super().__init__()
        self.model = AutoModel.from_pretrained(ckpt, trust_remote_code=True, layerdrop=0.0, apply_spec_augment=False)
        self.normalize = Wav2Vec2FeatureExtractor.from_pretrained(ckpt).do_normalize

    def get_downsample_rates(self, key: str = "hidden_states") -> int:
        return math.prod(self.model.config.conv_stride)

    def forward(self, wavs: Sequence[Tensor]) -> dict[str, Any]:
        """16 kHz clips (samples,) -> `hidden_states`, one (batch, frames, hidden) a layer."""
        if self.normalize:
            wavs = [(wav - wav.mean()) / (wav.var(unbiased=False) + 1e-7).sqrt() for wav in wavs]
        config = self.model.config
        if config.model_type.startswith("compact_") or config.feat_extract_norm == "layer":
            mask = pad_sequence([torch.ones_like(wav, dtype=torch.long) for wav in wavs], batch_first=True)
            audio = pad_sequence(list(wavs), batch_first=True)
            states = list(self.model(audio, attention_mask=mask, output_hidden_states=True).hidden_states)
        else:  # padding would change a stock group-norm model's output
            clips = [self.model(wav[None], output_hidden_states=True).hidden_states for wav in wavs]
            states = [pad_sequence([state[0] for state in layer], batch_first=True) for layer in zip(*clips)]
        return {"hidden_states": states, "last_hidden_state": states[-1]}


def register() -> None:
    """Make `hf_speech_compress` a name that `run_downstream.py` and `S3PRLUpstream` know."""
    from s3prl import hub

    hub.hf_speech_compress = UpstreamExpert


if __name__ == "__main__":
    from s3prl.run_downstream import main

    register()
    main()
