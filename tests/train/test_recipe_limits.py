import pytest

from sleeprt import InputError
from sleeprt_train.recipe import load_recipe


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a." * 30_000 + "a=1", "30,001 deep"),
        ("model.width=" + "[" * 5000 + "]" * 5000, "5,000 deep"),
        ("training.learning_rate=" + "9" * 400, "expected a value like 0.001"),
    ],
    ids=["dotted", "nested", "huge"],
)
def test_a_recipe_and_a_change_have_the_same_limits(line, message, tmp_path):
    (tmp_path / "mine.toml").write_text(f'extends = "eeg_crnn"\n{line}')
    for given in [(str(tmp_path / "mine.toml"),), ("eeg_crnn", [line])]:
        with pytest.raises(InputError, match=message):
            load_recipe(*given)
