"""The hand-kept list of packages, without which a wheel would lack a folder."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_folder_is_listed():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"][
        "setuptools"
    ]
    folders = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for path in (ROOT / "sfmastats").rglob("*.py")
    }
    assert folders == set(settings["packages"]) - set(settings["package-dir"])
