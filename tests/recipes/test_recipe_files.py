import pytest

from hf_speech_compress import UserError
from hf_speech_compress.pipeline.recipe import load_recipe
from hf_speech_compress.recipes.catalog import packaged

TEXT = packaged()["dphubert"].read_text()


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n  ", "\n\t").encode(),
        TEXT.replace("  ", "\xa0\xa0").encode(),
        TEXT.replace("2.0e-4", "2e-4").replace("learning_rate", "Learning-Rate").encode(),
    ],
    ids=["mark", "utf-16", "tabs", "pasted", "spelling"],
)
def test_a_recipe_as_editors_save_it(tmp_path, content):
    (tmp_path / "mine.yaml").write_bytes(content)
    assert load_recipe(tmp_path / "mine.yaml") == load_recipe("dphubert")


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("warmup: 0.3", "warmpu: 0.3"), r"stage 1 \(train\).*Did you mean 'warmup'"),
        (TEXT.replace("name: layerwise", "name: layrwise"), "Did you mean 'layerwise'"),
        (TEXT.replace("- train", "- trian", 1), "Did you mean 'train'"),
        (TEXT.replace("steps: 50000", "steps: many"), "expected a whole number"),
        (TEXT.replace("l1: 1", "l1: .nan"), "expected a number"),
        (TEXT.replace("format: 1", "format: 2"), "Upgrade"),
        (TEXT + "name: again\n", "given twice"),
        ("stages: [unclosed", "line 1"),
        ("stages: !!python/object/apply:print [hello]", "not valid YAML"),
        ("stages: " + "[" * 3000, "nested deeper"),
        ("stages: &loop [*loop]", "more values"),
        (LAUGHS, "more values"),
        ("#" * 300_000, "larger than the limit"),
        ("", "expected `name: value`"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_recipes_name_the_cause(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(UserError, match=message):
        load_recipe(tmp_path / "bad.yaml")


def test_dphuberts_defaults_are_the_papers():
    recipe = load_recipe("dphubert")
    found = [(stage.steps, stage.steps * stage.warmup, stage.learning_rate) for stage in recipe.stages]
    gates = recipe.stages[0].gates
    assert found == [(50_000, 15_000, 2e-4), (25_000, 5000, 1e-4)]
    assert (gates.learning_rate, gates.ramp * 50_000, recipe.seconds_per_step) == (2e-2, 5000, 640)


def test_a_tab_among_spaces_is_named(tmp_path):
    (tmp_path / "r.yaml").write_text("stages:\n  - train:\n\tsteps: 2\n      whiten: true\n")
    with pytest.raises(UserError, match="Line 3 is indented with a tab"):
        load_recipe(tmp_path / "r.yaml")
