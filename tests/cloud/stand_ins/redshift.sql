-- What Redshift has and PostgreSQL lacks.
CREATE DOMAIN super AS jsonb;
CREATE FUNCTION json_serialize(super) RETURNS text RETURN $1::text;
CREATE FUNCTION json_extract_path_text(text, VARIADIC text[]) RETURNS text
    RETURN coalesce($1::json #>> $2, '');
CREATE VIEW svv_columns AS SELECT
    table_schema::text, table_name::text, column_name::text, ordinal_position::int,
    coalesce(domain_name, data_type)::text AS data_type,
    numeric_precision::int, numeric_scale::int
FROM information_schema.columns;
CREATE FUNCTION "collate"(text, text) RETURNS text RETURN $1;
CREATE FUNCTION fnv_hash(anyelement) RETURNS bigint LANGUAGE sql
    AS 'SELECT hashtextextended($1::text, 0)';
CREATE FUNCTION strtol(text, int) RETURNS bigint RETURN ('x' || lpad($1, 16, '0'))::bit(64)::bigint;
-- If either argument is an INTEGER, so is the remainder.
CREATE FUNCTION mod(bigint, integer) RETURNS integer RETURN pg_catalog.mod($1, $2::bigint);
CREATE OPERATOR % (LEFTARG = bigint, RIGHTARG = integer, FUNCTION = public.mod);
