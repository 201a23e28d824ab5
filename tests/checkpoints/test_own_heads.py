"""Models in memory with a head or a `forward` of their own."""

import onnxruntime
import pytest
import torch
import transformers

from hf_speech_compress import UserError, swap_encoder
from hf_speech_compress.checkpoints.loading import load_teacher
from tests.support.models import assert_close, noise, size, stock_model

AUDIO = noise(2, 9000)


class PoolsByMaximum(transformers.Wav2Vec2ForSequenceClassification):
    def forward(self, input_values, attention_mask=None):
        pooled = self.projector(self.wav2vec2(input_values, attention_mask)[0]).amax(1)
        return transformers.modeling_outputs.SequenceClassifierOutput(logits=self.classifier(pooled))


class Rater(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.ssl, self.score = stock_model("WavLM"), torch.nn.Linear(32, 1)

    def forward(self, wave):
        pooled = self.ssl(wave, output_hidden_states=True).hidden_states[2].mean(1)
        return pooled, self.score(pooled).squeeze(-1)


class Projected(transformers.HubertModel):
    def __init__(self, config):
        super().__init__(config)
        self.final_proj = torch.nn.Linear(32, 5)
        self.post_init()

    def forward(self, input_values):
        return {"units": self.final_proj(super().forward(input_values).last_hidden_state)}


class HearsTheLevel(Rater):
    def forward(self, wave):
        return super().forward(wave)[1] + wave.std(1)


def by_maximum():
    stock = stock_model("Wav2Vec2", task="ForSequenceClassification", num_labels=3)
    stock.__class__ = PoolsByMaximum
    return stock


def projected():
    model = Projected(stock_model().config).eval()
    model.load_state_dict(stock_model().state_dict(), strict=False)
    return model


CASES = {"logits": by_maximum, "output_1": lambda: Rater().eval(), "units": projected}


def main_output(model, name):
    found = model(AUDIO)
    return found[1] if isinstance(found, tuple) else found[name]


@pytest.mark.parametrize("name", CASES)
def test_its_outputs_guide_the_work_and_it_comes_back_whole(run, name):
    teacher = CASES[name]()
    before, loaded = main_output(teacher, name), load_teacher(teacher)
    assert_close(loaded.head(loaded.encoder.encode(AUDIO)).flatten(), before.flatten())
    result = run(teacher=teacher, sparsity=0.5, runtime="onnx" if name == "output_1" else None)
    student = result.model
    assert isinstance(student, type(teacher)) and size(student) < 0.6 * size(teacher)
    assert "loss_task" in result.report["stages"][-1]["curve"][0] and "own code guides" in result.report["notes"][0]
    assert_close(main_output(teacher, name), before, 0)
    assert_close(main_output(swap_encoder(teacher, result.output_dir), name), main_output(student, name), 0)
    if "export" in result.report:
        session = onnxruntime.InferenceSession(result.output_dir / "export/model.onnx")
        (exported,) = session.run([name], {"input_values": AUDIO.numpy()})
        assert_close(torch.from_numpy(exported), main_output(student, name))
    assert "AutoModel.from_pretrained" in (result.output_dir / "README.md").read_text()


def test_a_head_that_cannot_be_followed_is_named_at_the_start_and_still_comes_back(run, capsys):
    result = run(teacher=HearsTheLevel().eval(), sparsity=0.5, max_steps=0)
    assert "more than the encoder's outputs" in capsys.readouterr().err.partition("Stage 1")[0]
    assert result.report["quality"]["basis"] == "shift" and result.model(AUDIO).shape == (2,)


def test_an_encoder_that_computes_something_else_is_refused():
    model = stock_model().train()
    model.encoder.layers[1].feed_forward.register_forward_hook(lambda module, inputs, output: 2 * output)
    with pytest.raises(UserError, match="computes something else"):
        load_teacher(model)
    assert model.encoder.layers[0].training


def test_a_folder_that_another_class_wrote_draws_a_note(tmp_path):
    model = stock_model(task="ForSequenceClassification")
    model.__class__ = type("MyHubertForSequenceClassification", (type(model),), {"__module__": __name__})
    model.save_pretrained(tmp_path)
    assert any("MyHubertForSequenceClassification" in note for note in load_teacher(tmp_path).notes)


def test_weights_that_no_longer_fit_are_named(run):
    assert "DO NOT FIT" in " ".join(run(teacher=projected(), recipe="dicehubert").report["notes"])
