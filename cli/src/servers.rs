//! The long-running processes, which live in crates of their own.

macro_rules! server {
    ($module:ident => $krate:ident) => {
        pub mod $module {
            pub use $krate::Args;

            pub async fn run(args: Args, _: &crate::Context) -> anyhow::Result<()> {
                $krate::run(args).await
            }
        }
    };
}

server!(operator => drover_operator);
server!(agent => drover_agent);
server!(csi => drover_csi);
