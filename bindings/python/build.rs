use std::path::Path;
use std::{env, fs, io};

fn main() {
    pyo3_build_config::use_pyo3_cfgs();
    let is = |setting, value| env::var(setting).is_ok_and(|found| found == value);
    // An extension that links with this module then finds it by name, once it has been imported.
    if is("CARGO_CFG_TARGET_OS", "linux") {
        println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libwhenlock-python.so");
    }
    // src/cpython/shutdown.rs has the wrapper, and says what it is for.
    println!("cargo::rustc-check-cfg=cfg(thread_exit_unwinds)");
    if is("CARGO_CFG_TARGET_OS", "linux") && is("CARGO_CFG_TARGET_ENV", "gnu")
        || is("CARGO_CFG_TARGET_OS", "freebsd")
    {
        println!("cargo::rustc-cfg=thread_exit_unwinds");
        println!("cargo::rustc-cdylib-link-arg=-Wl,--wrap=_Unwind_GetLanguageSpecificData");
    }
    copy_headers().expect("the headers could not be copied");
    println!("cargo::rerun-if-changed=build.rs");
}

/// Puts the headers where maturin takes them for the wheel: see `include` in pyproject.toml.
fn copy_headers() -> io::Result<()> {
    const HEADERS: &str = "../../include";

    let copies = Path::new(&env::var_os("OUT_DIR").expect("cargo sets it")).join("include");
    if copies.exists() {
        fs::remove_dir_all(&copies)?;
    }
    fs::create_dir(&copies)?;
    for header in fs::read_dir(HEADERS)? {
        let header = header?;
        fs::copy(header.path(), copies.join(header.file_name()))?;
    }
    println!("cargo::rerun-if-changed={HEADERS}");
    Ok(())
}
