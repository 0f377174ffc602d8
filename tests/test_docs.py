import re

import pytest

import mmimo_torch as mm
from mmimo_torch import training
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.filterwarnings("error", "ignore:::lightning")
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if code(page)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs_and_writes_nothing(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code(page), {})
    assert not any(tmp_path.iterdir())


def test_the_readme_receiver_decodes_and_gives_gradients():
    names = {}
    exec(code(PAGES[0]), names)
    assert ((names["llr"] > 0) != names["bits"]).double().mean() < 0.1
    assert names["p"].grad.isfinite().all() and names["p"].grad.all()


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / (target or page.name)
            assert path.exists(), target
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8").lower())
                assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in (*mm.__all__, *training.__all__) if f"`{name}`" not in text] == []
