"""A constant means what it means in the warehouse, for every type, on every engine."""

import pytest

from evidc_airflow.core import Rule
from tests.engines.test_listing import CONSTANTS, SHARED, listed
from tests.gate.site import Raw

ID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
# As in the listing's tests: another value and the one that is meant, as SQL, then the constant.
UUID = (f"'{ID[:-1]}0'", f"'{ID}'", f"'{ID.upper()}'")
SINGLE, PADDED = ("0.05", "0.1", "0.1"), ("'a'", "'ab'", "'ab  '")
ENDLESS = ("'9999-12-30'", "'infinity'", "'infinity'")
LIKE_POSTGRES = {"REAL": SINGLE, "UUID": UUID, "date": ENDLESS, "timestamptz": ENDLESS}
STORED_OTHERWISE = {
    "sqlite": {"FLOAT": SINGLE, "CHAR(4)": ("'ab'", "'ab  '", "'ab  '")},
    "postgresql": {**LIKE_POSTGRES, "CHAR(4)": PADDED, "NUMERIC": SINGLE, "MONEY": SINGLE},
    "duckdb": {**LIKE_POSTGRES, "HUGEINT": (str(2**100), *[str(2**100 + 1)] * 2)},
    "mariadb": {"FLOAT": SINGLE, "UUID": UUID, "CHAR(4)": PADDED, "BOOLEAN": ("0", "1", "true")},
}


@pytest.fixture(params=["local", "sql"])
def engine(request):
    return request.param


def assert_constants_match_their_values(site):
    """Each form finds the value that is meant and no other, among old rows and among new ones."""
    types = SHARED | CONSTANTS[site.dialect] | STORED_OTHERWISE[site.dialect]
    named = {f"c{n}": values for n, values in enumerate(types.values())}
    site.create({"id": "INTEGER PRIMARY KEY", **dict(zip(named, types, strict=True))})

    def insert(key):
        site.insert([{"id": key, **{name: Raw(values[key % 2]) for name, values in named.items()}}])

    def blamed(run):
        query = f"SELECT rule_id, row_key FROM evidc_violations WHERE run_key = '{run.run_key}'"
        return set(site.query(query))

    alone = [Rule.parse(f"not(t.{name} = {values[2]})") for name, values in named.items()]
    alone += [Rule.parse(f"not(t.{name} in ({values[2]}))") for name, values in named.items()]
    every = " and ".join(f"s.{name} = {values[2]}" for name, values in named.items())
    paired = Rule.parse(f"not(t.id = s.id + 2 and {every})")
    site.settings |= {"cursor": "id", "rules": [*alone, paired], "max_samples": 1000}
    site.settings |= {"fail_on": "declared", "learn": ["pairs"], "max_predicates": 1}
    insert(0), insert(1)
    assert blamed(site.check()) == {(rule.id, "1") for rule in alone}
    insert(2), insert(3)
    assert blamed(site.check()) == {(rule.id, "3") for rule in [*alone, paired]}
    return alone


def test_constants_match_their_values(site):
    # The driver cannot return an infinite date.
    rules = [str(r) for r in assert_constants_match_their_values(site) if "infinity" not in str(r)]
    for rule, found in zip(rules, listed(site, rules), strict=True):
        assert sorted(row["t_id"] for row in found) == [1, 3], rule


@pytest.mark.on("postgresql", "duckdb", "mariadb")
def test_a_four_byte_float_is_computed_in_four_bytes(site):
    site.create({"id": "INTEGER", "rate": "FLOAT" if site.dialect == "mariadb" else "REAL"})
    rules = ["not(t.rate > 0.1)", "between(rate, 0, 0.1)", "not(t.rate * 100 > 10)"]
    rules += ["not(t.id < s.id and abs(t.rate) * 100 > 10)", "not(round(t.rate, 1) > 0.1)"]
    site.settings |= {"cursor": "id", "rules": rules}
    site.insert([{"id": 1, "rate": 0.1}])
    assert site.check().blamed == set()
    site.insert([{"id": 2, "rate": 0.1}, {"id": 3, "rate": 0.10000001}])
    assert site.check().blamed == {"3"}
