import pytest

from hf_speech_compress import Budget
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.pruning.methods.one_shot.descent import Descent
from hf_speech_compress.pruning.reshape.shape import SearchSpace
from tests.support.models import stock_model


@pytest.mark.parametrize(("with_rank", "takes_rank"), [(0.3, True), (0.7, False)])
def test_low_rank_maps_must_clearly_beat_whole_ones_in_a_narrow_stream(with_rank, takes_rank):
    def predict(shape):
        if shape.rank:  # far better than the teacher's shape, and no better for a narrower stream
            return with_rank
        return 1.0 if shape.width is None else 0.5

    config = to_compact(stock_model()).config
    descent = Descent(predict, config, Budget.from_macs(config, 1), SearchSpace(("rank", "width"), ()))
    assert bool(descent.best().rank) == takes_rank


def test_a_wide_stream_takes_low_rank_maps_for_any_gain():
    config = to_compact(stock_model(hidden_size=512)).config
    errors = {None: 1.0, True: 0.9}
    descent = Descent(lambda shape: errors[shape.rank], config, Budget.from_macs(config, 1), SearchSpace(("rank",), ()))
    assert descent.best().rank
