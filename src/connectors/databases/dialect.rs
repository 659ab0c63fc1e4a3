//! How the SQL of the three kinds of database differs in names and parameters.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Postgres,
    Mysql,
    Sqlite,
}

impl Dialect {
    pub fn quote(self, name: &str) -> String {
        let quote = if self == Self::Mysql { "`" } else { "\"" };
        format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)))
    }

    pub fn table(self, schema: Option<&str>, name: &str) -> String {
        let names = schema.filter(|_| self != Self::Sqlite).into_iter().chain([name]);
        names.map(|name| self.quote(name)).collect::<Vec<_>>().join(".")
    }

    /// The placeholder for the parameter with this index, which counts from 0.
    pub fn placeholder(self, index: usize) -> String {
        if self == Self::Postgres { format!("${}", index + 1) } else { "?".to_owned() }
    }

    /// What to select so that the value of an expression can be read, whatever its type.
    pub fn as_cell(self, expression: &str) -> String {
        if self == Self::Postgres { format!("to_json({expression})") } else { expression.to_owned() }
    }
}
