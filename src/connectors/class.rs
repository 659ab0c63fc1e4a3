//! The classes of connector, and the settings that each takes.

use super::config::Config;
use super::rows::dates::Order;
use super::sinks::{dataset, webhook};
use super::sources::perf;
use super::task::Task;
use super::{databases, file_systems};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::settings::Settings;
use crate::storage::catalog::connectors::ConnectionKind;

const PACKAGE: &str = "com.island.ohara.connector.";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Text,
    Password,
    /// From 1 up to this.
    Number(u64),
    Boolean,
    Duration,
    Choice(&'static [&'static str]),
    Encoding,
    /// A local path, which must lie within the server's roots.
    Path,
    /// The name of one that exists.
    Dataset,
    /// With one of these beginnings.
    Url(&'static [&'static str]),
    /// The id of a connection, with the setting that each of its fields stands for.
    Connection(ConnectionKind, &'static [(&'static str, &'static str)]),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Required,
    Optional,
    Default(&'static str),
}

/// A key, the kind of its value, whether it must be given, and what it means. The console's forms and
/// `docs/reference/connector-settings.md` are made from these.
pub type Definition = (&'static str, Kind, Need, &'static str);

pub struct Class {
    pub short_name: &'static str,
    /// Within Ohara's package.
    ohara_name: &'static str,
    pub is_source: bool,
    /// False for a class that has one task, however many are asked for.
    pub is_parallel: bool,
    settings: &'static [&'static [Definition]],
    /// What its settings must keep beyond their kinds, as far as that shows without the other side.
    pub check: fn(&Config, &Settings) -> Result<()>,
    pub run: fn(&Task) -> Result<()>,
}

use Kind::{Boolean, Choice, Connection, Dataset, Duration, Encoding, Number, Password, Path, Text, Url};
use Need::{Default, Optional, Required};

const DAY_MS: u64 = 86_400_000;
const JDBC_URL: Kind = Url(&["jdbc:postgresql://", "jdbc:mysql://", "jdbc:mariadb://", "jdbc:sqlite:"]);

const JDBC_URL_FORMS: &str = "The database, like jdbc:postgresql://host:5432/shop, jdbc:mysql://host:3306/shop, or \
    jdbc:sqlite:/srv/files/shop.db with an absolute path within the server's connector roots.";

const AUTO_OR_BOOLEAN: Kind = Choice(&["auto", "true", "false"]);

const COMMON: &[Definition] = &[
    (
        "decimal.mark",
        Choice(&[".", ","]),
        Optional,
        "The decimal mark decides whether a column reads 1,234 as a fraction or as a whole number.",
    ),
    ("date.order", Choice(&Order::NAMES), Optional, "The order of day, month and year in a date like 01/02/2024."),
    (
        "date.year.min",
        Number(9900),
        Optional,
        "The earliest year that two digits can mean. With 1950, 49 is 2049 and 50 is 1950.",
    ),
];
const SOURCE: &[Definition] = &[(
    "key.column",
    Text,
    Optional,
    "The column whose value becomes each event's key. If it is renamed, give its new name.",
)];
const FTP: &[Definition] = &[
    (
        "ftp.id",
        Connection(
            ConnectionKind::Ftp,
            &[
                ("hostname", "ftp.hostname"),
                ("port", "ftp.port"),
                ("user", "ftp.user.name"),
                ("password", "ftp.user.password"),
            ],
        ),
        Optional,
        "A saved FTP connection, which supplies the host, port, user and password.",
    ),
    ("ftp.hostname", Text, Required, "The FTP server's name or address."),
    ("ftp.port", Number(65_535), Default("21"), "The FTP server's port."),
    ("ftp.user.name", Text, Required, "The user to log in as."),
    ("ftp.user.password", Password, Required, "The password to log in with."),
];
const READING: &[Definition] = &[
    (
        "file.format",
        Choice(&["auto", "csv", "jsonl"]),
        Default("auto"),
        "With auto, a file that begins with { is read as JSON Lines, and any other as CSV.",
    ),
    (
        "file.stable.ms",
        Number(DAY_MS),
        Default("2000"),
        "A file is read once it has not changed for this many milliseconds.",
    ),
    (
        "poll.interval.ms",
        Number(DAY_MS),
        Default("1000"),
        "The source waits this many milliseconds between checks for new files.",
    ),
    (
        "csv.delimiter",
        Choice(&[",", ";", "tab", "|"]),
        Optional,
        "The character between cells. If it is not set, it is detected in each file.",
    ),
    (
        "csv.header",
        AUTO_OR_BOOLEAN,
        Default("auto"),
        "Whether the first line names the columns. With auto, a file without a header is rejected.",
    ),
    (
        "csv.quotes",
        AUTO_OR_BOOLEAN,
        Default("auto"),
        "With true, quotes enclose cells. With false, they are ordinary text. With auto, each file is examined.",
    ),
];
const WRITING: &[Definition] = &[
    ("file.format", Choice(&["csv", "jsonl"]), Default("csv"), "Files are written as CSV or as JSON Lines."),
    (
        "file.bytes.max",
        Number(1 << 30),
        Default("67108864"),
        "A file is finished once its rows, as the topic stores them, add up to this many bytes.",
    ),
    (
        "csv.guard.formulas",
        Boolean,
        Default("true"),
        "Whether to put ' before text that a spreadsheet would run as a formula.",
    ),
];
const ROTATION: &[Definition] = &[
    ("flush.line.count", Number(1 << 30), Default("1000000"), "A file is finished once it has this many rows."),
    (
        "rotate.interval.ms",
        Number(DAY_MS),
        Default("10000"),
        "A file is finished this many milliseconds after its first row.",
    ),
];
const UTF8: Kind = Choice(&["UTF-8", "UTF8"]);

pub static CLASSES: [Class; 10] = [
    Class {
        short_name: "ftp-source",
        ohara_name: "ftp.FtpSource",
        is_source: true,
        is_parallel: true,
        settings: &[
            FTP,
            &[
                ("ftp.input.folder", Text, Required, "The folder to read files from."),
                ("ftp.error.folder", Text, Required, "A rejected file is moved to this folder."),
                (
                    "ftp.completed.folder",
                    Text,
                    Optional,
                    "A file is moved to this folder once it has been read. If no folder is set, the file is deleted.",
                ),
                (
                    "ftp.encode",
                    Encoding,
                    Default("UTF-8"),
                    "The encoding of files that are not recognized as UTF-8 or UTF-16.",
                ),
            ],
            READING,
            SOURCE,
        ],
        check: file_systems::check_ftp_source,
        run: file_systems::run_ftp_source,
    },
    Class {
        short_name: "ftp-sink",
        ohara_name: "ftp.FtpSink",
        is_source: false,
        is_parallel: true,
        settings: &[
            FTP,
            &[
                ("ftp.output.folder", Text, Required, "The folder to write files to."),
                ("ftp.needHeader", Boolean, Default("true"), "Whether a CSV file begins with a header line."),
                ("ftp.encode", UTF8, Default("UTF-8"), "Files are always written in UTF-8."),
            ],
            WRITING,
            ROTATION,
        ],
        check: |_, _| Ok(()),
        run: file_systems::run_ftp_sink,
    },
    Class {
        short_name: "folder-source",
        ohara_name: "folder.FolderSource",
        is_source: true,
        is_parallel: true,
        settings: &[
            &[
                ("input.folder", Path, Required, "The folder to read files from."),
                ("error.folder", Path, Required, "A rejected file is moved to this folder."),
                (
                    "completed.folder",
                    Path,
                    Optional,
                    "A file is moved to this folder once it has been read. If no folder is set, the file is deleted.",
                ),
                (
                    "file.encoding",
                    Encoding,
                    Default("UTF-8"),
                    "The encoding of files that are not recognized as UTF-8 or UTF-16.",
                ),
            ],
            READING,
            SOURCE,
        ],
        check: file_systems::check_folder_source,
        run: file_systems::run_folder_source,
    },
    Class {
        short_name: "folder-sink",
        ohara_name: "folder.FolderSink",
        is_source: false,
        is_parallel: true,
        settings: &[
            &[
                ("output.folder", Path, Required, "The folder to write files to."),
                ("csv.header", Boolean, Default("true"), "Whether a CSV file begins with a header line."),
            ],
            WRITING,
            ROTATION,
        ],
        check: |_, _| Ok(()),
        run: file_systems::run_folder_sink,
    },
    Class {
        short_name: "hdfs-sink",
        ohara_name: "hdfs.HDFSSinkConnector",
        is_source: false,
        is_parallel: true,
        settings: &[
            &[
                (
                    "hdfs.id",
                    Connection(ConnectionKind::Hdfs, &[("uri", "hdfs.url")]),
                    Optional,
                    "A saved HDFS connection, which supplies the URL.",
                ),
                (
                    "hdfs.url",
                    Url(&["hdfs://", "webhdfs://", "swebhdfs://", "file://"]),
                    Required,
                    "The file system to write to, like hdfs://namenode:9000.",
                ),
                ("hdfs.user", Text, Optional, "The HDFS user to write as."),
                (
                    "tmp.dir",
                    Text,
                    Default("/tmp"),
                    "Unfinished files are kept in this folder. It must differ from data.dir.",
                ),
                (
                    "data.dir",
                    Text,
                    Default("/data"),
                    "Finished files are moved below this folder, by topic and partition.",
                ),
                (
                    "datafile.prefix.name",
                    Text,
                    Default("part"),
                    "File names begin with this prefix, which may have only ASCII letters and digits.",
                ),
                ("datafile.needheader", Boolean, Default("true"), "Whether a CSV file begins with a header line."),
                ("datafile.encode", UTF8, Default("UTF-8"), "Files are always written in UTF-8."),
                (
                    "flush.line.count",
                    Number(1 << 30),
                    Default("1000"),
                    "A file is finished once it has this many rows.",
                ),
                (
                    "rotate.interval.ms",
                    Number(DAY_MS),
                    Default("60000"),
                    "A file is finished this many milliseconds after its first row.",
                ),
            ],
            WRITING,
        ],
        check: file_systems::check_hdfs_sink,
        run: file_systems::run_hdfs_sink,
    },
    Class {
        short_name: "jdbc-source",
        ohara_name: "jdbc.source.JDBCSourceConnector",
        is_source: true,
        is_parallel: false,
        settings: &[
            &[
                (
                    "jdbc.id",
                    Connection(
                        ConnectionKind::Jdbc,
                        &[("url", "source.db.url"), ("user", "source.db.username"), ("password", "source.db.password")],
                    ),
                    Optional,
                    "A saved JDBC connection, which supplies the URL, user and password.",
                ),
                ("source.db.url", JDBC_URL, Required, JDBC_URL_FORMS),
                ("source.db.username", Text, Optional, "The user to log in as."),
                ("source.db.password", Password, Optional, "The password to log in with."),
                ("source.table.name", Text, Required, "The table or view to read."),
                (
                    "source.timestamp.column.name",
                    Text,
                    Required,
                    "The column by which new rows are found. Its timestamp, date or integer must grow with each new or changed row.",
                ),
                (
                    "source.time.zone",
                    Text,
                    Optional,
                    "The time zone of the timestamp column, like Asia/Tokyo. Set it if it differs from the database's.",
                ),
                (
                    "source.schema.pattern",
                    Text,
                    Optional,
                    "The table's schema, or in MySQL its database. It is an exact name, not a pattern.",
                ),
                (
                    "source.schema.catalog",
                    Text,
                    Optional,
                    "In MySQL and MariaDB, the table's database. It is used only if source.schema.pattern is not set.",
                ),
                (
                    "mode",
                    Choice(&["timestamp"]),
                    Default("timestamp"),
                    "New rows are found by the timestamp column. There is no other mode.",
                ),
                (
                    "source.overlap.ms",
                    Number(30 * DAY_MS),
                    Default("60000"),
                    "Each poll goes back this far from the newest row, to find rows that committed late. It counts milliseconds, or the units of an integer column.",
                ),
                (
                    "poll.interval.ms",
                    Number(DAY_MS),
                    Default("1000"),
                    "The source waits this many milliseconds between checks for new rows.",
                ),
            ],
            SOURCE,
        ],
        check: databases::check_source,
        run: databases::run_source,
    },
    Class {
        short_name: "jdbc-sink",
        ohara_name: "jdbc.sink.JDBCSinkConnector",
        is_source: false,
        is_parallel: true,
        settings: &[&[
            (
                "jdbc.id",
                Connection(
                    ConnectionKind::Jdbc,
                    &[("url", "sink.db.url"), ("user", "sink.db.username"), ("password", "sink.db.password")],
                ),
                Optional,
                "A saved JDBC connection, which supplies the URL, user and password.",
            ),
            ("sink.db.url", JDBC_URL, Required, JDBC_URL_FORMS),
            ("sink.db.username", Text, Optional, "The user to log in as."),
            ("sink.db.password", Password, Optional, "The password to log in with."),
            (
                "sink.table.name",
                Text,
                Required,
                "The table to write to. If it is missing and columns is set, it is created.",
            ),
            (
                "sink.auto.create",
                Boolean,
                Default("false"),
                "Whether a missing table is created from the first rows when columns is not set.",
            ),
            ("sink.schema.name", Text, Optional, "The table's schema, or in MySQL its database."),
            (
                "sink.key.columns",
                Text,
                Optional,
                "The columns of a unique key, separated by commas. A row replaces the one that has the same values in them.",
            ),
            (
                "sink.json.strings",
                Choice(&["documents", "keep", "parse"]),
                Optional,
                "Which strings are parsed when they go into a JSON column: objects and arrays (documents, the default), none (keep), or any valid JSON (parse).",
            ),
        ]],
        check: databases::check_sink,
        run: databases::run_sink,
    },
    Class {
        short_name: "perf-source",
        ohara_name: "perf.PerfSource",
        is_source: true,
        is_parallel: true,
        settings: &[
            &[
                ("perf.batch", Number(1_000_000), Default("10"), "Each task generates this many rows at a time."),
                ("perf.frequence", Duration, Default("1 second"), "Each task waits this long between batches."),
            ],
            SOURCE,
        ],
        check: |_, _| Ok(()),
        run: perf::run,
    },
    Class {
        short_name: "webhook-sink",
        ohara_name: "webhook.WebhookSink",
        is_source: false,
        is_parallel: true,
        settings: &[&[
            ("webhook.url", Url(&["http://", "https://"]), Required, "Rows are posted to this URL as a JSON array."),
            (
                "webhook.authorization",
                Password,
                Optional,
                "The value of each request's Authorization header, like Bearer TOKEN. It overrides a user and password in the URL.",
            ),
            ("webhook.batch", Number(10_000), Default("100"), "A request has at most this many rows."),
        ]],
        check: webhook::check,
        run: webhook::run,
    },
    Class {
        short_name: "dataset-sink",
        ohara_name: "dataset.DatasetSink",
        is_source: false,
        is_parallel: true,
        settings: &[&[
            ("dataset.name", Dataset, Required, "The dataset to write to, which must exist."),
            (
                "dataset.key.column",
                Text,
                Required,
                "The column that holds the key. For a Kiji table, list the columns of the entity id, separated by commas.",
            ),
            (
                "dataset.value.column",
                Text,
                Default("value"),
                "The column that holds the value, if the dataset is a key-value table or a time series.",
            ),
            (
                "dataset.time.column",
                Text,
                Default("time"),
                "The column that holds the time, if the dataset is a time series.",
            ),
        ]],
        check: |_, _| Ok(()),
        run: dataset::run,
    },
];

impl Class {
    /// By its full name, the last word of that, or its short name.
    pub fn find(name: &str) -> Result<&'static Self> {
        let is_meant = |class: &&Self| {
            [Some(class.short_name), Some(&class.full_name()), class.ohara_name.rsplit('.').next()]
                .contains(&Some(name))
        };
        let unknown = || {
            Error::invalid(format!(
                "there is no connector class {}; there are {}",
                quoted(name),
                listed(CLASSES.iter().map(|class| class.short_name))
            ))
        };
        CLASSES.iter().find(is_meant).ok_or_else(unknown)
    }

    pub fn full_name(&self) -> String {
        format!("{PACKAGE}{}", self.ohara_name)
    }

    pub fn needs_columns(&self) -> bool {
        self.short_name == "perf-source"
    }

    pub fn definitions(&self) -> impl Iterator<Item = &'static Definition> + use<> {
        self.settings.iter().copied().flatten().chain(COMMON)
    }
}
