//! Streams a backup of the whole store, from one snapshot.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::web::Bytes;
use tokio::sync::mpsc;

use crate::http::openapi::{About, Shape};
use crate::http::server::reply::Reply;
use crate::http::server::state::State;
use crate::model::error::Error;
use crate::storage::backup::{copy, file};

const CONTENT_TYPE: &str = "application/octet-stream";
const PIECE_BYTES: usize = 256 << 10;

pub const MAKE: About = |it| {
    it.is("Server", "back up", "Download a consistent copy of all data, for `flowstead restore`")
        .note("It holds the passwords of connectors and brokers. Answers 503 while two others are being made.")
        .gives_as(CONTENT_TYPE, Shape::bytes())
};

/// An error cuts the connection, and a backup without its end is refused.
pub async fn make(state: State) -> Reply {
    let permit = state.control.admission.admit_backup()?;
    let root = &state.root;
    let (snapshot, send_timeout) =
        (root.database.store().frozen_snapshot(), Duration::from_millis(root.settings.body_timeout_ms));
    let ((sender, mut pieces), runtime) = (mpsc::channel(2), tokio::runtime::Handle::current());
    tokio::task::spawn_blocking(move || {
        // A reader that stalls would keep the snapshot, and with it all that is deleted meanwhile.
        let send = |piece: Bytes| {
            runtime
                .block_on(sender.send_timeout(piece, send_timeout))
                .map_err(|_| Error::unavailable("its reader is gone"))
        };
        let mut piece = Vec::new();
        let written = file::write(&|visit| copy::walk(&snapshot, visit), |bytes| {
            piece.extend_from_slice(bytes);
            if piece.len() < PIECE_BYTES { Ok(()) } else { send(std::mem::take(&mut piece).into()) }
        });
        drop((snapshot, permit));
        if let Err(error) = written.and_then(|()| send(piece.into())).and_then(|()| send(Bytes::new())) {
            tracing::error!("a backup has failed: {error}");
        }
    });
    // An empty piece marks the end of a complete backup.
    let body = futures_util::stream::poll_fn(move |context| {
        pieces.poll_recv(context).map(|piece| match piece {
            Some(piece) => (!piece.is_empty()).then_some(Ok(piece)),
            None => Some(Err(Error::unavailable("the backup has failed"))),
        })
    });
    Ok(HttpResponse::Ok().content_type(CONTENT_TYPE).streaming(body))
}
