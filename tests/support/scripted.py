"""Models that give the outputs that a test wrote for them. A clip's middle sample is its number."""

import json
import tempfile
from pathlib import Path
from types import SimpleNamespace

import torch
import transformers

from hf_speech_compress.data.held_out import Clip
from hf_speech_compress.evaluation.quality import Evaluator


def clips_with(labels, seconds=1.0):
    return [Clip.of(torch.full((1, int(seconds * 16_000)), float(n)), own, n) for n, own in enumerate(labels)]


def scripted(outputs, task, files=None, **config):
    head = SimpleNamespace(task=task, config=SimpleNamespace(**config), output_kind="one label", is_framewise=False)
    shape = SimpleNamespace(conv_kernel=[400], conv_stride=[320], front_end="conv")

    def head_outputs(audio):
        number = round(float(audio[0, audio.shape[1] // 2 :].mean()))
        return outputs[number][None]

    return SimpleNamespace(head=head, config=shape, states=[0], processor_files=files or {}, head_outputs=head_outputs)


def recogniser(letters, texts):
    """`?` in a text is the unknown token."""
    vocabulary = {token: number for number, token in enumerate(["<pad>", "<unk>", "|", *dict.fromkeys(letters)])}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "vocab.json").write_text(json.dumps(vocabulary))
        transformers.Wav2Vec2CTCTokenizer(f"{folder}/vocab.json", bos_token=None, eos_token=None).save_pretrained(
            folder
        )
        files = {file.name: file.read_bytes() for file in Path(folder).iterdir()}
    paths = [[0, *(n for own in text.replace(" ", "|") for n in (vocabulary.get(own, 1), 0))] for text in texts]
    return scripted([torch.eye(len(vocabulary))[path] for path in paths], "ForCTC", files, pad_token_id=0)


def words_quality(letters, teachers, students, references=None, seconds=1.0):
    labels = [{"text": text} for text in references] if references else [{}] * len(teachers)
    evaluator = Evaluator(recogniser(letters, teachers), clips_with(labels, seconds))
    return evaluator.assess(recogniser(letters, students)).quality()


def classifier(names, choices):
    outputs = torch.eye(len(names))[[names.index(choice) for choice in choices]]
    return scripted(outputs, "ForSequenceClassification", id2label=dict(enumerate(names)))
