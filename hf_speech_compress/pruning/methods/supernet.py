"""One network that holds many: Wang et al., "LightHuBERT", 2022. A subnet uses each weight's leading part."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...checkpoints.families import assemble, compact_config, skeleton
from ...errors import UserError
from ...modeling.compact_backbone import CompactBackbone, EncoderStates
from ...modeling.configuration_compact import CompactConfig
from ...numerics.moments import regress
from ...options import Count, Share, require, resolve
from ..budget.budget import Budget
from ..budget.cost import Cost
from ..groups import widths
from ..reshape.width import source_name

DRAWS_PER_CANDIDATE = 40


class Subnet(NamedTuple):
    width: int
    layers: tuple[int, ...]  # of the supernet
    heads: tuple[int, ...]
    ffn: tuple[int, ...]

    def config(self, supernet: CompactConfig) -> CompactConfig:
        changes: dict[str, object] = (
            {"output_hidden_size": self.width} if hasattr(supernet, "output_hidden_size") else {}
        )
        return compact_config(
            supernet,
            hidden_size=self.width,
            head_size=supernet.head_width,
            num_hidden_layers=len(self.layers),
            kept_heads=[list(range(count)) for count in self.heads],
            intermediate_sizes=list(self.ffn),
            **changes,
        )

    def skeleton_and_weights(self, supernet: CompactBackbone) -> tuple[CompactBackbone, dict[str, Tensor]]:
        """A model without weights of its own, and views of the supernet's that fit it."""
        model = skeleton(self.config(supernet.config))
        whole = supernet.state_dict(keep_vars=True)
        weights = {}
        for name, empty in model.state_dict().items():
            weights[name] = whole[source_name(name, self.layers)][tuple(slice(size) for size in empty.shape)]
        return model.train(supernet.training), weights

    def extracted(self, supernet: CompactBackbone) -> CompactBackbone:
        model, weights = self.skeleton_and_weights(supernet)
        return assemble(type(model), model.config, weights)


@dataclass
class Space:
    """The sizes that subnets choose from. The defaults are the paper's small space, for a Base supernet."""

    widths: list[Count] = field(default_factory=lambda: [Share("1/3"), Share("1/2"), Share("2/3")])
    heads: list[Count] = field(default_factory=lambda: [Share("1/3"), Share("1/2"), Share("2/3")])
    ffn_ratios: list[float] = field(default_factory=lambda: [3.0, 3.5, 4.0])
    depths: list[Count] = field(default_factory=lambda: [Share("10/12"), Share("11/12"), Share("12/12")])

    def __post_init__(self) -> None:
        require(all(vars(self).values()), "widths, heads, ffn_ratios and depths need a value each.")

    def subnet(self, config: CompactConfig, pick: Callable[[Sequence[float]], float]) -> Subnet:
        """The width and the depth are picked once, and heads and the FFN's ratio for each layer."""
        require(
            config.head_size is not None and not config.has_read_outs, "A supernet needs `student: {supernet: true}`."
        )
        whole = config.num_hidden_layers
        groups = config.num_conv_pos_embedding_groups
        width = min(
            config.hidden_size, groups * math.ceil(pick([resolve(n, config.hidden_size) for n in self.widths]) / groups)
        )
        depth = max(1, min(whole, int(pick([resolve(n, whole) for n in self.depths]))))
        # The last layer goes first, then the one at two thirds of the depth, then those below the last.
        going = list(dict.fromkeys([whole - 1, max(1, resolve("2/3", whole) - 1), *range(whole - 1, 0, -1)]))
        layers = tuple(layer for layer in range(whole) if layer not in going[: whole - depth])
        counts = [max(1, resolve(n, config.num_attention_heads)) for n in self.heads]
        heads = tuple(min(len(config.kept_heads[layer]), int(pick(counts))) for layer in layers)
        ffn = tuple(min(config.intermediate_sizes[layer], round(width * pick(self.ffn_ratios))) for layer in layers)
        return Subnet(max(groups, width), layers, heads, ffn)

    def draw(self, config: CompactConfig) -> Subnet:
        return self.subnet(config, lambda values: values[int(torch.randint(len(values), ()))])

    def require_reachable(self, config: CompactConfig, budget: Budget) -> None:
        require(budget.unit != "latency", "--speedup needs a recipe that prunes. Give this one --params or --macs.")
        smallest = self.subnet(config, min).config(config)
        if (least := budget.cost(smallest)(widths(smallest))) > budget.limit:
            raise UserError(
                f"The budget of {budget.words(budget.limit)} is below every subnet's. "
                f"The smallest reachable model has {budget.words(least)}."
            )


class _Encoding(nn.Module):
    def __init__(self, model: CompactBackbone) -> None:
        super().__init__()
        self.model = model

    def forward(self, audio: Tensor, mask: Tensor | None) -> EncoderStates:
        return self.model.encode(audio, mask_time_indices=mask)


def encode_by_subnet(supernet: CompactBackbone, subnet: Subnet, audio: Tensor, mask: Tensor | None) -> EncoderStates:
    """Gradients reach the supernet's weights."""
    model, weights = subnet.skeleton_and_weights(supernet)
    named = {f"model.{name}": value for name, value in weights.items()}
    return torch.func.functional_call(_Encoding(model), named, (audio, mask), tie_weights=False)


def _candidates(config: CompactConfig, space: Space, budget: Budget, count: int) -> list[Subnet]:
    """The largest that fit, among random draws and the two ends of the space."""
    drawn = [space.draw(config) for _ in range(count * DRAWS_PER_CANDIDATE)]
    tables: dict[tuple[int, int], Cost] = {}
    costs = {}
    for subnet in dict.fromkeys([space.subnet(config, min), space.subnet(config, max), *drawn]):
        key = (subnet.width, len(subnet.layers))
        if key not in tables:
            tables[key] = budget.cost(subnet.config(config))
        costs[subnet] = tables[key](torch.tensor([*config.conv_dim, *subnet.heads, *subnet.ffn]).numpy())
    return sorted((subnet for subnet in costs if costs[subnet] <= budget.limit), key=lambda each: -costs[each])[:count]


@torch.no_grad()
def search(
    supernet: CompactBackbone,
    teacher: CompactBackbone,
    space: Space,
    budget: Budget,
    count: int,
    batches: Iterable[Tensor],
) -> CompactBackbone:
    """The subnet from whose last state a linear projection best gives the mean of the teacher's upper hidden states."""
    audio = list(batches)
    first = math.ceil(teacher.config.num_hidden_layers / 3)
    targets = [torch.stack(teacher.encode(batch).hidden_states[first:]) for batch in audio]
    targets = [F.layer_norm(states, states.shape[-1:]).mean(0) for states in targets]
    extracted = [supernet.feature_extractor(batch) for batch in audio]

    def error(subnet: Subnet) -> float:
        model = subnet.extracted(supernet)
        pairs = [
            (model.encode(batch, extracted=frames).last, wanted)
            for batch, frames, wanted in zip(audio, extracted, targets)
        ]
        guess = regress(pairs[1:] or pairs, 1e-2)
        return float(F.mse_loss(F.linear(pairs[0][0], *guess), pairs[0][1]))

    return min(_candidates(supernet.config, space, budget, count), key=error).extracted(supernet)
