//! Carries one connection's frames to and from the running catalog.

use std::io;
use std::time::Duration;

use drover_proto::frame;
use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::session::{Batch, FromCatalog, FromClient};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use crate::Error;
use crate::commit::{Cleanup, Shared};
use crate::live::{Link, Live, Outbox, OutboxReader};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// A longer batch is applied in parts, and other sessions get the lock between them.
const ITEMS_PER_TURN: usize = 256;
/// Messages that are ready together go out in one write, up to about this size.
const WRITE_BYTES: usize = 64 << 10;

pub async fn session(shared: &Shared, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut reader = BufReader::new(reader);
    let (outbox, outgoing) = Outbox::new();
    let welcome = match timeout(HELLO_TIMEOUT, frame::read(&mut reader)).await?? {
        FromClient::Hello(hello) => shared.change(|live| live.handle_hello(hello, outbox.clone())).await,
        FromClient::StandIn(client) => shared.change(|live| live.handle_stand_in(client, outbox.clone())).await,
        _ => Err(Error::Invalid("a connection starts with Hello".into())),
    };
    let welcome = match welcome {
        Ok(welcome) => welcome,
        Err(error) => return send(&mut writer, &frame::encode(&FromCatalog::Closed(error.into()))?).await,
    };
    let link = Link { client: welcome.client, outbox };
    let _hangup = Cleanup(shared, |live: &mut Live| live.handle_hangup(&link));
    send(&mut writer, &frame::encode(&FromCatalog::Welcome(welcome))?).await?;
    // One task does both, and the reader comes first, so that an answer is written in the turn that read its request.
    tokio::select! {
        biased;
        outcome = read_messages(shared, &link, reader) => outcome,
        // A reader that always has input uses up the task's whole budget, which would starve the writer.
        outcome = tokio::task::unconstrained(write_messages(outgoing, writer)) => outcome,
    }
}

async fn read_messages(shared: &Shared, link: &Link, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
    let why = loop {
        link.outbox.has_room().await;
        match frame::read(&mut reader).await {
            Ok(message) => match handle(shared, link, message).await {
                Ok(()) => {}
                Err(error) => break error.into(),
            },
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                break CallError::new(ErrorCode::Invalid, error.to_string());
            }
            Err(error) => return Err(error),
        }
    };
    // The writer ends the connection once it has said why.
    link.outbox.send(FromCatalog::Closed(why));
    std::future::pending().await
}

async fn handle(shared: &Shared, link: &Link, mut message: FromClient) -> Result<(), Error> {
    if let FromClient::Apply(batch) = &mut message
        && batch.blocks.len() + batch.mutations.len() > ITEMS_PER_TURN
    {
        let mut blocks = std::mem::take(&mut batch.blocks).into_iter();
        let mut mutations = std::mem::take(&mut batch.mutations).into_iter();
        while blocks.len() + mutations.len() > 0 {
            let blocks: Vec<_> = blocks.by_ref().take(ITEMS_PER_TURN).collect();
            let mutations = mutations.by_ref().take(ITEMS_PER_TURN - blocks.len()).collect();
            shared.serve(|live| live.handle_part_of_batch(link, Batch { blocks, mutations })).await?;
            tokio::task::yield_now().await;
        }
    }
    shared.serve(|live| live.handle_message(link, message)).await
}

async fn write_messages(mut outgoing: OutboxReader, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
    let mut closed = false;
    while !closed && let Some(first) = outgoing.next().await {
        let (mut frames, mut next) = (Vec::new(), Some(first));
        while let Some(message) = next {
            frames.append(&mut frame::encode(&message)?);
            closed = matches!(message, FromCatalog::Closed(_));
            next = if closed || frames.len() >= WRITE_BYTES { None } else { outgoing.poll() };
        }
        send(&mut writer, &frames).await?;
    }
    Ok(())
}

async fn send(writer: &mut (impl AsyncWrite + Unpin), frames: &[u8]) -> io::Result<()> {
    let write = async {
        writer.write_all(frames).await?;
        writer.flush().await
    };
    timeout(WRITE_TIMEOUT, write).await?
}
