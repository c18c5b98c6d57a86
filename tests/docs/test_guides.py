"""The examples of the README and of the guides run, and print what their pages say."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest
from PIL import Image

from pp_bess_mpc.study.schema.study import ControllerFile, StudySpec
from pp_bess_mpc.study.schema.validation import validate

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = sorted([*DOCS.glob("start/*.md"), *DOCS.glob("guides/*.md")])
BLOCK = re.compile(r"^```(?P<language>\S*)[^\n]*\n(?P<code>.*?)^```$(?:\s*^```text\n(?P<shown>.*?)^```$)?", re.S | re.M)
NUMBER = r"-?\d+(?:,\d{3})*\.\d+|-?\d+(?:,\d{3})+"

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")


def assert_prints(printed, shown):
    """Word for word, but decimals and thousands may differ by the solver's tolerance."""
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split(), printed
    ours, theirs = ([float(one.replace(",", "")) for one in re.findall(NUMBER, text)] for text in (printed, shown))
    assert ours == pytest.approx(theirs, rel=2e-3), printed


def assert_fits_the_schema(code, origin):
    document = tomllib.loads(code)
    model = ControllerFile if document.keys() == {"format", "controller"} else StudySpec
    validate(model, document, origin, find=Path)


def assert_begins_with_an_example(text):
    """It stands under the title or under the first heading."""
    outline = BLOCK.sub(lambda block: f"<{block['language']}>", text)
    opening = "".join(re.split(r"^#+ ", outline, flags=re.M)[:3])
    assert re.search("<(python|toml|sh)>", opening)


def assert_the_bills_are_the_tariffs_times_each_customers_own_balance(names):
    site, building = names["result"], names["building"]
    site_mw = names["load_mw"] - names["pv_mw"] + site.steps.curtailed_mw + site.p_mw[0]
    tenant_mw = names["demand"]["tenant"] + building.p_mw[0]
    for bill, import_mw in ((site.bill, site_mw), (building.bill.query("meter == 'line 1 to'"), tenant_mw)):
        bought = (import_mw.clip(lower=0) * names["buy"]).sum()
        sold = -60 * import_mw.clip(upper=0).sum()
        assert bill.cost.sum() == pytest.approx(bought - sold + 15_000 * import_mw.max(), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.stem}")
def test_a_page_runs_and_prints_its_text(page, tmp_path, monkeypatch, capsys):
    text, names = page.read_text("utf-8"), {"__name__": "guide"}
    if page.parent.name == "guides" and page.stem != "index":
        assert_begins_with_an_example(text)
    monkeypatch.chdir(tmp_path)
    for block in BLOCK.finditer(text):
        if block["language"] == "toml" and block["code"].startswith("format ="):
            assert_fits_the_schema(block["code"], page.name)
            if not Path("study.toml").exists():  # The page's first study is there for its Python to run.
                Path("study.toml").write_text(block["code"], "utf-8")
        if block["language"] == "python":
            lines_above = "\n" * text.count("\n", 0, block.start("code"))  # so that an error names the page's line
            exec(compile(lines_above + block["code"], page, "exec"), names)
            printed = capsys.readouterr().out
            if block["shown"] is not None:
                assert_prints(printed, block["shown"])
    if page.stem == "bills":
        assert_the_bills_are_the_tariffs_times_each_customers_own_balance(names)


@pytest.mark.slow
def test_the_readme_prints_its_text_and_makes_its_picture(tmp_path, capsys):
    runpy.run_path(str(DOCS / "result_picture.py"))["main"](tmp_path / "result.png")
    (example,) = (one for one in BLOCK.finditer((ROOT / "README.md").read_text("utf-8")) if one["language"] == "python")
    assert_prints(capsys.readouterr().out, example["shown"])
    with Image.open(tmp_path / "result.png") as made, Image.open(DOCS / "result.png") as shown:
        assert made.size == shown.size
