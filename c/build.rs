//! Gives the shared library its soname, which changes only if a program would have to be rebuilt.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libnibble.so.1");
}
