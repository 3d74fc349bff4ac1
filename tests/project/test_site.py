"""The site's list of keys, and what `make site` refuses."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rqd_controller.experiment.json_schema import json_schema

DOCS = Path(__file__).parents[2] / "docs"


def test_the_list_of_keys_is_current_and_explains_every_key_of_every_section():
    schema = json_schema()
    listed = runpy.run_path(str(DOCS / "site/key_tables.py"))["key_tables"](schema)
    assert listed == (DOCS / "keys.md").read_text("utf-8"), "run: make keys"
    assert not re.findall(r"\| `(\w+)` \| <small>", listed), "give these fields a description"
    keys = {key for model in [schema, *schema["$defs"].values()] for key in model["properties"]}
    assert {key for key in keys if f"\n| `{key}` |" not in listed} == {"$schema", "kind"}


@pytest.mark.slow
def test_each_broken_link_and_an_unlisted_page_fail_the_build(tmp_path):
    pytest.importorskip("sphinx", reason="`make site` installs Sphinx")
    docs = tmp_path / "docs"
    shutil.copytree(DOCS / "site", docs / "site")
    (tmp_path / "configs").mkdir()
    (tmp_path / "configs/present.yaml").write_text("seed: 12345\n")
    broken = ["absent.md", "new.md#nowhere", "#missing", "../configs/gone.yaml", "../lost"]
    links = " ".join(f"[link]({target})" for target in [*broken, "../configs"])
    (docs / "index.md").write_text(f"# Front\n\n{links}\n")
    (docs / "new.md").write_text("# New\n")

    command = [sys.executable, "-m", "sphinx", "--fail-on-warning", "--conf-dir", "docs/site", "docs", "out"]
    build = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert build.returncode == 1
    for name in ("absent", "nowhere", "missing", "gone.yaml", "lost"):
        assert any(name in line for line in build.stderr.splitlines() if "index.md:3" in line), name
    assert 'Add "new" to SECTIONS' in build.stderr
    assert 'href="repository/configs.html"' in (tmp_path / "out/index.html").read_text("utf-8")
    assert "12345" in (tmp_path / "out/repository/configs.html").read_text("utf-8")
