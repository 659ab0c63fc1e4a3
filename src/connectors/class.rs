//! The classes of connector, and the settings that each takes.

use super::config::Config;
use super::dates::Order;
use super::task::Task;
use super::{dataset_sink, files, jdbc, perf, webhook};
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

/// A key, the kind of its value, whether it must be given, and what it means.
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
    jdbc:sqlite:/srv/files/shop.db with an absolute path within the server's connector roots";

const AUTO_OR_BOOLEAN: Kind = Choice(&["auto", "true", "false"]);

const COMMON: &[Definition] = &[
    ("decimal.mark", Choice(&[".", ","]), Optional, "For columns that make a number of a text like 1,234"),
    ("date.order", Choice(&Order::NAMES), Optional, "The order of day, month and year in a date like 01/02/2024"),
    ("date.year.min", Number(9900), Optional, "The earliest year that a year of two digits can mean"),
];
const SOURCE: &[Definition] =
    &[("key.column", Text, Optional, "The column, by its new name, whose value is each event's key")];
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
        "An FTP connection that stands for the host, port, user and password",
    ),
    ("ftp.hostname", Text, Required, "The server's name or address"),
    ("ftp.port", Number(65_535), Default("21"), "The server's port"),
    ("ftp.user.name", Text, Required, "The user to log in as"),
    ("ftp.user.password", Password, Required, "That user's password"),
];
const READING: &[Definition] = &[
    (
        "file.format",
        Choice(&["auto", "csv", "jsonl"]),
        Default("auto"),
        "With auto, a file that begins with { is JSON Lines",
    ),
    ("file.stable.ms", Number(DAY_MS), Default("2000"), "How long a file must stay unchanged before it is read"),
    ("poll.interval.ms", Number(DAY_MS), Default("1000"), "The pause between looks at the folder"),
    ("csv.delimiter", Choice(&[",", ";", "tab", "|"]), Optional, "By default each file shows its own"),
    (
        "csv.header",
        AUTO_OR_BOOLEAN,
        Default("auto"),
        "Whether the first line has names; with auto it is looked for, and needed",
    ),
    ("csv.quotes", AUTO_OR_BOOLEAN, Default("auto"), "Whether quotes enclose cells, or are text like any other"),
];
const WRITING: &[Definition] = &[
    ("file.format", Choice(&["csv", "jsonl"]), Default("csv"), "The format of the files"),
    (
        "file.bytes.max",
        Number(1 << 30),
        Default("67108864"),
        "A file is published once its rows have this size in the topic",
    ),
    ("csv.guard.formulas", Boolean, Default("true"), "Whether text that a spreadsheet would run gets ' before it"),
];
const ROTATION: &[Definition] = &[
    ("flush.line.count", Number(1 << 30), Default("1000000"), "A file is published at this many rows"),
    ("rotate.interval.ms", Number(DAY_MS), Default("10000"), "A file is published this long after its first row"),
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
                ("ftp.input.folder", Text, Required, "Where files arrive"),
                ("ftp.error.folder", Text, Required, "Where a file goes that can't be read"),
                (
                    "ftp.completed.folder",
                    Text,
                    Optional,
                    "Where a file goes once it is read; without it, it is deleted",
                ),
                ("ftp.encode", Encoding, Default("UTF-8"), "The encoding of files that do not show their own"),
            ],
            READING,
            SOURCE,
        ],
        check: files::check_ftp_source,
        run: files::run_ftp_source,
    },
    Class {
        short_name: "ftp-sink",
        ohara_name: "ftp.FtpSink",
        is_source: false,
        is_parallel: true,
        settings: &[
            FTP,
            &[
                ("ftp.output.folder", Text, Required, "Where files are published"),
                ("ftp.needHeader", Boolean, Default("true"), "Whether a CSV file begins with the names of its columns"),
                ("ftp.encode", UTF8, Default("UTF-8"), "Files are always UTF-8"),
            ],
            WRITING,
            ROTATION,
        ],
        check: |_, _| Ok(()),
        run: files::run_ftp_sink,
    },
    Class {
        short_name: "folder-source",
        ohara_name: "folder.FolderSource",
        is_source: true,
        is_parallel: true,
        settings: &[
            &[
                ("input.folder", Path, Required, "Where files arrive"),
                ("error.folder", Path, Required, "Where a file goes that can't be read"),
                ("completed.folder", Path, Optional, "Where a file goes once it is read; without it, it is deleted"),
                ("file.encoding", Encoding, Default("UTF-8"), "The encoding of files that do not show their own"),
            ],
            READING,
            SOURCE,
        ],
        check: files::check_folder_source,
        run: files::run_folder_source,
    },
    Class {
        short_name: "folder-sink",
        ohara_name: "folder.FolderSink",
        is_source: false,
        is_parallel: true,
        settings: &[
            &[
                ("output.folder", Path, Required, "Where files are published"),
                ("csv.header", Boolean, Default("true"), "Whether a CSV file begins with the names of its columns"),
            ],
            WRITING,
            ROTATION,
        ],
        check: |_, _| Ok(()),
        run: files::run_folder_sink,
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
                    "An HDFS connection that stands for the URL",
                ),
                ("hdfs.url", Url(&["hdfs://", "webhdfs://", "swebhdfs://", "file://"]), Required, "The file system"),
                ("hdfs.user", Text, Optional, "The user to act as"),
                ("tmp.dir", Text, Default("/tmp"), "Where files are written"),
                ("data.dir", Text, Default("/data"), "Where files are published, by topic and partition"),
                (
                    "datafile.prefix.name",
                    Text,
                    Default("part"),
                    "What the names of files begin with; letters and digits",
                ),
                (
                    "datafile.needheader",
                    Boolean,
                    Default("true"),
                    "Whether a CSV file begins with the names of its columns",
                ),
                ("datafile.encode", UTF8, Default("UTF-8"), "Files are always UTF-8"),
                ("flush.line.count", Number(1 << 30), Default("1000"), "A file is published at this many rows"),
                (
                    "rotate.interval.ms",
                    Number(DAY_MS),
                    Default("60000"),
                    "A file is published this long after its first row",
                ),
            ],
            WRITING,
        ],
        check: files::check_hdfs_sink,
        run: files::run_hdfs_sink,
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
                    "A JDBC connection that stands for the URL, user and password",
                ),
                ("source.db.url", JDBC_URL, Required, JDBC_URL_FORMS),
                ("source.db.username", Text, Optional, "The user to log in as"),
                ("source.db.password", Password, Optional, "That user's password"),
                ("source.table.name", Text, Required, "The table or view to read"),
                (
                    "source.timestamp.column.name",
                    Text,
                    Required,
                    "A time or an integer that grows with each new or changed row",
                ),
                ("source.time.zone", Text, Optional, "The zone of that column's times, if it is not the database's"),
                ("source.schema.pattern", Text, Optional, "The table's schema"),
                ("source.schema.catalog", Text, Optional, "In MySQL, the table's database"),
                ("mode", Choice(&["timestamp"]), Default("timestamp"), "How new rows are found"),
                (
                    "source.overlap.ms",
                    Number(30 * DAY_MS),
                    Default("60000"),
                    "How far a row that commits late may lie behind the newest",
                ),
                ("poll.interval.ms", Number(DAY_MS), Default("1000"), "The pause between looks at the table"),
            ],
            SOURCE,
        ],
        check: jdbc::check_source,
        run: jdbc::run_source,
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
                "A JDBC connection that stands for the URL, user and password",
            ),
            ("sink.db.url", JDBC_URL, Required, JDBC_URL_FORMS),
            ("sink.db.username", Text, Optional, "The user to log in as"),
            ("sink.db.password", Password, Optional, "That user's password"),
            ("sink.table.name", Text, Required, "The table to write; it is created from the columns if it is missing"),
            (
                "sink.auto.create",
                Boolean,
                Default("false"),
                "Whether a missing table is created from the first rows, if no columns are given",
            ),
            ("sink.schema.name", Text, Optional, "The table's schema"),
            (
                "sink.key.columns",
                Text,
                Optional,
                "Columns, separated by commas, by which a row replaces an earlier one",
            ),
            (
                "sink.json.strings",
                Choice(&["documents", "keep", "parse"]),
                Optional,
                "Which strings a JSON column takes for JSON text: objects and arrays, none, or all that are JSON",
            ),
        ]],
        check: jdbc::check_sink,
        run: jdbc::run_sink,
    },
    Class {
        short_name: "perf-source",
        ohara_name: "perf.PerfSource",
        is_source: true,
        is_parallel: true,
        settings: &[
            &[
                ("perf.batch", Number(1_000_000), Default("10"), "How many rows each task makes at a time"),
                ("perf.frequence", Duration, Default("1 second"), "The pause between batches"),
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
            ("webhook.url", Url(&["http://", "https://"]), Required, "Where rows are posted, as a JSON array"),
            ("webhook.authorization", Password, Optional, "The value of the Authorization header"),
            ("webhook.batch", Number(10_000), Default("100"), "The most rows in one request"),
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
            ("dataset.name", Dataset, Required, "The dataset to write"),
            (
                "dataset.key.column",
                Text,
                Required,
                "The column that has the key; for a Kiji table, those of the id, separated by commas",
            ),
            (
                "dataset.value.column",
                Text,
                Default("value"),
                "For a key-value table or a time series, the column that has the value",
            ),
            ("dataset.time.column", Text, Default("time"), "For a time series, the column that has the time"),
        ]],
        check: |_, _| Ok(()),
        run: dataset_sink::run,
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
