//! Turns on the one deliberate fault, with which `make chaos` shows that its checker can fail.

fn main() {
    println!("cargo::rustc-check-cfg=cfg(drover_skip_second_copy)");
    println!("cargo::rerun-if-env-changed=DROVER_BUILD_SKIP_SECOND_COPY");
    if std::env::var_os("DROVER_BUILD_SKIP_SECOND_COPY").is_some() {
        println!("cargo::rustc-cfg=drover_skip_second_copy");
        println!("cargo::warning=this build loses data: fsync returns before a second node has it");
    }
}
