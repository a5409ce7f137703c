"""Values that are easy to round, fold or misread, as SQL for each database."""

NINES = "9" * 37
BIG = ["9007199254740992", "9007199254740993"]
TEXTS = ["'a'", "'A'", "'a '", "'á'", "''"]
UUIDS = [f"'00000000-0000-4000-8000-00000000000{digit}'" for digit in "12"]
MOMENTS = ["'2024-03-31 02:30:00.000001'", "'2024-03-31 02:30:00.000002'"]
ZONED = ["'2024-10-27 02:30:00+02:00'", "'2024-10-27 02:10:00+01:00'"]
INTERVALS = ["'-1 microsecond'", "'29 days'", "'1 month'", "'31 days'", "'1 year'", "'361 days'"]
FLOATS = ["'-Infinity'", "0.1", "0.10000000000000002", "1e308", "'Infinity'"]
DATES = ["'-infinity'", "'1500-01-01'", "'2024-01-01'", "'infinity'"]

# Each type with values in rising order.
ORDERED = {
    "sqlite": {
        "BIGINT": BIG,
        "REAL": ["-9e999", "0.1", "0.10000000000000002", "9e999"],
        "NUMERIC": ["-9e999", "0.5", *BIG, "1e20", "9e999"],
        "DECIMAL(10, 2)": ["1", "1.01", "2"],
        "TIMESTAMP": [*MOMENTS, "'2024-03-31T02:31:00'", "'2024-03-31 03:00'"],
        "DATETIME": ZONED,
        "DATE": ["'2023-12-31'", "'2024-01-01'"],
    },
    "postgresql": {
        "BIGINT": BIG,
        "NUMERIC(38)": [f"{NINES}7", f"{NINES}8"],
        "NUMERIC(60, 30)": ["1", "1." + "0" * 29 + "1"],
        "NUMERIC": ["'-Infinity'", "1e-40", "2e-40", *BIG, "'Infinity'"],
        "DOUBLE PRECISION": FLOATS,
        "REAL": ["0.1", "0.10000001"],
        "MONEY": ["1.01", "1.02"],
        "TIMESTAMP": ["'-infinity'", *MOMENTS, "'infinity'"],
        "TIMESTAMPTZ": ["'-infinity'", *ZONED, "'infinity'"],
        "DATE": DATES,
        "TIME": ["'00:00:00.000001'", "'12:00'", "'24:00'"],
        "INTERVAL": INTERVALS,
        "price": ["1.01", "1.02"],
    },
    "duckdb": {
        "BIGINT": BIG,
        "UBIGINT": ["1", str(2**64 - 2), str(2**64 - 1)],
        "HUGEINT": [str(2**127 - 2), str(2**127 - 1)],
        "DECIMAL(38)": [f"{NINES}7", f"{NINES}8"],
        "DOUBLE": ["'-Infinity'", "'0.1'", "'0.10000000000000002'", "'Infinity'"],
        "TIMESTAMP": ["'-infinity'", *MOMENTS, "'infinity'"],
        "TIMESTAMP_S": ["'2024-01-01 00:00:01'", "'2024-01-01 00:00:02'"],
        "TIMESTAMP_NS": [f"'2024-01-01 00:00:00.00000000{digit}'" for digit in "12"],
        "TIMESTAMPTZ": ["'-infinity'", *ZONED, "'infinity'"],
        "DATE": DATES,
        "TIME": ["'00:00:00.000001'", "'12:00'"],
        "INTERVAL": INTERVALS,
    },
    "mariadb": {
        "BIGINT": BIG,
        "BIGINT UNSIGNED": ["1", str(2**64 - 2), str(2**64 - 1)],
        "NUMERIC(38)": [f"{NINES}7", f"{NINES}8"],
        "DECIMAL(65, 30)": ["1", "1." + "0" * 29 + "1"],
        "DOUBLE": ["0.1", "0.10000000000000002"],
        "FLOAT": ["0.1", "0.10000001"],
        "DATETIME(6)": MOMENTS,
        "TIMESTAMP(6) NULL": MOMENTS,
        "DATE": ["'1500-01-01'", "'2024-01-01'"],
        "TIME(6)": ["'-800:00:00'", "'00:00:00.000001'", "'800:00:00'"],
        "YEAR": ["1999", "2000"],
        "BIT(8)": ["1", "255"],
    },
}
# Each type with values that differ.
UNORDERED = {
    "sqlite": {
        "TEXT COLLATE NOCASE": TEXTS,
        "BLOB": ["x''", "x'00'", "x'ff'"],
        "BOOLEAN": ["0", "1"],
        "": ["1", "'1'", "1.5", "x'31'", "'''1'''", "'x''31'''", *BIG],
        "INTEGER": ["1", "'N/A'"],
        "DATE": ["'2024-02-29'", "'2024-02-30'"],
    },
    "postgresql": {
        "TEXT": TEXTS,
        "UUID": UUIDS,
        "mood": ["'sad'", "'Sad'"],
        "BYTEA": ["''", "'\\x00'", "'\\xff'"],
        "BOOLEAN": ["false", "true"],
        "INET": ["'127.0.0.1'", "'127.0.0.2'"],
        "NUMERIC": ["1e-100", "2e-100", "1e100"],
    },
    "duckdb": {
        "TEXT COLLATE NOCASE": TEXTS,
        "UUID": UUIDS,
        "ENUM('sad', 'Sad')": ["'sad'", "'Sad'"],
        "BLOB": ["''", "'\\x00'", "'\\xff'"],
        "BOOLEAN": ["false", "true"],
    },
    "mariadb": {
        "VARCHAR(5)": TEXTS,
        "LONGTEXT": TEXTS,
        "UUID": UUIDS,
        "ENUM('sad', 'glad')": ["'sad'", "'glad'"],
        "VARBINARY(5)": ["x''", "x'00'", "x'ff'"],
        "BOOLEAN": ["false", "true"],
    },
}
SKIPPED = {
    "sqlite": {"JSON": "'{}'", "GEOMETRY": "x'00'"},
    "postgresql": {"JSONB": "'{}'", "JSON": "'{}'", "INTEGER[]": "'{1}'", "POINT": "'(1,2)'"},
    "duckdb": {"JSON": "'{}'", "INTEGER[]": "[1]"},
    "mariadb": {"JSON": "'{}'", "POINT": "POINT(1, 2)"},
}
