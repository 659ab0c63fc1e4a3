//! The one error type below the API edge. The kind says whose fault it is; the message says what was
//! wrong, with which value, and what to do.

use std::fmt::Display;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The request is malformed.
    Invalid,
    /// The caller has not shown who they are.
    Unauthenticated,
    Forbidden,
    NotFound,
    /// A limit on the number of some kind of thing has been reached.
    Exhausted,
    /// The caller must wait before trying again.
    Throttled,
    /// Another server refused, or could not be reached.
    Remote,
    /// The request is well formed, but the current state forbids it.
    Conflict,
    /// The request passes a size limit.
    TooLarge,
    /// A program can't run as it is.
    Unrunnable,
    /// The environment failed or is overloaded; the same request may work later.
    Unavailable,
    /// The store is unreachable or takes no writes. The work that met this is not at fault, and starts over.
    Outage,
    /// The disk is short of free space.
    Full,
    /// Damaged data or a bug.
    Internal,
}

impl Kind {
    /// The kind that the HTTP status in another node's error reply stands for.
    pub fn of_status(status: u16) -> Self {
        let kinds = [
            Self::Invalid,
            Self::Forbidden,
            Self::NotFound,
            Self::Conflict,
            Self::TooLarge,
            Self::Unrunnable,
            Self::Internal,
        ];
        kinds.into_iter().find(|kind| kind.http_status() == status).unwrap_or(Self::Unavailable)
    }

    /// The status that HTTP clients see, and so do programs that call a service.
    pub fn http_status(self) -> u16 {
        match self {
            Self::Invalid => 400,
            Self::NotFound => 404,
            Self::Unauthenticated => 401,
            Self::Forbidden => 403,
            Self::Conflict | Self::Exhausted => 409,
            Self::Throttled => 429,
            Self::Remote => 502,
            Self::TooLarge => 413,
            Self::Unrunnable => 422,
            Self::Internal => 500,
            Self::Unavailable | Self::Outage => 503,
            Self::Full => 507,
        }
    }
}

/// An error. It is the size of one pointer, so that a `Result` on a hot path fits in registers.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.message)]
pub struct Error(Box<Details>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Details {
    pub kind: Kind,
    pub message: String,
}

impl std::ops::Deref for Error {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl Error {
    #[cold]
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self(Box::new(Details { kind, message: message.into() }))
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Kind::Invalid, message)
    }

    pub fn unauthenticated(message: impl Into<String>) -> Self {
        Self::new(Kind::Unauthenticated, message)
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(Kind::Forbidden, message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(Kind::NotFound, message)
    }

    pub fn conflict(message: impl Into<String>) -> Self {
        Self::new(Kind::Conflict, message)
    }

    pub fn too_large(message: impl Into<String>) -> Self {
        Self::new(Kind::TooLarge, message)
    }

    pub fn unrunnable(message: impl Into<String>) -> Self {
        Self::new(Kind::Unrunnable, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Kind::Unavailable, message)
    }

    pub fn outage(message: impl Into<String>) -> Self {
        Self::new(Kind::Outage, message)
    }

    pub fn internal(message: impl Into<String>) -> Self {
        Self::new(Kind::Internal, message)
    }

    /// Whether the store or another system is at fault, as opposed to an input.
    pub fn is_of_environment(&self) -> bool {
        self.is_transient() || self.kind == Kind::Internal
    }

    /// Whether the same work may succeed later.
    pub fn is_transient(&self) -> bool {
        matches!(self.kind, Kind::Unavailable | Kind::Outage | Kind::Full)
    }

    pub fn is_outage(&self) -> bool {
        self.kind == Kind::Outage
    }

    /// Says where the error happened, in front of its message.
    pub fn at(self, context: impl Display) -> Self {
        Self::new(self.kind, format!("{context}: {}", self.message))
    }
}

/// Quotes a user's value for a message, cut short so that the message stays readable.
pub fn quoted(value: impl AsRef<[u8]>) -> String {
    const SHOWN_BYTES_MAX: usize = 80;
    let value = value.as_ref();
    let shown = String::from_utf8_lossy(&value[..value.len().min(SHOWN_BYTES_MAX)]);
    let cut = if value.len() > SHOWN_BYTES_MAX { "..." } else { "" };
    format!("{shown:?}{cut}")
}

/// Lists the valid choices for a message.
pub fn listed<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "none".to_owned() } else { items.join(", ") }
}

/// A number with commas between its thousands.
pub fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

/// A count with its noun, as in `1 row` and `2,000 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" })
}
