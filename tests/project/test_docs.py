"""The manual is complete, and its links hold."""

import re

from support import ROOT

import osmoscale
from osmoscale import engine
from osmoscale.engine.execution.clusters.slurm.settings import SlurmSettings
from osmoscale.training.config import Config


def test_every_key_is_documented():
    reference, clusters = ((ROOT / "docs" / name).read_text() for name in ("campaign-file.md", "clusters.md"))
    for section, field in Config.model_fields.items():
        for key in getattr(field.annotation, "model_fields", ()):
            assert f"`{section}.{key}`" in reference
    for key in SlurmSettings.model_fields:
        assert f"`{key}`" in clusters


def test_the_python_reference_lists_the_public_names_and_no_others():
    listed = re.findall(r"^\.\. auto\w+:: (osmoscale\.[\w.]+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    public = {f"{module.__name__}.{name}" for module in (osmoscale, engine) for name in module.__all__}
    assert set(listed) == public


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]  # as on GitHub
                assert anchor in anchors, f"{page.name}: {anchor}"
