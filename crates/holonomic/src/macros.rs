//! Arithmetic on owned values, in terms of the arithmetic on references.

macro_rules! forward_to_references {
    ($type:ty: $($trait:ident $method:ident),*) => {
        $(
            impl std::ops::$trait for $type {
                type Output = $type;
                fn $method(self, other: $type) -> $type {
                    std::ops::$trait::$method(&self, &other)
                }
            }
            impl std::ops::$trait<&$type> for $type {
                type Output = $type;
                fn $method(self, other: &$type) -> $type {
                    std::ops::$trait::$method(&self, other)
                }
            }
            impl std::ops::$trait<$type> for &$type {
                type Output = $type;
                fn $method(self, other: $type) -> $type {
                    std::ops::$trait::$method(self, &other)
                }
            }
        )*
        impl std::ops::Neg for $type {
            type Output = $type;
            fn neg(self) -> $type {
                -&self
            }
        }
        impl std::iter::Sum for $type {
            fn sum<I: Iterator<Item = $type>>(terms: I) -> $type {
                terms.fold(<$type>::default(), |total, term| total + term)
            }
        }
    };
}

pub(crate) use forward_to_references;
