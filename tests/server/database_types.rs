//! The column types of each database, with values in its own SQL that are easy to get wrong.

use crate::databases::Engine;

/// A type and its values.
pub type Samples = (&'static str, &'static [&'static str]);

const TEXTS: &[&str] = &["'true'", "'007'", "'Zoë 😀'", "''", "' a\\b \"c\" ''d'' '", "'null'", "'[1]'", "'a\nb\tc'"];
const DOUBLES: &[&str] = &["0.30000000000000004", "1.7976931348623157e308", "-5e-324", "1e15", "0"];
const JSON: &[&str] = &[
    r#"'"123"'"#,
    "'123'",
    r#"'"true"'"#,
    "'true'",
    r#"'"null"'"#,
    r#"'"\"a\""'"#,
    r#"'""'"#,
    r#"'{"a": [1, null, "é"]}'"#,
    "'[]'",
    "'9007199254740993'",
];
const DATES: &[&str] = &["'2024-02-29'", "'0001-01-01'", "'9999-12-31'"];
/// In Central Europe, the third of these times does not exist, and the fourth occurs twice.
const LOCAL_TIMES: &[&str] =
    &["'2024-06-01 12:00:00.000001'", "'9999-12-31 23:59:59.999999'", "'2024-03-31 02:30:00'", "'2024-10-27 02:30:00'"];

pub const POSTGRES_SETUP: &str = "CREATE EXTENSION hstore; CREATE EXTENSION citext; CREATE EXTENSION ltree; \
    CREATE EXTENSION cube; CREATE TYPE blob_status AS ENUM ('new', 'a b'); CREATE TYPE paint AS ENUM ('red'); \
    CREATE DOMAIN picture AS bytea; CREATE DOMAIN tags AS text[]; CREATE DOMAIN document AS jsonb; \
    CREATE TYPE item AS (name text, sizes int[], raw bytea, more jsonb); CREATE TYPE nested AS (item item, n int)";

const POSTGRES: &[Samples] = &[
    ("smallint", &["-32768"]),
    ("integer", &["2147483647"]),
    ("bigint", &["-9223372036854775808", "9007199254740993"]),
    ("numeric", &["123456789012345678901234567890.123456789012345678900", "'NaN'", "1e-40"]),
    ("numeric(10, 2)", &["1.5"]),
    ("real", &["0.1", "'3.4028235e38'", "'-Infinity'", "'-0'"]),
    ("double precision", DOUBLES),
    ("float8", &["'NaN'", "'Infinity'"]),
    ("money", &["-1234.56"]),
    ("boolean", &["true", "false"]),
    ("text", TEXTS),
    ("varchar(30)", TEXTS),
    ("char(30)", TEXTS),
    ("citext", TEXTS),
    ("name", &["'a'"]),
    ("\"char\"", &["'x'"]),
    ("bytea", &["'\\x00ff'", "''"]),
    ("date", DATES),
    ("date", &["'infinity'", "'0044-03-15 BC'"]),
    ("time", &["'24:00'", "'12:00:00.000001'"]),
    ("timetz", &["'12:00-05:30'"]),
    ("timestamp", LOCAL_TIMES),
    ("timestamptz", &["'2024-10-27 00:30Z'", "'2024-10-27 01:30Z'", "'1800-01-01 00:00Z'", "'-infinity'"]),
    ("interval", &["'-1 day 2 hours'", "'-1 day -2 hours'", "'1 year 2 mons 0.000001 s'"]),
    ("json", JSON),
    ("jsonb", JSON),
    ("jsonb NOT NULL DEFAULT 'null'", &["'null'"]),
    ("jsonpath", &["'$.a[*] ? (@ > 1)'"]),
    ("xml", &["'<a b=\"c\">é</a>'"]),
    ("uuid", &["'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'"]),
    ("inet", &["'192.0.2.1/24'", "'::1'"]),
    ("cidr", &["'192.0.2.0/24'"]),
    ("macaddr", &["'08:00:2b:01:02:03'"]),
    ("macaddr8", &["'08:00:2b:01:02:03:04:05'"]),
    ("bit(8)", &["B'00000101'"]),
    ("varbit", &["B'001'", "B''"]),
    ("point", &["'(0.1,2)'"]),
    ("line", &["'{1,2,3}'"]),
    ("lseg", &["'[(0,0),(1,1)]'"]),
    ("box", &["'(1,1),(0,0)'"]),
    ("path", &["'[(0,0),(1,1)]'"]),
    ("polygon", &["'((0,0),(1,1),(1,0))'"]),
    ("circle", &["'<(0,0),1>'"]),
    ("tsvector", &["'a:1 b:2A'"]),
    ("tsquery", &["'a & !b'"]),
    ("int4range", &["'[1,5)'", "'empty'"]),
    ("daterange", &["'[2024-06-01,)'"]),
    ("tstzrange", &["'[2024-06-01 12:00Z,2024-12-01 12:00Z]'"]),
    ("oid", &["4294967295"]),
    ("int2vector", &["'1 -2'", "''"]),
    ("oidvector", &["'1 4294967295'"]),
    ("int2vector[]", &["ARRAY['1 2', '3']::text[]::int2vector[]"]),
    ("regclass", &["'pg_class'"]),
    ("pg_lsn", &["'16/B374D848'"]),
    ("ltree", &["'a.b'"]),
    ("cube", &["'(1,2),(3,4)'"]),
    ("hstore", &[r#"'a=>1, "b \"c"=>NULL, d=>"NULL"'"#, "''"]),
    ("blob_status", &["'a b'"]),
    ("paint", &["'red'"]),
    ("picture", &["'\\x00ff'"]),
    ("tags", &["'{a,b}'"]),
    ("document", JSON),
    ("item", &[r#"ROW('a "b", \c', '{1,NULL}', '\x00', '"1"')"#, "ROW('', NULL, NULL, NULL)"]),
    ("nested", &["ROW(ROW('(x)', '{}', '', '[1]'), 1)"]),
    ("text[]", &[r#"ARRAY['a,b', 'NULL', NULL, '', '{"\}']"#, "'{}'", "'{{a,b},{c,d}}'"]),
    ("numeric[]", &["'{1.50,NaN}'"]),
    ("boolean[]", &["'{t,f}'"]),
    ("bytea[]", &["ARRAY['\\x00ff'::bytea]"]),
    ("timestamptz[]", &["'{2024-10-27 00:30Z}'"]),
    ("jsonb[]", &[r#"ARRAY['"1"', '1', '[1, 2]', '{"a": "b"}']::jsonb[]"#]),
    ("box[]", &["ARRAY['(1,1),(0,0)', '(2,2),(0,0)']::box[]"]),
    ("hstore[]", &["ARRAY['a=>b'::hstore]"]),
    ("blob_status[]", &["'{new,a b}'"]),
    ("item[]", &["ARRAY[ROW('a b', '{1}', NULL, '{}')::item, NULL]"]),
    ("tags[]", &["ARRAY['{a}'::tags, '{b,c}'::tags]"]),
    ("bigint GENERATED ALWAYS AS IDENTITY (START 70)", &[]),
    ("integer GENERATED ALWAYS AS (id * 2) STORED", &[]),
];

const MYSQL_AND_MARIADB: &[Samples] = &[
    ("tinyint", &["-128"]),
    ("boolean", &["true", "false"]),
    ("smallint unsigned", &["65535"]),
    ("mediumint", &["-8388608"]),
    ("int(5) zerofill", &["7"]),
    ("bigint", &["-9223372036854775808", "9007199254740993"]),
    ("bigint unsigned", &["18446744073709551615"]),
    ("decimal(65, 30)", &["-12345678901234567890123456789012345.123456789012345678901234567891"]),
    ("decimal(6, 2) zerofill", &["1.5"]),
    ("float", &["0.1", "16777215", "3.4028234663852886e38", "1e-38"]),
    ("double", DOUBLES),
    ("bit(1)", &["1", "0"]),
    ("bit(8)", &["5", "53"]),
    ("bit(24)", &["0xD76DF8"]),
    ("bit(64)", &["18446744073709551615"]),
    ("char(30)", TEXTS),
    ("varchar(30)", TEXTS),
    ("varchar(9) CHARACTER SET latin1", &["'Zoë'"]),
    ("varchar(9) CHARACTER SET utf16", &["'😀'"]),
    ("varchar(9) COLLATE utf8mb4_bin", &["'Zoë'"]),
    ("tinytext", TEXTS),
    ("text", TEXTS),
    ("mediumtext", TEXTS),
    ("longtext", TEXTS),
    ("enum('2', '1', 'é', '')", &["'1'", "'2'", "'é'", "''"]),
    ("set('a', 'b')", &["'a,b'", "''"]),
    ("binary(3)", &["x'00ff'"]),
    ("varbinary(9)", &["x'00ff20'", "''"]),
    ("tinyblob", &["x'c3'"]),
    ("blob", &["x'00ff'"]),
    ("mediumblob", &["x'00ff'"]),
    ("longblob", &["x'00ff'"]),
    ("date", DATES),
    ("time(6)", &["'-838:59:59'", "'12:00:00.000001'", "'00:00:00'"]),
    ("datetime(6)", LOCAL_TIMES),
    // In UTC. The first two are the same time on a clock in Central Europe.
    (
        "timestamp(6) NULL",
        &["'2024-10-27 00:30:00'", "'2024-10-27 01:30:00'", "'2024-06-01 12:00:00.25'", "'1970-01-01 00:00:01'"],
    ),
    ("timestamp NULL", &["'2038-01-19 03:14:07'", "'2024-01-01 00:00:00'"]),
    ("year", &["2155", "0"]),
    ("json", JSON),
    ("geometry", &["ST_GeomFromText('LINESTRING(0 0, 1.5 1)')"]),
    ("point", &["ST_GeomFromText('POINT(1 2)', 4326)"]),
    ("linestring", &["ST_GeomFromText('LINESTRING(0 0, 1 1)')"]),
    ("polygon", &["ST_GeomFromText('POLYGON((0 0, 1 1, 1 0, 0 0))')"]),
    ("multipoint", &["ST_GeomFromText('MULTIPOINT(0 0, 1 1)')"]),
    ("multilinestring", &["ST_GeomFromText('MULTILINESTRING((0 0, 1 1))')"]),
    ("multipolygon", &["ST_GeomFromText('MULTIPOLYGON(((0 0, 1 1, 1 0, 0 0)))')"]),
    ("geometrycollection", &["ST_GeomFromText('GEOMETRYCOLLECTION(POINT(1 2))')"]),
    ("int INVISIBLE", &["3"]),
    ("int AS (id * 2) VIRTUAL", &[]),
    ("int AS (id * 3) STORED", &[]),
];
const MYSQL: &[Samples] = &[("vector(2)", &["STRING_TO_VECTOR('[0.1, -2]')"])];
const MARIADB: &[Samples] = &[
    ("uuid", &["'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'"]),
    ("inet6", &["'::1'"]),
    ("datetime", &["'0000-00-00 00:00:00'"]),
    ("timestamp NULL", &["'0000-00-00 00:00:00'"]),
];

const SQLITE: &[Samples] = &[
    ("INTEGER", &["-9223372036854775808", "9007199254740993", "'abc'", "1.5"]),
    ("REAL", DOUBLES),
    ("DOUBLE", &["9e999", "-9e999"]),
    ("NUMERIC", &["1.5", "7", "'n/a'"]),
    ("DECIMAL(10, 2)", &["0.1"]),
    ("BOOLEAN", &["true", "false"]),
    ("TEXT", TEXTS),
    ("VARCHAR(9)", TEXTS),
    ("CLOB", &["'a' || char(0) || 'b'"]),
    ("BLOB", &["x'00ff'", "x''", "1234"]),
    ("", &["1", "'1'", "1.5", "'true'"]),
    ("DATE", DATES),
    ("DATETIME", LOCAL_TIMES),
    ("TIMESTAMP", &["'2024-06-01T12:00:00+02:00'", "1717243200", "2460463.25"]),
    ("JSON", JSON),
    ("INTEGER AS (id * 2) VIRTUAL", &[]),
    ("INTEGER AS (id * 3) STORED", &[]),
];

pub fn column_types(engine: Engine) -> Vec<Samples> {
    match engine {
        Engine::Sqlite => SQLITE.to_vec(),
        Engine::Postgres => POSTGRES.to_vec(),
        Engine::Mysql => [MYSQL_AND_MARIADB, MYSQL].concat(),
        Engine::Mariadb => [MYSQL_AND_MARIADB, MARIADB].concat(),
    }
}

/// The types that a source can follow, each with three rising values.
pub fn cursor_types(engine: Engine) -> Vec<Samples> {
    const INTEGERS: &[&str] = &["-5", "0", "127"];
    const DAYS: &[&str] = &["'0001-01-01'", "'1969-12-31'", "'2024-02-29'"];
    const TIMES: &[&str] = &["'2024-06-01 12:00:00'", "'2024-06-01 12:00:01'", "'2024-12-01 00:00:00'"];
    let own: &[Samples] = match engine {
        Engine::Sqlite => &[("TEXT", TIMES), ("REAL", &["2460463.25", "1717300000.25", "1717400000000.0"])],
        Engine::Postgres => {
            &[("timestamptz", TIMES), ("timestamp(0)", TIMES), ("information_schema.time_stamp", TIMES)]
        }
        Engine::Mysql | Engine::Mariadb => &[
            ("tinyint", INTEGERS),
            ("mediumint", INTEGERS),
            ("bigint unsigned", &["0", "1", "9223372036854775807"]),
            ("datetime", DAYS),
            ("datetime(6)", TIMES),
            ("timestamp(6) NULL", &["'1970-01-01 01:00:01'", "'2024-06-01 12:00:00'", "'2024-06-01 12:00:00.000001'"]),
        ],
    };
    let all: &[Samples] = &[
        ("smallint", INTEGERS),
        ("integer", INTEGERS),
        ("bigint", &["-9223372036854775807", "9007199254740993", "9223372036854775807"]),
        ("date", DAYS),
        ("timestamp NULL", TIMES),
    ];
    [all, own].concat()
}
