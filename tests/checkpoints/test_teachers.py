"""Teachers as people have them. Nothing that one carries vanishes without a note."""

import json
import re

import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from hf_speech_compress import UserError
from hf_speech_compress.checkpoints.loading import load_teacher
from hf_speech_compress.checkpoints.speech_model import load_model
from tests.support.models import STYLES, assert_close, ctc_processor, noise, stock_model

AUDIO = noise(1, 8000)


def lora(**options):
    return peft.LoraConfig(r=2, target_modules=["q_proj", "output_dense"], init_lora_weights=False, **options)


@torch.no_grad()
def test_a_peft_model_in_memory_and_as_an_adapter_folder(teacher, tmp_path):
    base = transformers.HubertForCTC.from_pretrained(teacher, vocab_size=7)
    adapted = peft.get_peft_model(base, lora(modules_to_save=["lm_head"])).eval()
    base.lm_head.modules_to_save["default"].bias.normal_()
    adapted.save_pretrained(tmp_path, save_embedding_layers=False)
    wanted = adapted(AUDIO).logits
    for source in (adapted, tmp_path):
        loaded = load_model(source)
        assert_close(loaded.whole()(AUDIO).logits, wanted)
        assert "merged" in loaded.notes[0] and not loaded.normalize
    assert "lora_A" in str(adapted)


@torch.no_grad()
def test_an_adapter_that_was_added_to_the_model_itself():
    model = stock_model()
    model.add_adapter(lora())
    assert_close(load_model(model).whole()(AUDIO)[0], model.eval()(AUDIO)[0])


@torch.no_grad()
def test_a_model_whose_layers_were_cut():
    model = stock_model()
    model.encoder.layers = model.encoder.layers[:2]
    assert_close(load_model(model).whole()(AUDIO)[0], model(AUDIO)[0])


class HubertWithFinalProj(transformers.HubertModel):
    def __init__(self, config):
        super().__init__(config)
        self.final_proj = torch.nn.Linear(config.hidden_size, 5)
        self.post_init()


class Wav2Vec2ForSequenceClassification(transformers.Wav2Vec2PreTrainedModel):
    """Someone's emotion model, which has a stock class's name and another head."""

    def __init__(self, config):
        super().__init__(config)
        self.wav2vec2 = transformers.Wav2Vec2Model(config)
        self.classifier = torch.nn.ModuleDict({"dense": torch.nn.Linear(32, 32), "out_proj": torch.nn.Linear(32, 3)})
        self.post_init()


@pytest.mark.parametrize(
    ("model_class", "family", "part"),
    [(HubertWithFinalProj, "Hubert", "final_proj"), (Wav2Vec2ForSequenceClassification, "Wav2Vec2", "classifier")],
)
def test_a_head_of_ones_own_is_kept_in_a_file(run, tmp_path, model_class, family, part):
    model = model_class(stock_model(family).config).eval()
    model.save_pretrained(tmp_path / "teacher")
    wanted = {name: value for name, value in model.state_dict().items() if name.startswith(part)}
    for number, source in enumerate((model, tmp_path / "teacher")):
        assert_close(load_model(source).encoder(AUDIO)[0], model.base_model(AUDIO)[0])
        result = run(teacher=source, recipe="truncate", output_dir=tmp_path / str(number))
        assert_close(load_file(result.output_dir / "teacher_head.safetensors"), wanted, 0)
        assert any(part in note and "teacher_head" in note for note in result.report["notes"])


@pytest.mark.parametrize("adapter", [False, True])
@torch.no_grad()
def test_the_encoder_of_a_speech_encoder_decoder(tmp_path, adapter):
    encoder = stock_model("Wav2Vec2", add_adapter=adapter)
    shape = {"vocab_size": 9, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    decoder = transformers.BertLMHeadModel(transformers.BertConfig(**shape, is_decoder=True, add_cross_attention=True))
    whole = transformers.SpeechEncoderDecoderModel(encoder=encoder, decoder=decoder).eval()
    whole.save_pretrained(tmp_path)
    encoder.adapter, kept = None, encoder.adapter
    wanted, encoder.adapter = encoder(AUDIO)[0], kept
    for loaded in (load_model(whole), load_model(tmp_path)):
        assert_close(loaded.encoder(AUDIO)[0], wanted)
        assert any("Only the encoder" in note for note in loaded.notes)
        assert "enc_to_dec_proj.weight" in loaded.other_weights
        assert_close(loaded.whole()(AUDIO)[0], encoder(AUDIO)[0])


WAVLM_NAMES = [
    ("masked_spec_embed", "mask_emb"),
    (r"conv_layers\.(\d)\.conv", r"conv_layers.\1.0"),
    ("feature_projection.layer_norm", "layer_norm"),
    ("feature_projection.projection", "post_extract_proj"),
    ("pos_conv_embed.conv", "pos_conv.0"),
    ("parametrizations.weight.original0", "weight_g"),
    ("parametrizations.weight.original1", "weight_v"),
    (r"(encoder.layers.\d).layer_norm", r"\1.self_attn_layer_norm"),
    (r"\.attention\.", ".self_attn."),
    ("gru_rel_pos_linear", "grep_linear"),
    ("gru_rel_pos_const", "grep_a"),
    ("rel_attn_embed", "relative_attention_bias"),
    ("feed_forward.intermediate_dense", "fc1"),
    ("feed_forward.output_dense", "fc2"),
]


@pytest.mark.parametrize("style", STYLES)
def test_wavlms_own_files_are_imported(cli, tmp_path, style):
    stock, large, weights = stock_model("WavLM", style), style == "large", {}
    for name, value in stock.state_dict().items():
        name = re.sub(r"(conv_layers\.\d)\.layer_norm", r"\1.2.1" if large else r"\1.2", name)
        for ours, theirs in WAVLM_NAMES:
            name = re.sub(ours, theirs, name)
        weights[name] = value
    settings = {"encoder_layers": 3, "encoder_embed_dim": 32, "encoder_ffn_embed_dim": 96, "encoder_attention_heads": 4}
    settings |= {"conv_feature_layers": "[(12,10,5)] + [(12,3,2)] * 4 + [(12,2,2)] * 2", "max_distance": 800}
    settings |= {"conv_pos": 8, "conv_pos_groups": 2, "extractor_mode": "layer_norm" if large else "default"}
    settings |= dict.fromkeys(["layer_norm_first", "conv_bias", "normalize"], large)
    torch.save({"cfg": settings, "model": weights}, tmp_path / "WavLM.pt")
    assert cli("import", tmp_path / "WavLM.pt", "--output_dir", tmp_path / "out")[0] == 0
    assert_close(transformers.WavLMModel.from_pretrained(tmp_path / "out")(AUDIO)[0], stock(AUDIO)[0])
    assert load_model(tmp_path / "out").normalize == large


def test_mms_keeps_the_chosen_language_and_names_the_others(run, tmp_path):
    folder, vocabularies = tmp_path / "mms", {"eng": "|ABCDE", "fas": "|پچژگ"}
    ctc_processor(folder)
    for seed, (language, letters) in enumerate(reversed(vocabularies.items())):
        model = stock_model("Wav2Vec2", "large", "ForCTC", seed, adapter_attn_dim=4, vocab_size=len(letters) + 2)
        save_file({k: v.detach() for k, v in model._get_adapters().items()}, folder / f"adapter.{language}.safetensors")
    model.save_pretrained(folder)
    nested = {key: {token: n for n, token in enumerate(["<pad>", "<unk>", *own])} for key, own in vocabularies.items()}
    nested["eng"].update({"<unk>": 5, "C": 1})  # as an added token, its id would hide a Persian letter
    (folder / "vocab.json").write_text(json.dumps(nested))
    settings = json.loads((folder / "tokenizer_config.json").read_text())
    settings["added_tokens_decoder"]["5"] = settings["added_tokens_decoder"].pop("1")
    (folder / "tokenizer_config.json").write_text(json.dumps({**settings, "target_lang": "eng"}))
    persian = transformers.Wav2Vec2ForCTC.from_pretrained(folder, target_lang="fas", ignore_mismatched_sizes=True)
    assert_close(load_model(persian).whole()(AUDIO).logits, persian(AUDIO).logits)
    result = run(teacher=persian, sparsity=0.4, max_steps=0)
    assert transformers.AutoTokenizer.from_pretrained(result.output_dir).convert_ids_to_tokens(3) == "پ"
    assert "language fas only" in result.report["notes"][0] and "alone: eng." in result.report["notes"][0]
    assert "language eng only" in load_model(folder).notes[0]
    by_flag = run(teacher=folder, target_lang="fas", sparsity=0.4, max_steps=0, output_dir=tmp_path / "flag")
    assert transformers.AutoTokenizer.from_pretrained(by_flag.output_dir).decode([3, 4, 5, 6]) == "پچژگ"
    student = transformers.AutoModelForCTC.from_pretrained(by_flag.output_dir, target_lang="fas")
    student.lm_head.weight.data.zero_()
    student.load_adapter("fas")
    assert_close(student(AUDIO).logits, result.model(AUDIO).logits)
    with pytest.raises(UserError, match="Did you mean 'fas'"):
        run(teacher=folder, target_lang="fass", output_dir=tmp_path / "wrong")
    with pytest.raises(UserError, match="needs a teacher with MMS"):
        run(target_lang="fas", output_dir=tmp_path / "wrong")


def test_an_old_repository_that_names_no_classes(run, hub, tmp_path):
    """The files of facebook/wav2vec2-base-960h."""
    folder, extractor = tmp_path / "old", {"do_normalize": True, "feature_size": 1, "sampling_rate": 16_000}
    stock_model("Wav2Vec2", task="ForCTC", vocab_size=8).save_pretrained(folder)
    tokens = {"unk_token": "<unk>", "bos_token": "<s>", "eos_token": "</s>", "pad_token": "<pad>"}
    files = {
        "preprocessor_config.json": extractor,
        "feature_extractor_config.json": extractor,
        "tokenizer_config.json": {**tokens, "do_lower_case": False, "return_attention_mask": False},
        "special_tokens_map.json": tokens,
        "vocab.json": {token: n for n, token in enumerate(["<pad>", "<s>", "</s>", "<unk>", *"|ABC"])},
    }
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content))
    hub.add("tester/old", folder)
    out = run(teacher="tester/old", sparsity=0.4, max_steps=0).output_dir
    assert transformers.AutoFeatureExtractor.from_pretrained(out).do_normalize
    assert transformers.AutoProcessor.from_pretrained(out).decode([5, 4, 6]) == "A B"
    assert set(transformers.pipeline("automatic-speech-recognition", str(out))(AUDIO[0].numpy())) == {"text"}


def test_what_is_no_teacher_gets_one_message():
    quantised = stock_model()
    quantised.feature_projection.projection.weight.requires_grad_(False).data = torch.zeros(32, 12, dtype=torch.int8)
    for source in (3, torch.nn.Linear(1, 1), torch.nn.ModuleList([stock_model(), stock_model()]), quantised):
        with pytest.raises(UserError):
            load_model(source)


@pytest.mark.parametrize("kind", ["wav2vec2-conformer", "wav2vec2-bert"])
def test_conformers_are_refused(tmp_path, kind):
    (tmp_path / "config.json").write_text(json.dumps({"model_type": kind}))
    with pytest.raises(UserError, match="Conformer layers"):
        load_model(tmp_path)


@pytest.mark.parametrize(("family", "task"), [("Wav2Vec2", "ForCTC"), ("WavLM", "Model"), ("Data2VecAudio", "ForCTC")])
def test_a_down_sampling_adapter_is_kept(run, tmp_path, family, task):
    adapter = {"add_adapter": True, "num_adapter_layers": 2, "output_hidden_size": 24, "vocab_size": 8}
    teacher, audio = stock_model(family, task=task, **adapter), noise(2, 16_000)
    teacher.save_pretrained(tmp_path / "teacher")
    assert_close(load_model(tmp_path / "teacher").whole()(audio)[0], teacher(audio)[0])
    student = run(teacher=tmp_path / "teacher", sparsity=0.5).model
    assert student(audio)[0].shape == teacher(audio)[0].shape and not list(tmp_path.rglob("teacher_head*"))
    batch = student(audio, attention_mask=(torch.arange(16_000) < torch.tensor([[16_000], [8400]])).long())[0]
    alone = student(audio[1:, :8400])[0][0]
    assert_close(batch[1, : len(alone)], alone)


@pytest.mark.parametrize("recipe", ["dphubert", "dicehubert", "distilhubert", "lighthubert"])
def test_the_papers_recipes_take_data2vec(run, recipe):
    model = run(teacher=stock_model("Data2VecAudio", num_hidden_layers=4), recipe=recipe).model
    assert isinstance(model, transformers.Data2VecAudioModel) and model(AUDIO)[0].isfinite().all()


def test_a_teacher_is_compared_without_tf32_and_the_users_setting_still_works():
    def when_tf32_is_off():
        with torch.backends.flags(fp32_precision="ieee"):  # what --tf32 false sets
            return torch.backends.cudnn.conv.fp32_precision

    before, model, seen = when_tf32_is_off(), stock_model(), []
    model.feature_extractor.register_forward_hook(lambda *_: seen.append(torch.backends.cudnn.enabled))
    load_teacher(model)
    assert set(seen) == {False} and torch.backends.cudnn.enabled
    assert when_tf32_is_off() == before
