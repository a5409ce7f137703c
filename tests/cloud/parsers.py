"""What the stand-ins take and the real warehouses would refuse."""

import re

import sqlglot
from sqlglot import exp

_ZETA_NAMES = {"FLOAT64": "DOUBLE", "DECIMAL(30, 9)": "NUMERIC", "STRUCT<rate FLOAT64>": "JSON"}

# Each is in its vendor's SQL reference. The stand-ins know others too, such as char_length.
_OF_BOTH = """
    ABS AVG BIGINT CAST COALESCE CONCAT COUNT DECIMAL DENSE_RANK FLOOR GREATEST LEAST LEFT LENGTH
    LOWER MAX MD5 MIN MOD NTILE NULLIF NUMERIC RANDOM RANK REPLACE ROW_NUMBER SUBSTRING SUM
    TO_CHAR UPPER VARCHAR
"""
FUNCTIONS = {
    "snowflake": f"""{_OF_BOTH} BITAND BITSHIFTRIGHT COLLATE CURRENT_DATABASE CURRENT_SCHEMA
        CURRENT_TIMESTAMP CURRENT_VERSION GET GET_PATH HASH IFF NUMBER SUBSTR TO_JSON TYPEOF
        CONVERT_TIMEZONE TIMESTAMP_NTZ TIMESTAMP_TZ TO_BINARY
        TRY_CAST TRY_TO_DOUBLE TRY_PARSE_JSON TO_VARIANT AS_DOUBLE AS_BOOLEAN AS_VARCHAR""".split(),
    "redshift": f"""{_OF_BOTH} CHR COLLATE CURRENT_DATABASE CURRENT_SCHEMA CURRENT_SCHEMAS FNV_HASH
        JSON_EXTRACT_PATH_TEXT JSON_SERIALIZE PG_BACKEND_PID PG_GET_CONSTRAINTDEF
        PG_TABLE_IS_VISIBLE STRTOL VERSION""".split(),
}


def _check_functions(vendor, sql):
    code = re.sub(r"'(?:[^'\\]|\\.)*'|\"[^\"]*\"", "", sql)
    unknown = {name.upper() for name in re.findall(r"([A-Za-z_]\w*)\(", code)}
    unknown.difference_update(FUNCTIONS[vendor])
    assert not unknown, f"{vendor} has no {unknown}: {sql}"


def snowflake(sql):
    _check_functions("snowflake", sql)
    tree = sqlglot.parse_one(sql, read="snowflake")
    assert not re.search(r">>|<<|&", re.sub(r"'(?:[^'\\]|\\.)*'", "", sql)), sql
    for window in tree.find_all(exp.Window):
        assert isinstance(window.this, exp.AggFunc) or window.args.get("order"), sql


def redshift(sql):
    _check_functions("redshift", sql)
    if not re.match("(FETCH|CLOSE|begin|commit|rollback|show) ?", sql, re.IGNORECASE):
        sqlglot.parse_one(re.sub(r"^DECLARE \w+ CURSOR FOR ", "", sql), read="redshift")
    assert " AS TEXT)" not in sql.upper(), f"TEXT holds 256 bytes: {sql}"


def _quick_to_compile():
    """ZetaSQL is 28 MB of WebAssembly, which takes minutes to optimise."""
    from wasmtime import Config, _ffi

    config, single_pass = Config(), 1
    config.cranelift_opt_level = "none"
    _ffi.wasmtime_config_cranelift_regalloc_algorithm_set(config.ptr(), single_pass)
    # Such code has large frames.
    _ffi.wasmtime_config_async_stack_size_set(config.ptr(), 7 << 20)
    _ffi.wasmtime_config_max_wasm_stack_set(config.ptr(), 6 << 20)
    return config


class ZetaSQL:
    """BigQuery's own analyzer, which also checks names and types."""

    def __init__(self):
        from zetasql.core import wasm_client

        wasm_client.Config = _quick_to_compile
        self.tables = {}

    def analyze(self, sql):
        from google.protobuf.empty_pb2 import Empty
        from zetasql.api import CatalogBuilder, TableBuilder
        from zetasql.core.local_service import ZetaSqlLocalService
        from zetasql.types import (
            AnalyzeRequest,
            AnalyzerOptions,
            LanguageOptions,
            ParseRequest,
            ProductMode,
            TypeKind,
            ZetaSQLBuiltinFunctionOptions,
        )

        def ask(method, request):
            """It raises for a wrong statement. Decoding the answer would take most of the time."""
            client = ZetaSqlLocalService.get_instance().wasm_client
            client.call_grpc_func(f"ZetaSqlLocalService_{method}", request.to_proto(), Empty)

        language = LanguageOptions.maximum_features()
        language.product_mode = ProductMode.PRODUCT_EXTERNAL
        catalog, names = CatalogBuilder("catalog"), set(re.findall(r"`shop`\.`(\w+)`", sql))
        if not all(f"shop.{name}" in self.tables for name in names):  # The gate made it.
            ask("Parse", ParseRequest(sql_statement=sql, options=language))
            return
        for name in names:
            table = TableBuilder(name)
            for column, type_ in self.tables[f"shop.{name}"].items():
                table.add_column(column, TypeKind[f"TYPE_{_ZETA_NAMES.get(type_, type_)}"])
            catalog.add_table(table.build())
        functions = ZetaSQLBuiltinFunctionOptions(language_options=language)
        request = AnalyzeRequest(
            sql_statement=sql.replace("`made-up-project`.`shop`.", ""),
            options=AnalyzerOptions(language_options=language),
            simple_catalog=catalog.with_builtin_functions(functions).build(),
        )
        ask("Analyze", request)
