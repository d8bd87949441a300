//! Positional structs that can gain fields.

/// Defines a struct that is encoded as an array. A reader skips trailing fields that it does not know, and fills
/// missing ones that name a default (`field: Type = value`). So a field may be added at the end, with a default.
#[macro_export]
macro_rules! record {
    ($(#[$meta:meta])* $visibility:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field_visibility:vis $field:ident: $type:ty $(= $default:expr)?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
        $visibility struct $name {
            $($(#[$field_meta])* $field_visibility $field: $type,)*
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                struct Fields;

                impl<'de> serde::de::Visitor<'de> for Fields {
                    type Value = $name;

                    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        formatter.write_str(stringify!($name))
                    }

                    fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut fields: A) -> Result<$name, A::Error> {
                        let value = $name {$(
                            $field: fields.next_element::<$type>()?$(.or_else(|| Some($default)))?
                                .ok_or_else(|| serde::de::Error::missing_field(stringify!($field)))?,
                        )*};
                        while fields.next_element::<serde::de::IgnoredAny>()?.is_some() {}
                        Ok(value)
                    }
                }

                deserializer.deserialize_seq(Fields)
            }
        }
    };
}

#[cfg(test)]
mod tests {
    record! {
        struct Old {
            first: u8,
        }
    }

    record! {
        struct New {
            first: u8,
            second: String = "default".into(),
        }
    }

    #[test]
    fn an_added_field_is_safe_in_both_directions() {
        let old = rmp_serde::to_vec(&Old { first: 1 }).unwrap();
        let new = rmp_serde::to_vec(&New { first: 2, second: "more".into() }).unwrap();
        assert_eq!(rmp_serde::from_slice::<New>(&old).unwrap(), New { first: 1, second: "default".into() });
        assert_eq!(rmp_serde::from_slice::<Old>(&new).unwrap(), Old { first: 2 });
    }

    #[test]
    fn a_missing_field_without_a_default_is_named() {
        let error = rmp_serde::from_slice::<Old>(&[0x90]).unwrap_err();
        assert!(error.to_string().contains("first"), "{error}");
    }
}
