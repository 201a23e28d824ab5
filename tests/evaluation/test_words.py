"""Words are compared in the teacher's own alphabet."""

import json
import string
import unicodedata

import numpy as np
import pytest
import tokenizers
import torch
import transformers

from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.evaluation.transcripts import Transcripts
from hf_speech_compress.report.verdicts import quality_sentence
from hf_speech_compress.transcription.in_pytorch import vocabulary_in
from hf_speech_compress.transcription.vocabularies import vocabulary_of
from hf_speech_compress.transcription.words import join_words, read_tokens, text_of
from tests.support.models import stock_model
from tests.support.scripted import words_quality

LOWER, UPPER = string.ascii_lowercase, string.ascii_uppercase
DOTLESS = "\u0131"
TURKISH = [f"s{DOTLESS}n{DOTLESS}r aç{DOTLESS}k", f"k{DOTLESS}r s{DOTLESS}k", "izmir iyi"]


def test_a_student_that_dots_the_turkish_i_loses_those_words():
    references = [f"{TURKISH[0].capitalize()}.", f"{TURKISH[1].capitalize()}.", "İzmir iyi."]
    students = [text.replace(DOTLESS, "i") for text in TURKISH]
    found = words_quality(f"{LOWER}ç{DOTLESS}", TURKISH, students, references)
    assert (found["teacher"], found["loss"]) == (0, 66.67)
    assert words_quality(f"{LOWER}ç{DOTLESS}", TURKISH, students)["loss"] == 66.67


@pytest.mark.parametrize(
    ("letters", "teacher", "student", "reference"),
    [
        (LOWER + "ß", "die maße", "die masse", "Die Maße!"),
        (LOWER + UPPER, "in Essen", "in essen", "in Essen."),
        (LOWER + "-", "to re-sign", "to resign", "To re-sign"),
        (LOWER + "'", "oh we're", "oh were", "“Oh, we\u2019re”"),
        (LOWER + "²2", "a m²", "a m2", "A m²"),
        ("οδςσ", "ο οδος", "ο οδοσ", "Ο ΟΔΟΣ"),  # noqa: RUF001
        (UPPER + "İ", "İYİ KIR", "İYİ KİR", f"iyi k{DOTLESS}r"),
        (LOWER + DOTLESS, "ich bin", "ich ben", "Ich bin"),
        (LOWER + "é", "un café", "un cafe", unicodedata.normalize("NFD", "Un café")),
        (LOWER, "a boat", "a bo?at", "A boat"),
        ("你好", "你好", "你你", "你\uff0c好。"),
    ],
)
def test_what_the_alphabet_tells_apart_is_never_made_equal(letters, teacher, student, reference):
    found = words_quality(letters, [teacher], [student], [reference])
    assert (found["teacher"], found["loss"]) == (0, 50) and "errors" in found["measure"]
    assert words_quality(letters, [teacher], [student])["loss"] == 50


def test_a_teachers_own_punctuation_is_no_word_error_and_still_differs():
    assert words_quality(LOWER + ",.", ["yes , go."], ["yes go"], ["Yes; go"])["student"] == 0
    assert words_quality(LOWER + ",.", ["yes , we go on."], ["yes we go on"])["disagreement"]["percent"] == 50


def test_tags_are_not_words():
    references = ["the red <unk> boat [noise] sank", "we saw it <COMMA> go <PERIOD>"]
    teachers, students = ["the red boat sank", "we saw it go"], ["the red a boat a sank", "we saw it a go a"]
    found = words_quality(LOWER, teachers, students, references)
    assert (found["teacher"], found["loss"]) == (0, 50)


@pytest.mark.parametrize(
    "reference",
    ["we {breath} go", "(Laughter) We — go…", "¿We go? ♪", "++um++ 'we' go", "we (go)", "we[door slams]go", "we-go"],
)
def test_nor_is_any_other_kind_of_tag_or_mark(reference):
    found = words_quality(LOWER + "'", ["we go"], ["we no"], [reference])
    assert (found["teacher"], found["loss"]) == (0, 50)


@pytest.mark.parametrize("unspellable", ["in 1984", "it costs $", "a café", "да"])
def test_what_the_teacher_cannot_spell_is_left_out_and_counted(unspellable):
    said = ["one two", "in nineteen", "go on"]
    found = words_quality(LOWER, said, ["one too", "x", "go on"], ["One two", unspellable, "Go on"])
    assert (found["teacher"], found["loss"], found["clips"], found["left_out"]) == (0, 25, 2, 1)
    assert "1 more clips were left out" in quality_sentence(found)


@pytest.mark.parametrize("empty", ["", "[music]", "..."])
def test_words_on_an_empty_reference_are_insertions(empty):
    found = words_quality(LOWER, ["a b c d", ""], ["a b c d", "x y z"], ["a b c d", empty])
    assert (found["teacher"], found["loss"], found["clips"]) == (0, 75, 2)


def test_labels_that_the_teacher_cannot_match_are_not_used():
    found = words_quality(LOWER, ["a b c d"], ["a b x y"], ["e f g h"])
    assert found["estimated"] and found["loss"] == 50
    assert "the teacher itself scores 100% on them" in quality_sentence(found)


def word_piece():
    vocabulary = {
        token: n for n, token in enumerate(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "play", "##ing", "the", "game"])
    }
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordPiece(vocabulary, unk_token="[UNK]"))
    tokenizer.decoder = tokenizers.decoders.WordPiece()
    special = {"pad_token": "[PAD]", "unk_token": "[UNK]", "cls_token": "[CLS]", "sep_token": "[SEP]"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, **special), [2, 4, 5, 6, 7, 3]


def byte_level():
    bytes_only = tokenizers.ByteLevelBPETokenizer()
    bytes_only.train_from_iterator(["a cat"], vocab_size=260, min_frequency=1, special_tokens=["<pad>"])
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=bytes_only._tokenizer, pad_token="<pad>")
    return tokenizer, tokenizer.encode("a café 你好")


def greek(folder):
    letters = ["<pad>", "<unk>", "|", *"ΟΔΣ"]
    (folder / "vocab.json").write_text(json.dumps({token: number for number, token in enumerate(letters)}))
    return transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"), do_lower_case=True), [5, 3, 2, 3, 4, 3, 5]


@pytest.mark.parametrize("kind", ["word piece", "byte level", "greek"])
def test_text_follows_the_tokenizers_own_rules(kind, tmp_path):
    tokenizer, path = {"word piece": word_piece, "byte level": byte_level}.get(kind, lambda: greek(tmp_path))()
    vocabulary = vocabulary_of(tokenizer, len(tokenizer), 0)
    logits = np.eye(len(tokenizer))[[frame for token in path for frame in (token, 0)]]
    found = text_of(join_words(read_tokens(logits, vocabulary), vocabulary))
    assert found == tokenizer.decode(path, skip_special_tokens=True) and " " in found
    tokenizer.save_pretrained(tmp_path / "saved")
    files = {file.name: file.read_bytes() for file in (tmp_path / "saved").iterdir()}
    assert Transcripts(files, 0).decide(torch.from_numpy(logits)).text == found


@pytest.mark.parametrize("declared", [0, 1])
def test_the_blank_is_the_token_that_the_teacher_uses_as_one(tmp_path, declared):
    tokens = ["<s>", "<pad>", "</s>", "<unk>", "|", "w", "e"]
    (tmp_path / "vocab.json").write_text(json.dumps({token: number for number, token in enumerate(tokens)}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer(str(tmp_path / "vocab.json"))
    transformers.Wav2Vec2Processor(transformers.Wav2Vec2FeatureExtractor(), tokenizer).save_pretrained(tmp_path)
    teacher = stock_model("Wav2Vec2", task="ForCTC", vocab_size=7, pad_token_id=declared)
    teacher.lm_head.bias.data[0] += 20
    teacher.save_pretrained(tmp_path)
    model, path = load_model(tmp_path), [5, 0, 6, 0, 6]
    model.save(student := tmp_path / "student")
    assert transformers.AutoProcessor.from_pretrained(student).decode(path) == "wee"
    assert transformers.AutoConfig.from_pretrained(student).pad_token_id == 0
    assert vocabulary_in(model).tokens[:2] == ["<blk>", "<pad>"]
    assert Transcripts(model.processor_files, model.head.config.pad_token_id).decide(torch.eye(7)[path]).text == "wee"
