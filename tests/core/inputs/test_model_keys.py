"""No key of a model is accepted and then ignored. A new key needs a value in VALUES."""

import shutil

import pytest

from dsprt.errors import InputError
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import ModelSpec, load
from support import cli

VALUES = {"weight": 0.5, "change": "any", "ar": [0.5], "wander": 0.1, "cap": 2.0, "learn": 2000}
TESTED_APART = ("family", "h0", "h1", "limits", "learned")
KEYS = [key for key in ModelSpec.__struct_fields__ if key not in TESTED_APART]
MODELS = {
    "built in": {"family": "gaussian"},
    "any change": {"family": "laplace", "change": "any"},
    "learned": {"family": "learned", "learn": 1000},
    "plug-in": {"family": "mine:Drift", "h1": {"mean": 1.0}},
}


def model_of(table):
    """As a text, since a learned model equals only itself."""
    test = {"scheme": "sd", "rule": "cusum"}
    return repr(prepare(load({"trials": 0, "test": test, "model": table})).models[0])


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("key", KEYS)
def test_a_key_changes_the_model_or_is_refused_by_name(key, kind):
    shutil.copy(cli.ROOT / "tests/support/plugins.py", "mine.py")
    table = MODELS[kind]
    plain = model_of(table)
    assert model_of(table) == plain
    refusal = ""
    try:
        is_changed = model_of(table | {key: VALUES[key]}) != plain
    except InputError as error:
        is_changed, refusal = False, str(error)
    assert is_changed or f"model.{key}" in refusal or table.get(key) == VALUES[key]


@pytest.mark.parametrize("key", KEYS)
def test_two_models_that_differ_in_a_key_say_so(key):
    [difference] = ModelSpec(**{key: VALUES[key]}).differences(ModelSpec())
    assert difference.startswith(f"model.{key} = {VALUES[key]}, not ")
