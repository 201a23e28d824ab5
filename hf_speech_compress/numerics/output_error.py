"""Error where the user cares: at a task head's outputs, or at chosen hidden states.

A student that equals its teacher gives this error no gradient. Random gradients are back-propagated instead: their
covariance at any tensor is the Fisher matrix F, for which a small error e there costs e' F e.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.task_head import Head
from ..devices import send
from ..modeling.compact_backbone import EncoderStates
from .ctc import merge_timings
from .moments import Moments

TEMPERATURE = 3.0  # a trained head is so sure of most frames that at 1 a few frames would decide everything
TRANSCRIPT_SHARE = 1 / 7  # of the error, on wav2vec 2.0 Base. The rest only moves the tokens' edges
CLIP_GRADIENTS = 8  # of a head that pools: each frame takes its own mixture of them
MAX_BATCH_WEIGHT = 2.0  # times the median; the gradients of a few clips are thirty times the others'


def head_error(
    head: Head, ours: Tensor, theirs: Tensor, temperature: float = TEMPERATURE, any_timing: bool = True
) -> Tensor:
    """() between two outputs of `Head.forward`: KL between labels, else a distance.

    Args:
        any_timing: For CTC, what only moves a token's edges by a frame is no error.
    """
    if head.output_kind == "embedding":
        return 1 - F.cosine_similarity(ours, theirs, dim=-1).mean()
    if head.output_kind == "values":
        return F.mse_loss(ours, theirs)
    ours = ours / temperature
    theirs = theirs / temperature
    if any_timing and (blank := _blank(head)) is not None:
        ours = merge_timings(ours, theirs, blank)
        theirs = merge_timings(theirs, theirs, blank)
    divergence = F.kl_div(ours.log_softmax(-1), theirs.log_softmax(-1), reduction="none", log_target=True).sum(-1)
    if not _is_read_by_sigmoid(head):
        return divergence.mean()
    chance = theirs.sigmoid()
    binary = F.binary_cross_entropy_with_logits
    return divergence.mean() + binary(ours, chance) - binary(theirs, chance)


def _blank(head: Head) -> int | None:
    """The blank token of a CTC head; None for any other head."""
    blank: int | None = head.config.pad_token_id
    return blank if head.task == "ForCTC" and blank in range(head.size) else None


def _is_read_by_sigmoid(head: Head) -> bool:
    """Whether users read each output by a sigmoid, as in diarisation. KL leaves their offset free."""
    return (
        head.task == "ForAudioFrameClassification" and head.output_kind == "one label"
    ) or head.output_kind == "several labels"


def state_shares(states: int, chosen: Sequence[int] | None, depth_power: float) -> list[float]:
    """How much each hidden state matters: the `chosen` ones equally, or else all, the higher the more."""
    if chosen:
        return [float(state in chosen) for state in range(states)]
    return [((state + 1) / states) ** depth_power for state in range(states)]


def _noise(like: Tensor, generator: torch.Generator) -> Tensor:
    return send(torch.randn(like.shape, generator=generator), like.device)


def _head_gradient(head: Head, outputs: Tensor, generator: torch.Generator) -> Tensor:
    """Draw a random gradient at `outputs`, whose covariance is half the Hessian of `head_error` for a row.

    Logits must already be divided by the temperature.
    """
    noise = _noise(outputs, generator)
    size = outputs.shape[-1]
    if head.output_kind == "values":
        return noise / size**0.5
    if head.output_kind == "embedding":
        unit = F.normalize(outputs, dim=-1)
        across = noise - unit * (noise * unit).sum(-1, keepdim=True)
        return across / (2**0.5 * outputs.norm(dim=-1, keepdim=True).clamp(min=1e-12))
    chances = outputs.softmax(-1)
    noise = noise * chances.sqrt()
    gradient = noise - chances * noise.sum(-1, keepdim=True)
    if _is_read_by_sigmoid(head):
        chance = outputs.sigmoid()
        gradient = gradient + _noise(outputs, generator) * (chance * (1 - chance) / size).sqrt()
    return gradient * ((1.0 if _blank(head) is None else TRANSCRIPT_SHARE) / 2) ** 0.5


@dataclass(frozen=True)
class OutputError:
    """The distance between a student and its teacher that pruning, training and int8 minimise.

    Attributes:
        head: Its outputs count, if there is one.
        weights: For each hidden state, the weight of a frame's squared error.
    """

    head: Head | None
    weights: tuple[float, ...]

    @classmethod
    def relative(cls, head: Head | None, shares: Sequence[float], batches: Iterable[EncoderStates]) -> OutputError:
        """Weigh each hidden state's error by its share, and in units of its variance."""
        if not any(shares):
            return cls(head, tuple(shares))
        found = [torch.stack([state.var((0, 1), False).sum() for state in each.hidden_states]) for each in batches]
        spreads = torch.stack(found).mean(0).tolist()
        return cls(head, tuple(share / sum(shares) / (spread + 1e-12) for share, spread in zip(shares, spreads)))

    def between(self, ours: EncoderStates, theirs: EncoderStates) -> Tensor:
        """(): the error itself."""
        total = ours.last.new_zeros(())
        for weight, state, wanted in zip(self.weights, ours.hidden_states, theirs.hidden_states):
            total = total + weight * (state - wanted).square().sum(-1).mean()
        return total if self.head is None else total + head_error(self.head, self.head(ours), self.head(theirs))

    def sample_gradients(self, states: EncoderStates, generator: torch.Generator) -> dict[int, Tensor]:
        """A random gradient (batch, frames, hidden) for each hidden state that the error depends on directly."""
        hidden = states.hidden_states
        found = {n: weight**0.5 * _noise(hidden[n], generator) for n, weight in enumerate(self.weights) if weight}
        for position, gradient in ({} if self.head is None else self._through_head(states, generator)).items():
            found[position] = gradient + found[position] if position in found else gradient
        return found

    def backward(
        self, states: EncoderStates, generator: torch.Generator, tensors: Sequence[Tensor]
    ) -> tuple[dict[int, Tensor], Sequence[Tensor]]:
        """Sample gradients at the outputs. Returns them, and what they become at each of the `tensors`."""
        sampled = self.sample_gradients(states, generator)
        outputs = [states.hidden_states[position] for position in sampled]
        return sampled, torch.autograd.grad(outputs, tensors, list(sampled.values()), materialize_grads=True)

    @torch.enable_grad()
    def _through_head(self, states: EncoderStates, generator: torch.Generator) -> dict[int, Tensor]:
        assert self.head is not None
        leaves = [state.detach().requires_grad_() for state in (*states.hidden_states, states.last)]
        outputs = self.head(states._replace(hidden_states=tuple(leaves[:-1]), last=leaves[-1]))
        if self.head.output_kind in ("one label", "several labels"):
            outputs = outputs / TEMPERATURE
        found: dict[int, Tensor] = {}
        for _ in range(1 if self.head.is_framewise else CLIP_GRADIENTS):
            at_head = _head_gradient(self.head, outputs.detach(), generator)
            gradients = torch.autograd.grad(outputs, leaves, at_head, retain_graph=True, allow_unused=True)
            frames = states.last[..., :1]
            if self.head.is_framewise:  # an adapter gives fewer frames than it gets
                mixture = (frames.shape[1] / outputs.shape[1]) ** 0.5
            else:
                mixture = _noise(frames, generator) * frames.shape[1] / CLIP_GRADIENTS**0.5
            for position, gradient in enumerate(gradients):
                if gradient is not None:
                    found[position] = found.get(position, 0.0) + mixture * gradient
        top = len(states.hidden_states) - 1
        if (at_last := found.pop(top + 1, None)) is not None:
            if states.last is not states.hidden_states[top]:  # a pre-norm model's final norm lies between
                (at_last,) = torch.autograd.grad(states.last, states.hidden_states[top], at_last, retain_graph=True)
            found[top] = found.get(top, 0.0) + at_last
        return found


class Fisher:
    """The Fisher matrix (n, n) at one tensor, accumulated from sampled gradients (..., n).

    Args:
        evened: A row counts by its length and not by its square, at the same total. A few unsure frames would
            otherwise decide the Fisher matrix's directions, and other speech is unsure elsewhere.
    """

    def __init__(self, evened: bool = False) -> None:
        self.evened = evened
        self._moments = Moments(centred=False)
        self._sizes = list[Tensor]()

    def add(self, gradients: Tensor) -> None:
        gradients = gradients.float()
        if self.evened:
            lengths = gradients.norm(dim=-1, keepdim=True) + 1e-15
            gradients = gradients * (lengths.square().mean() / lengths.mean() / lengths).sqrt()
        self._sizes.append(gradients.square().mean())
        cap = MAX_BATCH_WEIGHT * torch.stack(self._sizes).median()
        self._moments.add(gradients * (cap / (self._sizes[-1] + 1e-30)).clamp(max=1).sqrt())

    def matrix(self) -> Tensor:
        return self._moments.covariance()


def quadratic(errors: Tensor, fisher: Tensor) -> Tensor:
    """The mean of e' F e over the rows of `errors` (..., n)."""
    return (errors @ fisher * errors).sum(-1).mean()
