//! MySQL and MariaDB. Every parameter goes in as a string, since a prepared statement keeps the types that it saw
//! first.

use mysql_async::consts::ColumnType;
use mysql_async::prelude::Queryable;
use mysql_async::{Column, Conn, OptsBuilder, SslOpts, Value};

use super::address::ServerAddress;
use super::connection::{
    Connection, Parameter, Purpose, RowVisitor, base64_cell, failure, float_cell, fraction, server_timeouts,
};
use crate::connectors::rows::{Cell, numbers};
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};

const BINARY_CHARSET: u16 = 63;
/// The largest packet that the protocol allows. A server may send rows that are larger than those it accepts.
const PACKET_BYTES_MAX: usize = 1 << 30;
/// An upper bound on the bytes that the protocol adds to a statement, and to each parameter.
const FRAMING_BYTES: usize = 16;
/// The variable that keeps the server's own time zone while the session has another.
pub const SERVER_ZONE: &str = "@flowstead_zone";
/// An expression that fails when it is evaluated, and its error code. An upsert uses it to refuse a row.
pub const KEY_CLASH: (&str, u16) = ("(SELECT NULL UNION ALL SELECT NULL)", 1242);
/// The classes of SQLSTATE for a truncation, a signal, a violation of cardinality, bad data, a constraint and a view's
/// check.
const ROW_CLASSES: [&str; 7] = ["01", "02", "21", "22", "23", "44", "45"];
/// The errors that a row causes, and that have no class to say so.
const ROW_CODES: [u16; 22] = [
    1118, // The row is too large for the engine.
    1299, // The time does not exist in the zone.
    1300, 1977, 3854, 3988, // The text does not fit the character set.
    1301, // A function's result is over max_allowed_packet.
    1364, 1423, // A column has no value and no default.
    1366, 1411, // A value is wrong for its column, or for a function.
    1369, // A view's CHECK OPTION fails.
    1526, 1748, // No partition takes the row.
    1644, // A trigger has signalled.
    3643, // The geometry has another reference system.
    3751, 3752, 3905, // A value does not fit a functional or multi-valued index.
    3819, // A CHECK constraint fails.
    6136, 6138, // The value is no vector.
];

pub struct Mysql<'a> {
    task: &'a Task,
    connection: Conn,
    /// The server hangs up on a packet of this size.
    max_allowed_packet: usize,
}

fn database_error(error: mysql_async::Error) -> Error {
    failure(&error, false)
}

fn insert_error(error: mysql_async::Error) -> Error {
    let mysql_async::Error::Server(server) = &error else { return database_error(error) };
    if server.code == KEY_CLASH.1 {
        return Error::invalid(
            "the row has the same value in a unique key as another row, whose sink.key.columns are not exactly its own",
        );
    }
    failure(&error, ROW_CLASSES.iter().any(|class| server.state.starts_with(class)) || ROW_CODES.contains(&server.code))
}

pub fn connect(task: &Task, address: ServerAddress, purpose: Purpose) -> Result<Mysql<'_>> {
    let roots = || rustls_native_certs::load_native_certs().certs.iter().map(|root| root.to_vec().into()).collect();
    let tls = address.uses_tls.then(|| SslOpts::default().with_disable_built_in_roots(true).with_root_certs(roots()));
    let options = OptsBuilder::default()
        .ip_or_hostname(address.host)
        .tcp_port(address.port.unwrap_or(3306))
        .prefer_socket(false)
        .max_allowed_packet(Some(PACKET_BYTES_MAX))
        .ssl_opts(tls);
    let options = options
        .user(Some(address.user))
        .pass(address.password)
        .db_name(Some(address.database).filter(|name| !name.is_empty()));
    let mut mysql = Mysql {
        task,
        connection: task.with_timeout(Conn::new(options))?.map_err(database_error)?,
        max_allowed_packet: 0,
    };
    let (lock, idle) = server_timeouts(task);
    // The server's own settings might leave a transaction open, or cut an answer short.
    mysql.run(&format!(
        "SET NAMES utf8mb4, autocommit = 1, completion_type = 'NO_CHAIN', sql_select_limit = {}, \
         lock_wait_timeout = {lock}, {SERVER_ZONE} = @@time_zone",
        u64::MAX
    ))?;
    mysql.run(&match purpose {
        Purpose::Read => "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ".to_owned(),
        // Without these modes, MySQL may silently cut a value that does not fit its column, and replace an id of 0.
        Purpose::Write => format!(
            "SET sql_mode = concat_ws(',', nullif(@@sql_mode, ''), 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO'), \
             innodb_lock_wait_timeout = {lock}, wait_timeout = {idle}"
        ),
    })?;
    let limit =
        task.with_timeout(mysql.connection.query_first("SELECT @@max_allowed_packet"))?.map_err(database_error)?;
    mysql.max_allowed_packet = limit.unwrap_or(PACKET_BYTES_MAX);
    Ok(mysql)
}

fn value(parameter: &Parameter) -> Value {
    match parameter {
        Parameter::Null => Value::NULL,
        Parameter::Text(text) | Parameter::ServerTime(text) => text.into(),
        Parameter::Bytes(bytes) => bytes.clone().into(),
        Parameter::Integer(number) => number.to_string().into(),
        Parameter::Real(number) => number.to_string().into(),
    }
}

fn cell(value: &Value, column: &Column) -> Result<Cell> {
    Ok(match (value, column.column_type()) {
        (Value::NULL, _) => Cell::Null,
        (Value::Int(number), _) => Cell::Json(number.to_string()),
        (Value::UInt(number), _) => Cell::Json(number.to_string()),
        (Value::Float(number), _) => float_cell(*number),
        (Value::Double(number), _) => float_cell(*number),
        (Value::Date(year, month, day, ..), ColumnType::MYSQL_TYPE_DATE) => {
            Cell::Text(format!("{year:04}-{month:02}-{day:02}"))
        }
        (Value::Date(year, month, day, hour, minute, second, micros), _) => {
            Cell::Text(format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}{}", fraction(*micros)))
        }
        (Value::Time(is_negative, days, hours, minute, second, micros), _) => Cell::Text(format!(
            "{}{:02}:{minute:02}:{second:02}{}",
            if *is_negative { "-" } else { "" },
            days * 24 + u32::from(*hours),
            fraction(*micros)
        )),
        (Value::Bytes(digits), ColumnType::MYSQL_TYPE_NEWDECIMAL) => {
            let digits = String::from_utf8_lossy(digits);
            // With ZEROFILL the digits have leading zeros, which JSON does not allow.
            numbers::with_mark(&digits, '.').map_or_else(|| Cell::Text(digits.to_string()), Cell::Json)
        }
        (Value::Bytes(json), ColumnType::MYSQL_TYPE_JSON) => Cell::from_json(&String::from_utf8_lossy(json))?,
        (Value::Bytes(bytes), _) if column.character_set() == BINARY_CHARSET => base64_cell(bytes),
        (Value::Bytes(text), _) => Cell::Text(String::from_utf8_lossy(text).into_owned()),
    })
}

impl Connection for Mysql<'_> {
    fn begin(&mut self) -> Result<()> {
        self.run("START TRANSACTION")
    }

    fn insert(&mut self, sql: &str, parameters: &[&Parameter]) -> Result<()> {
        let values: Vec<_> = parameters.iter().copied().map(value).collect();
        let sizes =
            values.iter().map(|value| FRAMING_BYTES + if let Value::Bytes(bytes) = value { bytes.len() } else { 0 });
        let bytes = FRAMING_BYTES + sql.len().max(sizes.sum());
        if bytes >= self.max_allowed_packet {
            return Err(Error::invalid(format!(
                "the row needs {bytes} bytes, and the database's max_allowed_packet is {}",
                self.max_allowed_packet
            )));
        }
        self.task.with_timeout(self.connection.exec_drop(sql, values))?.map_err(insert_error)
    }

    fn run(&mut self, sql: &str) -> Result<()> {
        self.task.with_timeout(self.connection.query_drop(sql))?.map_err(database_error)
    }

    fn query(&mut self, sql: &str, parameters: &[Parameter], visit: RowVisitor<'_>) -> Result<()> {
        let mut rows = self
            .task
            .with_timeout(self.connection.exec_iter(sql, parameters.iter().map(value).collect::<Vec<_>>()))?
            .map_err(database_error)?;
        while let Some(row) = self.task.with_timeout(rows.next())?.map_err(database_error)? {
            visit(
                row.columns_ref()
                    .iter()
                    .enumerate()
                    .map(|(index, column)| cell(&row[index], column))
                    .collect::<Result<_>>()?,
            )?;
        }
        Ok(())
    }
}
