"""The examples, and the code in the README and the docs, run as written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXPECTED = {
    "double_integrator": ("1.1582569676", ["double_integrator.png"]),
    "five_dimensional": ("11 yes", ["five_dimensional.png"]),
    "volumes": ("serry-liu", []),
    "dimension": ("200", ["dimension.png"]),
    "pypolycontain_pipeline": ("21 yes", ["pipeline.png"]),
    "rod": ("74: safe", ["rod.png"]),
    "steering": ("1.99: None", ["steering.png"]),
    "sweep": ("0.35: safe", []),
}


def run(arguments, folder):
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, env=environment, text=True
    )


@pytest.mark.parametrize(
    "name", sorted({p.stem for p in ROOT.glob("examples/*.py")} - {"models", "figures"})
)
def test_example(name, tmp_path):
    text, pictures = EXPECTED[name]
    assert text in run([ROOT / "examples" / f"{name}.py"], tmp_path)
    assert [path.name for path in tmp_path.glob("figures/*")] == pictures


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if blocks(page)],
    ids=lambda p: p.name,
)
def test_code_on_a_page_prints_what_its_comments_say(page, tmp_path):
    code = "\n".join(blocks(page))
    (tmp_path / "page.py").write_text(code)
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert run(["page.py"], tmp_path).splitlines() == promised
