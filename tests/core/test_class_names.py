"""A name has one meaning."""

import re
from collections import Counter
from pathlib import Path

import evidc_airflow


def test_no_class_name_is_used_twice():
    sources = (file.read_text() for file in Path(evidc_airflow.__file__).parent.rglob("*.py"))
    names = Counter(re.findall(r"^class (_?[A-Z]\w*)", "\n".join(sources), re.MULTILINE))
    assert names["Rule"] == 1
    assert [name for name, count in names.items() if count > 1] == []
