import pytest

from teravox.reporting import report
from teravox.reporting.stages import public_address, without_paths
from teravox.summary import Link, Section, Summary, Table

MARKUP = '<img src=x onerror="document.title=1">&amp;'


def test_results_and_sections_of_stages_are_joined():
    first = Summary(
        result={"volume": {"range": [0, 1]}}, sections=(Section(title="A", parts=("one",)),)
    )
    second = Summary(
        result={"volume": {"levels": 3}}, sections=(Section(title="A", parts=("two",)),)
    )
    both = report.merged([first, second])
    assert both.result == {"volume": {"range": [0, 1], "levels": 3}}
    assert both.sections == (Section(title="A", parts=("one", "two")),)


@pytest.mark.browser
def test_users_text_stays_text(page, tmp_path):
    table = Table(columns=(MARKUP,), rows=((MARKUP,),), caption=MARKUP)
    summary = Summary(
        sections=(Section(title=MARKUP, parts=(MARKUP, table)),),
        warnings=(MARKUP,),
        links=(Link(name=MARKUP, url="{public}/a"),),
    )
    (tmp_path / "index.html").write_text(report.page(summary), "utf-8")
    page.goto((tmp_path / "index.html").as_uri())
    assert page.locator("img").count() == 0
    assert page.inner_text("body").count(MARKUP) == 8
    assert page.locator(".cards a").get_attribute("href") == f"{tmp_path.as_uri()}/a"


@pytest.mark.parametrize(
    ("private", "public"),
    [
        ("/home/ada l/scan/z0.nxs: no darks.", "z0.nxs: no darks."),
        (
            "Left out (s3://lab/raw/z0.nxs) at 0.1 1/mm, δ/β 140",
            "Left out (z0.nxs) at 0.1 1/mm, δ/β 140",
        ),
    ],
)
def test_a_published_warning_names_no_folder(private, public):
    assert without_paths(private) == public


def test_a_bucket_has_an_https_address(monkeypatch):
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "STORAGE_EMULATOR_HOST"):
        monkeypatch.delenv(name)
    assert public_address("s3://lab/a b", None) == "https://lab.s3.amazonaws.com/a%20b/public"
    assert public_address("gs://lab/b", None) == "https://storage.googleapis.com/lab/b/public"
    assert public_address("s3://lab/b", "https://cdn.example/b") == "https://cdn.example/b"
