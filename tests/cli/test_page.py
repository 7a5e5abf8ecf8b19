import html.parser
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import jaxblock as jb
from tests.cli.conftest import TERMS

MARKUP = '<script>document.title="run"</script><img src=x onerror=alert(1)>'


class Parsed(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture
def page(run, trial):
    trial["gen"] = trial["gen"].replace("Ada", MARKUP)
    sites = [trial.assign(site="North"), trial.assign(site="</td><b>South", height=1)]
    pd.concat(sites).to_csv("series.csv", index=False)
    done = run(
        f'fit series.csv "{TERMS}" --response yield height --split site --means gen --letters --details -o report.html'
    )
    assert done.status == 3 and "South, height: The response 'height' is constant" in done.err
    return Path("report.html")


def assert_is_whole_and_text(found):
    assert not {"script", "img", "link", "b"} & set(found.tags) and found.texts.count(MARKUP) == 5
    assert all(value.startswith("#") for name, value in found.attributes if name in ("href", "src"))
    assert found.tags.count("section") == 4 and found.tags.count("svg") == 12
    assert found.texts.index("</td><b>South") < found.texts.index("site North, yield")


def test_the_page_holds_every_fit_with_its_labels_as_text(page, trial):
    found = Parsed(page.read_text("utf-8"))
    assert_is_whole_and_text(found)
    means = jb.fit(f"yield {TERMS}", trial).means("gen", letters=True)
    assert {f"{each:.2f}" for each in means["estimate"]} | set(means["letters"]) <= set(found.texts)


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs Chromium")
def test_a_browser_reads_the_same_and_prints_it(page):
    browser = [
        "chromium",
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={Path.cwd()}/profile",
    ]
    shown = subprocess.run(
        [*browser, "--dump-dom", page.resolve().as_uri()], capture_output=True, text=True, timeout=120
    )
    assert_is_whole_and_text(Parsed(shown.stdout))
    subprocess.run([*browser, "--print-to-pdf=report.pdf", page.resolve().as_uri()], capture_output=True, timeout=120)
    assert Path("report.pdf").read_bytes().count(b"/Type /Page\n") >= 4


def test_trials_lead_the_tables(run, trial):
    pd.concat([trial.assign(site="007"), trial.assign(site="B")]).to_csv("series.csv", index=False)
    line = f'fit series.csv "yield {TERMS}" --split site --means gen'
    assert run(line, "--csv").out.lstrip("\ufeff").splitlines()[1].startswith('"007","yield","gen","Ada",')
    assert [each["trial"] for each in run(line, "--json").results] == [{"site": "007"}, {"site": "B"}]


def test_a_pedigree_file_and_two_traits(run, trial):
    Path("parents.txt").write_text("Cid Ada Bor\nDag Ada 0\n")
    done = run('fit trial.csv "yield ~ (1|gen)" --pedigree gen parents.txt --blups gen --genetic-parameters gen --json')
    fit = jb.fit(
        "yield ~ (1|gen)",
        trial,
        kinship={"gen": jb.pedigree_kinship({"id": ["Cid", "Dag"], "sire": ["Ada"] * 2, "dam": ["Bor", None]})},
    )
    assert done.table("blups")["pev"].tolist() == pytest.approx(fit.blups("gen")["pev"].tolist(), rel=1e-6)
    assert done.table("genetic_parameters")["estimate"][0] == pytest.approx(fit.params[0] / fit.params.sum())
    assert run('fit trial.csv "cbind(yield, height) ~ gen" --anova --json').table("anova")["trait"].tolist() == [
        "yield",
        "height",
    ]


def test_a_field_book_is_optimised_and_its_other_columns_stay_as_typed(run):
    Path("book.csv").write_text(
        "plot,block,treatment\n" + "".join(f"00{i},{i // 3},{t}\n" for i, t in enumerate("AABBCCABC"))
    )
    model = '"~ treatment + (1|block)" --parameters block=1 residual=1'
    assert run(f"layout optimise book.csv {model} --seed 1 -o better.csv").status == 0
    book = pd.read_csv("better.csv", dtype=str)
    assert book["plot"][0] == "000" and (book.groupby("block")["treatment"].nunique() == 3).all()
    assert run(f"layout evaluate better.csv {model} --json").results[0]["summary"]["criterion"] == pytest.approx(2 / 3)
