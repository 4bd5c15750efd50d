import base64
import html
import json
import math
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import pytest
from scipy import stats
from support import SQUARE, ran, rand, run, square_study

from torchmivor import Choice, Study
from torchmivor._record.matching import Result
from torchmivor._views import charts, wording

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
LOAD, COST, WOOD = "<b>load</b> & co", r"_cost $\frac$ 价", '"><i>oak'
MESSAGE = "<script>document.title = 1</script> {{ 7 * 7 }} \x1b[31m" + "x" * 5000


class Page(HTMLParser):
    """The tags, the links and the text of each section."""

    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.links, self.sections = source, set(), [], {"head": ""}
        self.feed(source)
        self.sections = {key: " ".join(text.split()) for key, text in self.sections.items()}

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]
        if tag == "section":
            self.sections[dict(attributes)["id"]] = ""
        elif tag in ("td", "th"):
            self.handle_data(" ")

    def handle_data(self, data):
        self.sections[list(self.sections)[-1]] += data


def report(study, folder):
    with pytest.MonkeyPatch.context() as patch:  # each checkpoint costs a fit
        patch.setattr(charts, "_CHECKPOINTS", 2)
        patch.setattr(charts, "_FEWEST_CHECKPOINTS", 2)
        study.report(folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """Two modes at 2.5 and 3 standard deviations, a failed run, and markup wherever text goes."""
    folder = tmp_path_factory.mktemp("report")
    bounds = {LOAD: stats.norm(), "b": stats.norm(), "wood": Choice([WOOD, "pine"]), "span": 4.0}
    region = f"stress > 2.5 or `{COST}` > 300"
    study = Study(bounds, region=region, n_candidates=1000, device="cpu", path=folder / "beam.db")

    def simulator(**point):
        return {"stress": point[LOAD], COST: 100 * point["b"], "mass": 7.25}

    run(study, simulator, named=True, tolerance=0.1, budget=60)
    page = report(study, folder)
    study._tell([Result((0.01, 0.02, 0.0, 4.0), {}, MESSAGE)])
    return study, page, report(study, folder)


def test_the_report_opens_with_the_answer_and_goes_on_in_order(full):
    study, page, _ = full
    assert list(page.sections)[1:] == [
        *("answer", "convergence", "region", "parts", "design-points", "importance"),
        *("leave-one-out", "inputs", "runs", "record"),
    ]
    answer = page.sections["answer"]
    assert answer.startswith("The probability that stress > 2.5 or")
    value, lower, upper = map(float, re.findall(r"0\.00\d+", answer)[:3])
    assert lower <= value <= upper
    assert value == pytest.approx(stats.norm.sf(2.5) + stats.norm.sf(3), rel=0.05)
    assert re.search(r"Reliability index β 2\.4\d", answer)
    assert "below the tolerance of 10 %" in answer
    assert "No check raised a concern" in answer
    assert re.search(r"Distance 2\.50 3\.00$", page.sections["design-points"])
    assert re.search(r"stress > 2\.5 0\.006\d+ ", page.sections["parts"])
    assert page.sections["runs"].count("7.25") == len(study.runs) - 1
    assert "the constant 4" in page.sections["inputs"]
    assert "Seed 0" in page.sections["record"]


def test_names_and_messages_stay_text_and_nothing_is_fetched(full):
    *_, page = full
    assert not page.tags & {"script", "b", "i"}
    assert all(text in page.sections["runs"] for text in (LOAD, COST, WOOD, MESSAGE[:47]))
    assert "\x1b" not in page.source
    assert "x" * 500 not in page.source
    assert all(link.startswith("data:") for link in page.links)
    assert not re.search(r"url\(|@import", page.source)
    images = [base64.b64decode(link.split(",")[1]) for link in page.links if "svg" in link[:20]]
    words = " ".join(text for image in images for text in ElementTree.fromstring(image).itertext())
    assert LOAD in words
    assert f"{COST}, as run" in words


def test_a_stop_no_longer_stands_after_further_runs(full):
    answer = full[2].sections["answer"]
    assert "tolerance of" not in answer
    assert "1 run failed" in answer


def test_the_notebook_summary_says_the_same_in_short(full):
    summary = Page(full[0]._repr_html_())
    assert summary.sections["head"][:100] == full[2].sections["answer"][:100]
    assert "1 run failed" in summary.sections["head"]
    assert not summary.tags & {"img", "style", "b"}


def test_a_study_with_no_result(tmp_path):
    study = square_study()
    page = report(study, tmp_path)
    assert "no answer yet" in page.sections["answer"]
    assert "has not started" in page.sections["answer"]
    study.tell(study.ask(3)[:1], [math.nan])
    page = report(study, tmp_path)
    assert "waiting for 2 runs" in page.sections["answer"]
    assert "1 run failed" in page.sections["answer"]
    assert page.sections["runs"].count("pending") == 2


@pytest.mark.parametrize(("limit", "missing"), [(5.0, 1), (-5.0, 2)])
def test_a_study_with_one_class(limit, missing, tmp_path):
    page = report(ran(10, limit=limit, strategy="mipt"), tmp_path)
    assert f"No run is in class {missing}" in page.sections["answer"]
    assert "that was its budget" in page.sections["answer"]
    assert "Reliability" not in page.sections["answer"]
    assert "There is none" in page.sections["design-points"]


def test_a_running_study_is_reported_and_left_as_it_was(tmp_path):
    pages, path = [], tmp_path / "study.db"

    def simulator(x):
        if len(study.runs) == 11:
            pages.append(report(Study.load(path), tmp_path))
        return x.sum()

    study = square_study(path=path)
    with matplotlib.rc_context({"text.usetex": True}):
        run(study, simulator, budget=12)
        assert matplotlib.rcParams["text.usetex"]
    assert "still running" in pages[0].sections["answer"]
    assert "has not been challenged" in pages[0].sections["answer"]
    assert study.X.tolist() == ran(12).X.tolist()
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("ignore:.*fail")
def test_a_poor_fit_and_a_failing_region_lower_trust():
    study, X = Study(SQUARE, region="smooth > 0.8 or rough > 0.9"), rand(40, 2)
    fails = 0 / (X[:, 0] < 0.6)
    study.tell(X, {"smooth": X[:, 1] + fails, "rough": rand(40, seed=1) + fails})
    summary = Page(study._repr_html_()).sections["head"]
    assert "fit of “rough” is poor" in summary
    assert "“smooth”" not in summary
    assert float(re.search(r"runs fail on a share of (0\.\d+)", summary)[1]) == pytest.approx(
        0.4, abs=0.08
    )
    assert "class is unknown" in summary


def test_a_wrong_path_is_refused_and_nothing_is_replaced(tmp_path):
    study = square_study(path=tmp_path / "study.db")
    with pytest.raises(ValueError, match=r"name it study\.html"):
        study.report(tmp_path / "study.db")
    with pytest.raises(FileNotFoundError, match="no folder"):
        study.report(tmp_path / "absent" / "report.html")
    assert Study.load(tmp_path / "study.db").names == ("a", "b")


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0"),
        (0.125, "0.125"),
        (0.0015081, "0.00151"),
        (0.99996833, "0.9999683"),
        (1, "1"),
        (7.12e-6, "7.12\u00a0×\u00a010⁻⁶"),
    ],
)
def test_a_share_keeps_the_digits_of_its_rarer_side(value, text):
    assert wording.share(value) == text


def chromium(folder, *arguments):
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync
        --disable-background-networking --disable-component-update""".split()  # noqa: SIM905
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [CHROMIUM, *flags, f"--user-data-dir={folder / 'profile'}", *arguments]
    return subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_in_a_browser_it_fits_a_phone_and_a_laptop_and_prints(full, tmp_path):
    source = full[2].source
    frames = "".join(
        f'<iframe width="{width}" srcdoc="{html.escape(source)}"></iframe>' for width in (360, 1280)
    )
    measure = """<script>onload = () => document.body.textContent = JSON.stringify(
        [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            broken: [...page.images].filter(image => !image.naturalWidth).length,
            title: page.title,
        })))</script>"""
    (tmp_path / "frames.html").write_text(f'<meta charset="utf-8">{frames}{measure}', "utf-8")
    dom = chromium(tmp_path, "--dump-dom", (tmp_path / "frames.html").as_uri())
    measured = json.loads(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1])
    assert measured == 2 * [{"overflow": 0, "broken": 0, "title": "Study report: beam"}]

    (tmp_path / "page.html").write_text(source, "utf-8")
    chromium(tmp_path, f"--print-to-pdf={tmp_path / 'page.pdf'}", (tmp_path / "page.html").as_uri())
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) <= 8
