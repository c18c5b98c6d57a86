"""The README's example and the recipes print what their pages say."""

import re
import runpy
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]
SITE, *RECIPES = (ROOT / "docs" / "recipes.md").read_text("utf-8").split("\n## ")
NUMBER = r"-?\d+\.\d+"


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1]


def assert_prints(printed, page):
    """Word for word, but decimals may differ by the solver's tolerance."""
    expected = block(page, "text")
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", expected).split()
    ours, theirs = ([float(number) for number in re.findall(NUMBER, text)] for text in (printed, expected))
    assert ours == pytest.approx(theirs, rel=2e-3)


def test_the_readme_prints_its_text_and_makes_its_picture(tmp_path, capsys):
    runpy.run_path(str(ROOT / "docs" / "result_picture.py"))["main"](tmp_path / "result.png")
    assert_prints(capsys.readouterr().out, (ROOT / "README.md").read_text("utf-8"))
    with Image.open(tmp_path / "result.png") as made, Image.open(ROOT / "docs" / "result.png") as shown:
        assert made.size == shown.size


@pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.splitlines()[0])
def test_a_recipe_prints_its_text(recipe, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(block(SITE, "python") + block(recipe, "python"), {"__name__": "recipe"})
    assert_prints(capsys.readouterr().out, recipe)


def run_recipe(title):
    (recipe,) = (recipe for recipe in RECIPES if recipe.startswith(title))
    names = {"__name__": "recipe"}
    exec(block(SITE, "python") + block(recipe, "python"), names)
    return names


@pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
def test_the_bill_is_the_tariff_times_the_sites_own_balance():
    names = run_recipe("Work out a site's bill")
    result = names["mpc"].result
    import_mw = result.steps.load_mw - result.steps.generation_mw + result.steps.battery_mw
    bought = (import_mw.clip(lower=0) * names["buy"][import_mw.index]).sum()
    sold = -60 * import_mw.clip(upper=0).sum()
    assert result.bill.cost.sum() == pytest.approx(bought - sold + 15_000 * import_mw.max(), rel=1e-5)
