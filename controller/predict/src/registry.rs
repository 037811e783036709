//! Makes [`SourceKind`](crate::SourceKind) from the list of sources in `lib.rs`.

/// Each line declares a source's module and names its kind. A source's number is its place in the
/// list, so new ones go at the end.
macro_rules! register {
    ($($(#[path = $path:literal])? $visible:vis mod $module:ident as $kind:ident $(= $number:literal)?;)*) => {
        $($(#[path = $path])? $visible mod $module;)*

        /// The sources of guesses.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum SourceKind {
            $(#[doc = concat!("The source in the module `", stringify!($module), "`.")] $kind $(= $number)?,)*
        }

        impl SourceKind {
            /// All of them.
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            const fn about(self) -> &'static source::About {
                match self {
                    $(Self::$kind => &$module::ABOUT,)*
                }
            }
        }
    };
}

pub(crate) use register;
