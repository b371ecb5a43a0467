import runpy

from hpcfield.study.config.validation import sections
from hpcfield.study.realization.simulation import all_outputs
from tests.support import ROOT


def test_every_key_is_described():
    fields = {
        f"{path}.{name}": key for path, kind in sections().items() for name, key in kind.model_fields.items()
    }
    assert "flow.wells.rate" in fields
    assert [name for name, key in fields.items() if not key.description] == []


def test_the_manual_has_the_tables_that_the_code_gives():
    """If this fails, run `python docs/extensions/study_reference.py`."""
    extension = runpy.run_path(str(ROOT / "docs" / "extensions" / "study_reference.py"))
    text = "".join(page.read_text(encoding="utf-8") for page in extension["PAGES"])
    assert extension["filled"](text) == text
    stages = {stage for stage, _ in all_outputs()}
    paths = {}  # by keys, since a period repeats the tables of [flow]
    for path, kind in sections().items():
        if not any(keys >= kind.model_fields.keys() for keys in paths if path.startswith(paths[keys] + ".")):
            paths.setdefault(frozenset(kind.model_fields), path)
    for name in (*(path or "top" for path in paths.values()), *(f"outputs {stage}" for stage in stages)):
        assert f"<!-- table: {name} -->" in text
