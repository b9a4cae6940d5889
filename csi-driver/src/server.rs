//! Serves gRPC on a Unix socket, and counts and logs each call.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Instant;

use anyhow::Context;
use drover_proto::rpc::{CallError, ErrorCode};
use prometheus::{HistogramVec, register_histogram_vec};
use tokio::net::UnixListener;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::service::Routes;
use tonic::{Code, Response, Status};

use crate::authority;

static CALLS: LazyLock<HistogramVec> = LazyLock::new(|| {
    let buckets = vec![0.01, 0.1, 1.0, 10.0, 60.0];
    register_histogram_vec!("drover_csi_call_seconds", "How long CSI calls took.", &["call", "code"], buckets)
        .expect("the metric is registered once")
});

/// Removes the socket's file, which is how the kubelet learns that a plugin has left.
struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // A successor may have bound the path already.
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Binds `path` at once, in place of any socket left there. The future serves until it is dropped.
pub fn serve(path: &Path, routes: Routes) -> anyhow::Result<impl Future<Output = anyhow::Result<()>> + use<>> {
    let bind = || {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        match fs::remove_file(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        Ok((UnixListener::bind(path)?, SocketFile { path: path.into(), inode: fs::symlink_metadata(path)?.ino() }))
    };
    let (listener, file) = bind().with_context(|| format!("cannot listen on {}", path.display()))?;
    let connections = UnixListenerStream::new(listener).map(|socket| socket.map(authority::rewrite));
    Ok(async move {
        let result = tonic::transport::Server::builder().add_routes(routes).serve_with_incoming(connections).await;
        result.with_context(|| format!("cannot serve {}", file.path.display()))?;
        drop(file);
        Ok(())
    })
}

/// Runs the body of the call `name`.
pub async fn answer<T>(name: &str, body: impl Future<Output = Result<T, Status>>) -> Result<Response<T>, Status> {
    let started = Instant::now();
    let result = body.await;
    let code = result.as_ref().err().map_or(Code::Ok, Status::code);
    CALLS.with_label_values(&[name, &format!("{code:?}")]).observe(started.elapsed().as_secs_f64());
    if let Err(status) = &result {
        tracing::warn!(call = name, ?code, "{}", status.message());
    }
    result.map(Response::new)
}

/// The value of a field that the specification requires.
pub fn required<'a>(field: &str, value: &'a str) -> Result<&'a str, Status> {
    if value.is_empty() { Err(missing(field)) } else { Ok(value) }
}

pub fn missing(field: &str) -> Status {
    Status::invalid_argument(format!("{field} is required"))
}

pub fn status_of(error: CallError) -> Status {
    let code = match error.code {
        ErrorCode::Invalid => Code::InvalidArgument,
        ErrorCode::NotFound => Code::NotFound,
        ErrorCode::AlreadyExists => Code::AlreadyExists,
        ErrorCode::Precondition => Code::FailedPrecondition,
        ErrorCode::Denied => Code::PermissionDenied,
        ErrorCode::Unavailable => Code::Unavailable,
        ErrorCode::Internal => Code::Internal,
    };
    Status::new(code, error.message)
}
