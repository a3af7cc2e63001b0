import re
from pathlib import Path

import jhmm

ROOT = Path(__file__).parents[1]


def test_the_python_page_runs(monkeypatch, capsys):
    few = [(features[:16], texts[:16]) for features, texts in jhmm.digit_strings()]
    monkeypatch.setattr(jhmm, "digit_strings", lambda: few)
    names = {}
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)), names
    )
    assert "% errors" in capsys.readouterr().out
    assert abs(names["occupancy"].sum(1) - 1).max() < 1e-4 and names["loss"] >= 0


def test_links_lead_to_pages_and_headings():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for file, heading in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text()):
            target = page.parent / file
            assert target.exists(), (page, file)
            if heading:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert heading in [own.lower().replace(",", "").replace(" ", "-") for own in headings], page
