//! The queries that read the store as it was after some commit. Each is one statement, and so sees one state of the
//! tables, the horizon included.

use bytes::Bytes;

use super::connection::{Connection, SqlFailure};
use super::schema::{self, KeyColumns};
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::storage::engine::chunk::Chunk;
use crate::storage::engine::store::{Key, KeyRange, LogId};

const VALUES: &str = "
    SELECT k.place, COALESCE(
        (SELECT value FROM flowstead_cells c WHERE c.lead = k.lead AND c.digest = k.digest AND born <= $3),
        (SELECT CASE WHEN born <= $3 THEN value END FROM flowstead_past p
            WHERE p.lead = k.lead AND p.digest = k.digest AND died > $3 ORDER BY died LIMIT 1))
    FROM unnest($1::bytea[], $2::bytea[]) WITH ORDINALITY AS k (lead, digest, place)
    UNION ALL SELECT NULL, NULL FROM flowstead_marks WHERE name = 'horizon' AND value > $3";

/// A page of a scan. Large values are left out, which bounds the size of the page.
const PAGE: &str = "
    SELECT key, value FROM (
        (SELECT lead || rest AS key, CASE WHEN length(value) <= 8192 THEN value END AS value FROM flowstead_cells
            WHERE lead >= $1 AND lead <= $2 AND lead || rest >= $3 AND lead || rest < $4 AND born <= $5
            ORDER BY lead, rest LIMIT $6)
        UNION ALL
        (SELECT lead || rest, CASE WHEN length(value) <= 8192 THEN value END FROM flowstead_past
            WHERE lead >= $1 AND lead <= $2 AND lead || rest >= $3 AND lead || rest < $4 AND born <= $5 AND died + 0 > $5
            ORDER BY lead, rest LIMIT $6)
        UNION ALL
        (SELECT NULL, NULL FROM flowstead_marks WHERE name = 'horizon' AND value > $5)
    ) AS found ORDER BY key NULLS FIRST LIMIT $6";

fn too_old() -> Error {
    Error::outage("the store no longer has this snapshot, since the node was cut off from it for too long")
}

pub async fn values(connection: &Connection, keys: &[Key], seq: i64) -> Result<Vec<Option<Bytes>>, SqlFailure> {
    let (columns, mut values) = (KeyColumns::of(keys), vec![None; keys.len()]);
    for row in connection.query(VALUES, &[&columns.leads, &columns.digests, &seq]).await? {
        let place = row.get::<_, Option<i64>>(0).ok_or_else(too_old)?;
        values[place as usize - 1] = row.get::<_, Option<&[u8]>>(1).map(Bytes::copy_from_slice);
    }
    Ok(values)
}

/// The first keys of the range, each with its value unless that is large.
pub async fn page(
    connection: &Connection,
    range: &KeyRange,
    seq: i64,
    rows_max: i64,
) -> Result<Vec<(Vec<u8>, Option<Vec<u8>>)>, SqlFailure> {
    let leads = [&range.start, &range.end].map(|key| schema::lead(key));
    let rows = connection.query(PAGE, &[&leads[0], &leads[1], &range.start, &range.end, &seq, &rows_max]).await?;
    rows.iter().map(|row| Ok((row.get::<_, Option<_>>(0).ok_or_else(too_old)?, row.get(1)))).collect()
}

/// The pieces of a log that have these first offsets and partitions, in that order.
pub async fn pieces(connection: &Connection, log: LogId, wanted: &[(Offset, u8)]) -> Result<Vec<Bytes>, SqlFailure> {
    const PIECES: &str = "
        SELECT (SELECT bytes FROM flowstead_pieces p WHERE p.log = $1 AND p.first = k.first AND p.part = k.part)
        FROM unnest($2::bigint[], $3::bigint[]) WITH ORDINALITY AS k (first, part, place) ORDER BY k.place";
    let (firsts, partitions): (Vec<_>, Vec<_>) =
        wanted.iter().map(|(first, partition)| (first.cast_signed(), i64::from(*partition))).unzip();
    let rows = connection.query(PIECES, &[&log.0.cast_signed(), &firsts, &partitions]).await?;
    let piece = |(row, (first, partition)): (&tokio_postgres::Row, &(Offset, u8))| {
        let missing =
            || Error::outage(format!("the store lacks partition {partition} at offset {first} in log {}", log.0));
        Ok(Bytes::copy_from_slice(row.get::<_, Option<&[u8]>>(0).ok_or_else(missing)?))
    };
    rows.iter().zip(wanted).map(piece).collect()
}

/// The head of the chunk that holds `offset`, and if `reads_ahead`, those of some chunks after it.
pub async fn chunks(
    connection: &Connection,
    log: LogId,
    offset: Offset,
    reads_ahead: bool,
) -> Result<Vec<Chunk>, SqlFailure> {
    const CHUNKS: &str = "
        (SELECT first, bytes FROM flowstead_heads WHERE log = $1 AND first <= $2 ORDER BY first DESC LIMIT 1)
        UNION ALL
        SELECT first, bytes FROM (SELECT first, bytes FROM flowstead_heads WHERE log = $1 AND first > $2 ORDER BY first LIMIT $3) AS later
            WHERE length(bytes) <= 131072";
    let ahead: i64 = if reads_ahead { 15 } else { 0 };
    let rows = connection.query(CHUNKS, &[&log.0.cast_signed(), &offset.cast_signed(), &ahead]).await?;
    let decode = |row: &tokio_postgres::Row| {
        Chunk::decode(row.get::<_, i64>(0).cast_unsigned(), Bytes::copy_from_slice(row.get(1)))
    };
    let mut chunks = rows.iter().map(decode).collect::<Result<Vec<_>>>()?;
    chunks.sort_by_key(|chunk| chunk.header.first);
    if chunks.first().is_none_or(|chunk| !chunk.offsets().contains(&offset)) {
        return Err(Error::outage(format!("the store has no offset {offset} in log {}", log.0)).into());
    }
    Ok(chunks)
}
