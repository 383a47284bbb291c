use std::env;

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
    println!("cargo::rerun-if-changed=build.rs");
}
