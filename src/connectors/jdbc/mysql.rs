//! MySQL and MariaDB.

use mysql_async::consts::ColumnType;
use mysql_async::prelude::Queryable;
use mysql_async::{Column, Conn, OptsBuilder, SslOpts, Value};

use super::{Address, Connection, Parameter, Visitor, base64_cell, failure, float_cell};
use crate::connectors::numbers;
use crate::connectors::row::Cell;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};

const BINARY_CHARSET: u16 = 63;

pub struct Mysql<'a> {
    task: &'a Task,
    connection: Conn,
}

/// Bad data, a constraint or a trigger's refusal; by number, a missing value and a wrong one.
fn failed(error: mysql_async::Error) -> Error {
    let is_refusal = |state: &str, code| {
        ["01", "22", "23", "45"].iter().any(|class| state.starts_with(class)) || matches!(code, 1364 | 1366 | 3819)
    };
    failure(&error, matches!(&error, mysql_async::Error::Server(server) if is_refusal(&server.state, server.code)))
}

pub fn connect(task: &Task, address: Address) -> Result<Mysql<'_>> {
    let roots = || rustls_native_certs::load_native_certs().certs.iter().map(|root| root.to_vec().into()).collect();
    let tls = address.uses_tls.then(|| SslOpts::default().with_disable_built_in_roots(true).with_root_certs(roots()));
    let options = OptsBuilder::default()
        .ip_or_hostname(address.host)
        .tcp_port(address.port.unwrap_or(3306))
        .prefer_socket(false)
        .ssl_opts(tls);
    let options = options
        .user(Some(address.user))
        .pass(address.password)
        .db_name(Some(address.database).filter(|name| !name.is_empty()));
    let mut mysql =
        Mysql { task, connection: task.within_time(Conn::new(options))?.map_err(|error| failure(&error, false))? };
    // Otherwise a value that does not fit its column may be cut in silence.
    mysql.run("SET NAMES utf8mb4, SESSION sql_mode = concat_ws(',', nullif(@@sql_mode, ''), 'STRICT_ALL_TABLES')")?;
    Ok(mysql)
}

fn value(parameter: &Parameter) -> Value {
    match parameter {
        Parameter::Cell(Cell::Null) => Value::NULL,
        Parameter::Cell(Cell::Json(json)) if json.parse::<bool>().is_ok() => (json == "true").into(),
        Parameter::Cell(Cell::Text(text) | Cell::Json(text)) => text.into(),
        Parameter::Bytes(bytes) => bytes.clone().into(),
    }
}

fn cell(value: &Value, column: &Column) -> Result<Cell> {
    let fraction = |micros: u32| format!(".{micros:06}").trim_end_matches('0').trim_end_matches('.').to_owned();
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
            // With ZEROFILL they are not JSON as they stand.
            numbers::with_mark(&digits, '.').map_or_else(|| Cell::Text(digits.to_string()), Cell::Json)
        }
        (Value::Bytes(json), ColumnType::MYSQL_TYPE_JSON) => Cell::from_json(&String::from_utf8_lossy(json))?,
        (Value::Bytes(bytes), _) if column.character_set() == BINARY_CHARSET => base64_cell(bytes),
        (Value::Bytes(text), _) => Cell::Text(String::from_utf8_lossy(text).into_owned()),
    })
}

impl Connection for Mysql<'_> {
    fn run(&mut self, sql: &str) -> Result<()> {
        self.task.within_time(self.connection.query_drop(sql))?.map_err(failed)
    }

    fn query(&mut self, sql: &str, parameters: &[Parameter], visit: Visitor<'_>) -> Result<()> {
        let mut rows = self
            .task
            .within_time(self.connection.exec_iter(sql, parameters.iter().map(value).collect::<Vec<_>>()))?
            .map_err(failed)?;
        while let Some(row) = self.task.within_time(rows.next())?.map_err(failed)? {
            visit(
                row.columns_ref()
                    .iter()
                    .enumerate()
                    .map(|(place, column)| cell(&row[place], column))
                    .collect::<Result<_>>()?,
            )?;
        }
        Ok(())
    }
}
