//! The SQL objects that an application declares, and the rules by which a deploy makes the catalog agree with them.
//!
//! A worker has planned each statement before the deploy's transaction. What to do about it is decided here, within
//! that transaction and from what it reads, so a deploy is serializable with every other change of the catalog. A plan
//! is only stored if its inputs are still what it was made for, which [`ddl`] checks.

use super::catalog;
use super::ddl::{self, Applied};
use super::definition::{Definition, IfExists, Inputs, NewObject, ObjectKind, identifier, identifiers};
use crate::model::clock::{TimeMs, Ttl};
use crate::model::error::{Error, Result, listed};
use crate::model::names::{DatasetName, Name, Namespace};
use crate::model::sql_script::{self, Statement};
use crate::model::table_schema::{RowLayout, StreamSchema, TableColumn, TableIndex, TableSchema};
use crate::storage::catalog::deploy::{SqlAction, SqlChange, SqlObjects};
use crate::storage::catalog::{datasets, indexes, materialized_views, streams};
use crate::storage::dataset::Dataset;
use crate::storage::dataset::cells::{self, Section};
use crate::storage::records::keys;
use crate::storage::records::plain_views::{PlainView, RelationName};
use crate::storage::txn::Txn;

/// How an object that exists may differ from its declaration, and yet be left as it is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Tolerance {
    #[default]
    None,
    /// It may have further columns, another TTL and other partitions. This is for going back to earlier code.
    Additions,
    /// Only what is missing is created. This is for a restart of a server with the same Rust application.
    All,
}

/// An application's statements, each planned and with the words that say where it stands.
#[derive(Default)]
pub struct DeclaredSql {
    pub statements: Vec<(String, Declaration)>,
    pub tolerance: Tolerance,
}

pub struct Declaration {
    pub name: String,
    pub object: Box<NewObject>,
}

impl SqlObjects for DeclaredSql {
    fn declare(&self, txn: &mut Txn, namespace: &Namespace, now_ms: TimeMs) -> Result<Vec<SqlChange>> {
        let mut changes = Vec::new();
        for (place, declaration) in &self.statements {
            let action = declaration.apply(txn, namespace, self.tolerance, now_ms).map_err(|error| error.at(place))?;
            let (kind, name) = (declaration.object.kind().to_string(), declaration.name.clone());
            changes.extend(action.map(|action| SqlChange { kind, name, action }));
        }
        Ok(changes)
    }
}

/// Fails for a statement that creates none of the objects that an application can have.
pub fn check_declarable(statement: &Statement<'_>) -> Result<()> {
    let words: Vec<_> = sql_script::leading_words(statement.text).take(5).collect();
    let mut words: Vec<_> = words.iter().map(String::as_str).collect();
    if words.starts_with(&["CREATE", "OR", "REPLACE"]) {
        words.drain(1..3);
    }
    let found = match words.as_slice() {
        ["CREATE", "STREAM" | "TABLE" | "INDEX" | "VIEW", ..]
        | ["CREATE", "UNIQUE", "INDEX", ..]
        | ["CREATE", "MATERIALIZED", "VIEW", ..] => return Ok(()),
        ["CREATE", what, ..] => format!("CREATE {what:.40}"),
        [first, ..] => format!("{first:.40}"),
        [] => "this statement".to_owned(),
    };
    Err(Error::invalid(format!(
        "an application can't declare {found}, but only CREATE STREAM, TABLE, INDEX, VIEW and MATERIALIZED VIEW"
    )))
}

/// Adds the likely cause to the error of a statement that names a view whose columns are about to change.
pub fn with_advice(txn: &mut Txn, namespace: &Namespace, statement: &Statement<'_>, error: Error) -> Error {
    let is_named = |view: &Name| {
        sql_script::normalized(statement.text).any(|word| word.trim_matches('"').eq_ignore_ascii_case(view.as_str()))
    };
    let views = materialized_views::being_reshaped(txn, namespace).unwrap_or_default();
    let Some(view) = views.into_iter().find(is_named) else { return error };
    let advice = "only once its replacement has filled, so deploy that change first, and this one after a FLUSH";
    Error::new(error.kind, format!("{error}; {view} gets its new columns and its new key {advice}"))
}

impl Declaration {
    /// Returns what it has done, if anything.
    pub fn apply(
        &self,
        txn: &mut Txn,
        namespace: &Namespace,
        tolerance: Tolerance,
        now_ms: TimeMs,
    ) -> Result<Option<SqlAction>> {
        let (kind, name) = (self.object.kind(), &self.name);
        if kind == ObjectKind::Index {
            return self.apply_index(txn, namespace, tolerance, now_ms);
        }
        let Some(old) = ddl::find(txn, namespace, name)?.filter(|old| old.kind == Some(kind)) else {
            let gains_columns = kind == ObjectKind::Stream && catalog::stream(txn, namespace, name)?.is_some();
            self.create(txn, namespace, IfExists::Fail, now_ms)?;
            return Ok(Some(if gains_columns { SqlAction::Altered } else { SqlAction::Created }));
        };
        if tolerance == Tolerance::All {
            return Ok(None);
        }
        match self.compare(txn, namespace, old.relation.into_name(), tolerance)? {
            Comparison::Same => Ok(None),
            Comparison::OtherQuery => {
                self.create(txn, namespace, IfExists::Replace, now_ms).map(|_| Some(SqlAction::Replaced))
            }
            Comparison::Gains(columns) => {
                let columns = columns.into_iter().map(|column| (column, IfExists::Fail)).collect();
                let alter = Definition::AddColumns { kind, name: name.clone(), may_be_missing: false, columns };
                ddl::apply(txn, namespace, &alter, now_ms).map(|_| Some(SqlAction::Altered))
            }
            Comparison::Differs(difference) => Err(self.conflict(&difference)),
        }
    }

    fn conflict(&self, difference: &str) -> Error {
        let (kind, name) = (self.object.kind(), &self.name);
        Error::conflict(format!(
            "the {kind} {name} exists and {difference}; declare it as it is (SHOW CREATE {} {}), drop it, or use \
             another name",
            kind.keyword(),
            identifier(name)
        ))
    }

    fn create(&self, txn: &mut Txn, namespace: &Namespace, if_exists: IfExists, now_ms: TimeMs) -> Result<Applied> {
        if let NewObject::View { inputs, .. } | NewObject::MaterializedView { inputs, .. } = &*self.object {
            check_inputs_keep_their_columns(txn, namespace, inputs)?;
        }
        let definition = Definition::Create { name: self.name.clone(), object: self.object.clone(), if_exists };
        ddl::apply(txn, namespace, &definition, now_ms)
    }

    fn compare(&self, txn: &mut Txn, namespace: &Namespace, name: Name, tolerance: Tolerance) -> Result<Comparison> {
        let of_query = |is_same| if is_same { Comparison::Same } else { Comparison::OtherQuery };
        Ok(match &*self.object {
            NewObject::Table(declared) => {
                let dataset = Dataset::new(datasets::get(txn, &namespace.dataset(name))?)?;
                compare_tables(dataset.expect_table()?, declared, tolerance)
            }
            NewObject::Stream { schema, partitions, ttl_seconds } => {
                let stream = streams::get(txn, &namespace.stream(name))?;
                let count = txn.snapshot().partitions(stream.log)?.count();
                let old = stream.schema.ok_or_else(|| Error::internal("a typed stream has no columns"))?;
                let is_strict = tolerance == Tolerance::None;
                match (partitions, ttl_seconds) {
                    (Some(declared), _) if is_strict && *declared != count => {
                        Comparison::Differs(format!("has partitions = {count}, not {declared}"))
                    }
                    (_, Some(declared)) if is_strict && Ttl::from_seconds(*declared) != stream.ttl => {
                        let ttl = match stream.ttl {
                            Ttl::INFINITE => "no ttl".to_owned(),
                            ttl => format!("a ttl of {} seconds", ttl.seconds()),
                        };
                        Comparison::Differs(format!("has {ttl}, not one of {declared} seconds"))
                    }
                    _ => compare_streams(&old, schema, tolerance),
                }
            }
            NewObject::View { view, .. } => {
                let old = txn.load(&keys::plain_view(namespace, &name))?;
                of_query(old.is_some_and(|old| is_same_view(&old, view)))
            }
            NewObject::MaterializedView { sql, .. } => {
                let view = materialized_views::get(txn, &namespace.dataset(name))?;
                let newest = view.replacement.unwrap_or(view.current).id;
                of_query(sql_script::means_the_same(&materialized_views::definition_of(txn, newest)?.sql, sql))
            }
            NewObject::Index { .. } => unreachable!("an index is no relation"),
        })
    }

    fn apply_index(
        &self,
        txn: &mut Txn,
        namespace: &Namespace,
        tolerance: Tolerance,
        now_ms: TimeMs,
    ) -> Result<Option<SqlAction>> {
        let NewObject::Index { table, columns, is_unique } = &*self.object else { return Ok(None) };
        let old = ddl::find_index(txn, namespace, &self.name)?.filter(|(_, old)| old.failure.is_none());
        let Some((dataset, old)) = old else {
            let added = self.create(txn, namespace, IfExists::Fail, now_ms)?.index;
            added.map_or(Ok(()), |(dataset, id)| begin_fill(txn, &dataset, id))?;
            return Ok(Some(SqlAction::Created));
        };
        let is_on_table = ddl::find(txn, namespace, table)?
            .is_some_and(|found| found.relation == RelationName::Dataset(dataset.name.clone()));
        let indexed = Dataset::new(datasets::get(txn, &dataset)?)?;
        let names = names_at(indexed.expect_table()?, &old.columns);
        if tolerance == Tolerance::All || is_on_table && names == *columns && old.is_unique == *is_unique {
            return Ok(None);
        }
        let unique = if old.is_unique { "unique" } else { "not unique" };
        Err(self.conflict(&format!("is on {} {}, and {unique}", dataset.name, identifiers(&names))))
    }
}

/// Builds the index of a small table at once, and leaves that of a larger one to the background. A unique index could
/// fail there, after the deploy has succeeded, and is therefore refused.
fn begin_fill(txn: &mut Txn, dataset: &DatasetName, id: u64) -> Result<()> {
    let record = datasets::get(txn, dataset)?;
    let mut rest = cells::section(record.id, Section::Cells);
    indexes::fill_some(txn, record, id, &mut rest)?;
    let table = datasets::get(txn, dataset)?.spec.table;
    match table.iter().flat_map(|table| &table.indexes).find(|index| index.id == id) {
        Some(TableIndex { failure: Some(failure), .. }) => Err(Error::conflict(failure.clone())),
        Some(TableIndex { is_unique: true, is_built: false, .. }) => Err(Error::conflict(format!(
            "{} has too many rows for a deploy to check that they are unique; first run this statement by itself",
            dataset.name
        ))),
        _ => Ok(()),
    }
}

/// A query is planned on the columns that its inputs have now. On a view that is about to get others, it would mean
/// something else than it does where the application is deployed for the first time.
fn check_inputs_keep_their_columns(txn: &mut Txn, namespace: &Namespace, inputs: &Inputs) -> Result<()> {
    let reads = |view: &Name| inputs.iter().any(|(_, input)| input.name() == RelationName::Dataset(view.clone()));
    match materialized_views::being_reshaped(txn, namespace)?.into_iter().find(reads) {
        Some(view) => Err(Error::conflict(format!("it reads the materialized view {view}, which is being replaced"))),
        None => Ok(()),
    }
}

#[derive(Debug, PartialEq)]
enum Comparison {
    Same,
    Gains(Vec<TableColumn>),
    OtherQuery,
    /// The text completes the words "it exists and".
    Differs(String),
}

fn is_same_view(old: &PlainView, declared: &PlainView) -> bool {
    // What `*` stands for is fixed when a view is created, so only the names that the statement gives are compared.
    let given_names = |view: &PlainView| {
        let renamed = view.columns.iter().filter(|column| column.name != column.stored_name);
        renamed.map(|column| (column.stored_name.clone(), column.name.clone())).collect::<Vec<_>>()
    };
    sql_script::means_the_same(&old.query, &declared.query) && given_names(old) == given_names(declared)
}

fn names_at(table: &TableSchema, columns: &[usize]) -> Vec<String> {
    columns.iter().map(|column| table.columns[*column].name.clone()).collect()
}

fn compare_tables(old: &TableSchema, declared: &TableSchema, tolerance: Tolerance) -> Comparison {
    let key = |table: &TableSchema| match &table.layout {
        RowLayout::Keyed(key) => format!("the primary key {}", identifiers(&names_at(table, key))),
        _ => "no primary key".to_owned(),
    };
    if key(old) != key(declared) {
        return Comparison::Differs(format!("has {}, where the declaration has {}", key(old), key(declared)));
    }
    compare_columns(&old.columns, &declared.columns, tolerance)
}

fn compare_streams(old: &StreamSchema, declared: &StreamSchema, tolerance: Tolerance) -> Comparison {
    let time = |schema: &StreamSchema| match (schema.event_time, schema.lateness_us) {
        (None, _) => "no event_time".to_owned(),
        (Some(column), None) => format!("the event_time {} and no lateness", schema.columns[column].name),
        (Some(column), Some(lateness_us)) => {
            let seconds = lateness_us as f64 / 1e6;
            format!("the event_time {} and a lateness of {seconds} seconds", schema.columns[column].name)
        }
    };
    if time(old) != time(declared) {
        return Comparison::Differs(format!("has {}, where the declaration has {}", time(old), time(declared)));
    }
    compare_columns(&old.columns, &declared.columns, tolerance)
}

fn compare_columns(old: &[TableColumn], declared: &[TableColumn], tolerance: Tolerance) -> Comparison {
    let shown = |column: &TableColumn| {
        let not_null = if column.is_not_null { " NOT NULL" } else { "" };
        format!("{} {}{not_null}", identifier(&column.name), column.sql_type)
    };
    if let Some((old, declared)) = old.iter().zip(declared).find(|(old, declared)| old != declared) {
        return Comparison::Differs(match shown(old) == shown(declared) {
            true => format!("has another default for the column {}", old.name),
            false => format!("has the column {}, where the declaration has {}", shown(old), shown(declared)),
        });
    }
    let common = old.len().min(declared.len());
    let (further, gained) = (&old[common..], &declared[common..]);
    if !further.is_empty() && tolerance == Tolerance::None {
        return Comparison::Differs(format!("also has {}", listed(further.iter().map(shown))));
    }
    match gained.iter().find(|column| column.is_not_null || column.default.is_some()) {
        Some(column) => {
            Comparison::Differs(format!("lacks {}, which can't be added with NOT NULL or a DEFAULT", column.name))
        }
        None if gained.is_empty() => Comparison::Same,
        None => Comparison::Gains(gained.to_vec()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::sql_type::SqlType;

    #[test]
    fn only_nullable_columns_at_the_end_are_gained() {
        let [a, b] = ["a", "b"].map(|name| TableColumn::new(name, SqlType::Long));
        let (one, two, strict) = ([a.clone()], [a.clone(), b.clone()], Tolerance::None);
        let differs = |text: &str| Comparison::Differs(text.to_owned());
        assert_eq!(compare_columns(&two, &two, strict), Comparison::Same);
        assert_eq!(compare_columns(&one, &two, strict), Comparison::Gains(vec![b.clone()]));
        assert_eq!(compare_columns(&two, &one, strict), differs("also has b BIGINT"));
        assert_eq!(compare_columns(&two, &one, Tolerance::Additions), Comparison::Same);
        assert_eq!(
            compare_columns(&one, &[b.clone(), a.clone()], Tolerance::Additions),
            differs("has the column a BIGINT, where the declaration has b BIGINT")
        );
        assert_eq!(
            compare_columns(&one, &[a, TableColumn { is_not_null: true, ..b }], strict),
            differs("lacks b, which can't be added with NOT NULL or a DEFAULT")
        );
    }

    #[test]
    fn other_statements_are_refused_by_name() {
        let check = |text| check_declarable(&Statement { text, line: 1 });
        for text in ["create /* a */ or replace materialized view v", "CREATE UNIQUE INDEX ON t", "Create Stream s"] {
            assert_eq!(check(text), Ok(()), "{text}");
        }
        for (text, name) in
            [("drop table t", "DROP"), ("CREATE OR REPLACE sink s", "CREATE SINK"), ("(SELECT 1)", "this statement")]
        {
            assert!(check(text).unwrap_err().message.contains(&format!("can't declare {name},")), "{text}");
        }
    }
}
