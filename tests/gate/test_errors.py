"""Wrong input gets one clear line and changes nothing."""

import pytest
import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.errors import TransientError, UsageError
from evidc_airflow.state import PathStore
from tests import servers

WRONG = [
    ({"table": "sale"}, r'no table or view "sale".*Did you mean "sales"'),
    ({"table": "nowhere.sales"}, r'no table or view "nowhere.sales"'),
    ({"table": "a.b.c.d"}, r'no table or view "a.b.c.d"'),
    ({"cursor": "dya"}, r'no column "dya". Did you mean "day"\? Correct cursor'),
    ({"key": ["id", "nr"]}, r'no column "nr".* Correct key'),
    ({"sample_columns": "town"}, r"Correct sample_columns"),
    ({"staging_table": "stage"}, r'no table or view "stage"'),
    ({"rules": "not(t.zip = )"}, r"(?i)position|column"),
    ({"rules": "unique(zipp)"}, r'Did you mean "zip"'),
    ({"rules_file": "missing.yaml"}, r"Cannot read missing.yaml .* correct rules_file"),
    ({"columns": "zip", "exclude_columns": "zip", "key": None, "cursor": None}, "No column"),
    ({"key": None, "staging_table": "staged", "staging_mode": "merge"}, "needs a key"),
]


@pytest.mark.parametrize("store_kind", ["files"])
def test_wrong_settings_create_nothing(site, tmp_path):
    site.create()
    site.create(table="staged")
    site.insert(site.sales(5))
    for settings, message in WRONG:
        with pytest.raises(UsageError, match=message) as raised:
            site.check(**settings)
        assert "\n" not in str(raised.value)
    assert site.tables() == ["sales", "staged"]
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize(
    "settings",
    [
        {"table": " "},
        {"fail_on": "all"},
        {"tolerance": -1},
        {"tolerance": 1.5},
        {"tolerance": float("nan")},
        {"max_predicates": 0},
        {"max_samples": 10**9},
        {"key": [1]},
        {"monitor": "x" * 300},
        {"staging_table": "sales"},
        {"staging_mode": "merge"},
    ],
    ids=str,
)
def test_settings_are_validated(settings):
    with pytest.raises(UsageError, match=next(iter(settings))):
        gate.Settings(**{"table": "sales", **settings})


@pytest.mark.on("sqlite")
def test_an_unwritable_state_location_changes_nothing(site, tmp_path, s3_bucket):
    site.create()
    (tmp_path / "file").touch()
    no_bucket = type(s3_bucket)("s3://mistyped/state", **s3_bucket.storage_options)
    for root in (tmp_path / "file/state", no_bucket):
        site.store = PathStore(root)
        with pytest.raises(UsageError, match="Cannot write state to"):
            site.check()
    assert site.tables() == ["sales"]
    assert not s3_bucket.fs.exists("mistyped")


@pytest.mark.on("sqlite", "duckdb")
def test_a_missing_database_file_is_not_created(site, tmp_path):
    with pytest.raises(UsageError, match="no database file"):
        site.check()
    assert not list(tmp_path.iterdir())


@pytest.mark.on("postgresql", "mariadb")
def test_a_wrong_login_is_final_and_a_server_that_is_down_is_not(site):
    cases = [
        (UsageError, site.url.set(password="wrong-secret")),
        (UsageError, site.url.set(database="missing")),
        (TransientError, site.url.set(port=servers.free_port())),
    ]
    for error, url in cases:
        site.audit = site.warehouse = sa.create_engine(url)
        with pytest.raises(error) as raised:
            site.check()
        assert url.password not in str(raised.value)


@pytest.mark.on("sqlite")
def test_text_that_is_not_utf8_names_its_column(sales):
    sales.sql("UPDATE sales SET city = CAST(x'ff' AS TEXT) WHERE id = 1")
    with pytest.raises(UsageError, match="UTF-8 column 'city'"):
        sales.check()
    assert sales.check(exclude_columns="city").status == "passed"


@pytest.mark.on("sqlite")
def test_a_locked_database_is_retryable(sales):
    with sales.warehouse.connect() as writer:
        writer.exec_driver_sql("BEGIN EXCLUSIVE")
        sales.audit = sa.create_engine(sales.url, connect_args={"timeout": 0})
        with pytest.raises(TransientError, match="locked"):
            sales.check()


@pytest.mark.on("postgresql", "duckdb")
def test_an_error_in_the_middle_of_the_stream_never_passes(site):
    site.sql(
        "CREATE VIEW sales AS SELECT n AS id, 1 AS day, "
        "CAST(CASE WHEN n = 900000 THEN 'x' ELSE '1' END AS INTEGER) AS amount "
        "FROM generate_series(1, 900000) AS numbers(n)"
    )
    with pytest.raises(UsageError, match="Could not read"):
        site.check()
    assert site.tables() == []


@pytest.mark.on("sqlite")
def test_the_rules_of_an_unknown_monitor_are_an_error(sales):
    with pytest.raises(UsageError, match=r'no monitor "sale" .*Did you mean "sales"'):
        gate.current_rules(sales.audit, "sale")


@pytest.mark.on("sqlite")
def test_a_warehouse_without_transactions_cannot_hold_the_audit(site, monkeypatch):
    monkeypatch.setattr(site.audit.dialect, "name", "bigquery")
    with pytest.raises(UsageError, match="set audit_conn_id"):
        site.check()
