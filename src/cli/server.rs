//! A server's lifecycle: take the port and the data directory, resume the programs, serve, and drain on a signal.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::logging::log_to_stderr;
use super::output::print_line;
use super::{store, tls};
use crate::actors::root::Root;
use crate::apps::package::native::NativeApp;
use crate::control::{Control, monitor};
use crate::http;
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::model::settings::Settings;
use crate::storage::engine::embedded::EmbeddedStore;

/// How long a server stays up after its store has failed, to tell its clients and its load balancer of the failure.
const STOP_DELAY_AFTER_FAILURE: Duration = Duration::from_secs(2);

pub struct RunningServer {
    pub control: Arc<Control>,
    pub root: Arc<Root>,
    pub url: String,
    http: JoinHandle<std::io::Result<()>>,
    stopping: watch::Sender<bool>,
    signals: JoinHandle<()>,
}

impl RunningServer {
    pub async fn start(settings: Settings, native: Vec<NativeApp>) -> Result<Self> {
        Self::start_on(Clock::system(), settings, native).await
    }

    pub async fn start_on(clock: Clock, mut settings: Settings, native: Vec<NativeApp>) -> Result<Self> {
        log_to_stderr(settings.log_level, true);
        raise_file_limit();
        let stopping = watch::Sender::new(false);
        let signals = stop_on_signal(stopping.clone())
            .map_err(|error| Error::unavailable(format!("can't listen for signals: {error}")))?;

        check_exposure(&settings)?;
        let tls = tls::load(&settings)?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        // The port is bound first, so that a taken port leaves no new directory behind. A second server with the same
        // settings finds both taken, and the directory's error is then the more helpful one.
        let listener = bind(SocketAddr::new(settings.bind, settings.port));
        let (listener, address) =
            listener.map_err(|error| EmbeddedStore::check_free(&settings.data_dir).err().unwrap_or(error))?;
        if settings.store.is_some() {
            if address.ip().is_unspecified() && settings.advertise.is_none() {
                return Err(Error::invalid(format!(
                    "say where the other nodes reach this one: --advertise {scheme}://HOST:{}",
                    address.port()
                )));
            }
            settings.advertise.get_or_insert_with(|| format!("{scheme}://{address}"));
            store::create_scratch_dir(&settings.data_dir)?;
        }
        let url = settings.store.as_ref().map(|url| url.0.as_str());
        let store =
            store::open(&settings.data_dir, url, settings.cache_bytes_max, settings.disk_reserve_bytes, clock.clone())?;
        let control = Arc::new(Control::start(Arc::new(settings), store, clock, native).await?);
        let root = control.root.clone();
        let reporter = Arc::downgrade(&control);
        root.cluster
            .report_with(move || reporter.upgrade().map(|control| monitor::heartbeat(&control)).unwrap_or_default());
        if root.settings.secure && control.accounts.users()?.is_empty() {
            tracing::warn!(
                "no one can log in; stop the server and run `flowstead user add NAME --role admin --password-stdin`"
            );
        }
        if let Some(failure) = root.database.store().failure() {
            actix::spawn(stop_on_failure(failure, stopping.clone()));
        }
        let server = http::serve(listener, tls, control.clone(), stopped(&stopping));
        let server = server.map_err(|error| Error::unavailable(format!("can't serve on {address}: {error}")))?;
        let shown = if address.ip().is_unspecified() {
            SocketAddr::new(Ipv4Addr::LOCALHOST.into(), address.port())
        } else {
            address
        };
        Ok(Self { control, root, url: format!("{scheme}://{shown}"), http: actix::spawn(server), stopping, signals })
    }

    pub fn announce(self) -> Self {
        print_line(format_args!("Flowstead is listening on {}", self.url));
        self
    }

    /// Resolves once a signal has come, or [`Self::stop`] was called.
    pub fn stop_requested(&self) -> impl Future<Output = ()> + use<> {
        stopped(&self.stopping)
    }

    pub fn stop(&self) {
        self.stopping.send_replace(true);
    }

    /// Serves until a stop is requested. Then answers the requests in flight, drains the programs and closes the store.
    pub async fn run_until_stopped(self) -> Result<()> {
        let (asked, mut http) = (self.stop_requested(), self.http);
        // A node hands its work over without waiting for idle connections to close.
        let leaving = async {
            asked.await;
            self.root.cluster.stop_admitting().await;
        };
        let ended = tokio::select! {
            ended = &mut http => Some(ended),
            () = leaving => None,
        };
        self.root.drain().await;
        let served = if let Some(ended) = ended { ended } else { http.await };
        let served = served.unwrap_or_else(|panic| Err(std::io::Error::other(panic)));
        let store = self.root.database.store();
        store.close();
        self.signals.abort();
        store.failure().and_then(|failure| failure.borrow().clone()).map_or(Ok(()), Err)?;
        served.map_err(|error| Error::unavailable(format!("the HTTP server failed: {error}")))
    }
}

fn stopped(stopping: &watch::Sender<bool>) -> impl Future<Output = ()> + Send + use<> {
    let mut stopping = stopping.subscribe();
    async move { drop(stopping.wait_for(|stop| *stop).await) }
}

/// Stops the server once its store fails. What the disk holds is unknown after a failed write, and only a restart finds
/// out.
async fn stop_on_failure(mut failure: watch::Receiver<Option<Error>>, stopping: watch::Sender<bool>) {
    if let Ok(Some(error)) = failure.wait_for(Option::is_some).await.map(|failure| failure.clone()) {
        tracing::error!("{error}; the server accepts no more writes, and ends");
        tokio::time::sleep(STOP_DELAY_AFTER_FAILURE).await;
        stopping.send_replace(true);
    }
}

fn check_exposure(settings: &Settings) -> Result<()> {
    let address = settings.bind;
    if address.to_canonical().is_loopback() {
        return Ok(());
    }
    if !settings.secure && !settings.allow_insecure_bind {
        let remedy = "use --secure, or --allow-insecure-bind on a network that you trust";
        return Err(Error::invalid(format!(
            "anyone who reaches {address} could run code here and read all data; {remedy}"
        )));
    }
    if settings.secure && settings.tls_cert.is_none() {
        tracing::warn!(
            "passwords and tokens reach {address} unencrypted; give --tls-cert and --tls-key, or use a proxy that has TLS"
        );
    }
    Ok(())
}

fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let listen = || {
        let socket = if address.is_ipv4() { tokio::net::TcpSocket::new_v4() } else { tokio::net::TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(4096)?.into_std()?;
        listener.local_addr().map(|address| (listener, address))
    };
    listen().map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => Error::conflict(format!(
            "port {} on {} is already in use; choose another with --port",
            address.port(),
            address.ip()
        )),
        _ => Error::unavailable(format!("can't listen on {address}: {error}")),
    })
}

/// The first signal drains. A second one exits at once, which loses nothing that was acknowledged.
fn stop_on_signal(stopping: watch::Sender<bool>) -> std::io::Result<JoinHandle<()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(actix::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if stopping.send_replace(true) {
                std::process::exit(1);
            }
            tracing::info!("draining; a second signal exits at once");
        }
    }))
}

/// The usual soft limit of 1,024 descriptors is too few for the store's files and many connections.
fn raise_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls only access the struct that they are given.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) == 0 {
            limit.rlim_cur = limit.rlim_cur.max(limit.rlim_max.min(1 << 16));
            libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit);
        }
    }
}
